//! A bulk load keyed on `/id`, beside the SDK's upserts.

use std::sync::Arc;

use datafusion_cosmosdb::datafusion::arrow::array::{RecordBatch, StringArray};
use datafusion_cosmosdb::datafusion::arrow::datatypes::SchemaRef;
use datafusion_cosmosdb::datafusion::arrow::json::ReaderBuilder;
use datafusion_cosmosdb::datafusion::catalog::streaming::StreamingTable;
use datafusion_cosmosdb::datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion_cosmosdb::datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion_cosmosdb::datafusion::physical_plan::streaming::PartitionStream;
use datafusion_cosmosdb::datafusion::prelude::SessionContext;
use datafusion_cosmosdb::{CosmosAccount, CosmosOptions, write_dataframe};
use futures::{StreamExt, TryStreamExt, stream};

use crate::client::{options, sdk_client};
use crate::documents::{order, schema};
use crate::error::Result;
use crate::process::{Measure, median};
use crate::report::Report;
use crate::server::{PAGE, Server, Shape};

const UPSERTS_IN_FLIGHT: usize = 64;

pub async fn run(report: &mut Report) -> Result {
    let (ours, our_requests) = load("product", 200_000, 5, 3).await?;
    let (sdk, sdk_requests) = load("sdk", 200_000, 5, 1).await?;
    report.check(
        "documents a second, product / SDK",
        sdk.seconds / ours.seconds,
        5.0..,
    );
    report.check(
        "requests, product / SDK",
        our_requests / sdk_requests,
        ..=0.02,
    );
    report.check(
        "CPU, product / SDK",
        ours.cpu_seconds / sdk.cpu_seconds,
        ..=0.2,
    );
    let slow = load("product", 200_000, 30, 1).await?.0;
    for (small, milliseconds) in [(ours, 5), (slow, 30)] {
        let large = load("product", 2_000_000, milliseconds, 1).await?.0;
        report.check(
            "memory, 2,000,000 / 200,000",
            large.peak_megabytes / small.peak_megabytes,
            ..1.2,
        );
    }
    Ok(())
}

/// Also the requests of one run.
async fn load(way: &str, rows: usize, milliseconds: u64, runs: usize) -> Result<(Measure, f64)> {
    let server = Server::start(Shape {
        ranges: 4,
        documents: 0,
        milliseconds,
    })
    .await?;
    let label = format!("{way}, 4 ranges, {milliseconds} ms");
    let measure = median(
        &label,
        &["writer", &server.url, way, &rows.to_string()],
        rows,
        runs,
    )
    .await?;
    let totals = server.take_totals().await?;
    if totals.written != (rows * runs) as u64 {
        return Err(format!("{label} sent {} documents", totals.written).into());
    }
    Ok((measure, totals.requests as f64 / runs as f64))
}

pub async fn job(url: &str, way: &str, rows: usize) -> Result<usize> {
    if way == "product" {
        return write_orders(options(url)?, rows).await;
    }
    let (container, orders) = (
        Arc::new(sdk_client(url).await?),
        Vec::from_iter((0..PAGE).map(order)),
    );
    let upsert = |number: usize| {
        let (container, mut order) = (Arc::clone(&container), orders[number % PAGE].clone());
        order["id"] = id(number).into();
        tokio::spawn(async move {
            container
                .upsert_item(id(number), &id(number), order, None)
                .await
        })
    };
    let replies = stream::iter(0..rows)
        .map(upsert)
        .buffer_unordered(UPSERTS_IN_FLIGHT);
    replies
        .map(|reply| Result::Ok(reply??))
        .try_fold(0, async |done, _| Ok(done + 1))
        .await
}

fn id(number: usize) -> String {
    format!("order-{number:08}")
}

pub async fn write_orders(options: CosmosOptions, rows: usize) -> Result<usize> {
    let mut decoder = ReaderBuilder::new(schema()).build_decoder()?;
    decoder.serialize(&Vec::from_iter((0..PAGE).map(order)))?;
    let orders = Orders {
        template: decoder.flush()?.ok_or("no orders")?,
        rows,
    };
    let table = StreamingTable::try_new(schema(), vec![Arc::new(orders)])?;
    let input = SessionContext::new().read_table(Arc::new(table))?;
    Ok(write_dataframe(
        input,
        &CosmosAccount::new(options)?,
        "db/orders",
        CosmosOptions::new(),
    )
    .await? as usize)
}

/// One batch over and over, with new ids.
#[derive(Debug)]
struct Orders {
    template: RecordBatch,
    rows: usize,
}

impl PartitionStream for Orders {
    fn schema(&self) -> &SchemaRef {
        self.template.schema_ref()
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let template = self.template.clone();
        let batches = stream::iter((0..self.rows).step_by(PAGE)).map(move |first| {
            let mut columns = template.columns().to_vec();
            columns[0] = Arc::new(StringArray::from_iter_values((first..first + PAGE).map(id)));
            Ok(RecordBatch::try_new(template.schema(), columns)?)
        });
        Box::pin(RecordBatchStreamAdapter::new(
            self.template.schema(),
            batches,
        ))
    }
}
