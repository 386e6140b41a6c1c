//! Counts the documents that typical queries load and their RU, against a baseline that pushes down
//! only filters and columns. Both figures come from the emulator's model: see `docs/cost.md`.
//!
//! Nothing is timed, so this benchmark can use the emulator.

use std::sync::Arc;

use datafusion_cosmosdb::datafusion::arrow::datatypes::{
    DataType, Field, Schema, SchemaRef, TimeUnit,
};
use datafusion_cosmosdb::datafusion::arrow::json::ReaderBuilder;
use datafusion_cosmosdb::datafusion::arrow::util::pretty::pretty_format_batches;
use datafusion_cosmosdb::datafusion::prelude::SessionContext;
use datafusion_cosmosdb::emulator::Emulator;
use datafusion_cosmosdb::{
    CosmosAccount, CosmosOptions, CosmosSession, CosmosTable, Usage, write_dataframe,
};

use crate::documents::{order, schema};
use crate::error::Result;
use crate::report::Report;

const DOCUMENTS: usize = 100_000;

/// The name and SQL of each query that must load at most a thousandth of the baseline's documents.
const QUERIES_WITH_TARGET: [(&str, &str); 11] = [
    ("count", "SELECT count(*) FROM orders"),
    ("sum", "SELECT sum(quantity) FROM orders"),
    ("min", "SELECT min(price) FROM orders"),
    ("max", "SELECT max(price) FROM orders"),
    ("avg", "SELECT round(avg(quantity), 6) FROM orders"),
    (
        "top 10, descending",
        "SELECT id, price FROM orders ORDER BY price DESC, id LIMIT 10",
    ),
    (
        "top 10, ascending",
        "SELECT id, price FROM orders ORDER BY price, id LIMIT 10",
    ),
    ("latest time", "SELECT max(placed) FROM orders"),
    (
        "lookup in any case",
        "SELECT id FROM orders WHERE upper(customer) = 'CUSTOMER-00042' ORDER BY 1",
    ),
    (
        "lookup in an array",
        "SELECT id FROM (SELECT id, unnest(tags) AS tag FROM orders) WHERE tag IN ('abc', 'new', 'top') ORDER BY 1",
    ),
    (
        "join to 5 keys",
        "SELECT id FROM (SELECT concat('customer-0000', value) AS wanted FROM range(5)) JOIN orders ON customer = wanted ORDER BY 1",
    ),
];

/// The name and SQL of each query whose counts are only printed.
const QUERIES_WITHOUT_TARGET: [(&str, &str); 7] = [
    (
        "filtered count",
        "SELECT count(*) FROM orders WHERE status = 'paid' AND quantity > 5",
    ),
    (
        "rows 1,001 to 1,010",
        "SELECT price FROM orders ORDER BY price LIMIT 10 OFFSET 1000",
    ),
    (
        "the dearest order",
        "SELECT id FROM orders WHERE price = (SELECT max(price) FROM orders) ORDER BY 1",
    ),
    (
        "group by status",
        "SELECT status, count(*), round(avg(quantity), 6) FROM orders GROUP BY 1 ORDER BY 1",
    ),
    (
        "distinct",
        "SELECT DISTINCT status, gift FROM orders ORDER BY 1, 2",
    ),
    (
        "one customer",
        "SELECT id, price FROM orders WHERE customer = 'customer-00042' ORDER BY 1",
    ),
    ("median", "SELECT median(quantity) FROM orders WHERE gift"),
];

/// A session with the table `orders`, and the account that counts its usage.
struct Client {
    ctx: SessionContext,
    account: CosmosAccount,
}

pub async fn run(report: &mut Report) -> Result {
    let emulator = Emulator::start(0, 4).await?;
    let options = emulator.options();
    let (installed, baseline) = (SessionContext::new(), SessionContext::new());
    let cosmos = CosmosSession::install(&installed, options.clone())?;
    cosmos.sql("CREATE DATABASE cosmos.db").await?;
    cosmos
        .sql("CREATE TABLE cosmos.db.orders TBLPROPERTIES (partitionKeyPath = '/customer')")
        .await?;
    let mut decoder = ReaderBuilder::new(schema())
        .with_batch_size(DOCUMENTS)
        .build_decoder()?;
    decoder.serialize(&Vec::from_iter((0..DOCUMENTS).map(order)))?;
    let rows = installed.read_batch(decoder.flush()?.ok_or("no orders")?)?;
    write_dataframe(rows, &cosmos.account()?, "db/orders", CosmosOptions::new()).await?;

    // Without `CosmosSession::install`, a table takes only filters, columns and LIMIT.
    let installed = Client {
        ctx: installed,
        account: cosmos.account()?,
    };
    let baseline = Client {
        ctx: baseline,
        account: CosmosAccount::new(options)?,
    };
    for Client { ctx, account } in [&installed, &baseline] {
        let table = CosmosTable::builder(account, "db/orders")
            .with_schema(schema_with_timestamp())
            .open()
            .await?;
        ctx.register_table("orders", Arc::new(table))?;
    }
    println!(
        "{:<20}{:>40}{:>40}",
        "", "loaded, modelled RU, bytes, requests", "baseline"
    );
    let mut min_ratio = f64::MAX;
    for (name, sql) in QUERIES_WITH_TARGET {
        // A baseline such as the Spark connector's does not send a filter that ignores case.
        let unsent = sql.replace("upper(customer)", "concat(upper(customer), '')");
        min_ratio = min_ratio.min(compare(name, [sql, &unsent], &installed, &baseline).await?);
    }
    for (name, sql) in QUERIES_WITHOUT_TARGET {
        compare(name, [sql, sql], &installed, &baseline).await?;
    }
    report.check(
        "documents loaded, baseline / this crate, least of the first eleven",
        min_ratio,
        1000.0..,
    );
    Ok(())
}

/// Returns the orders' schema with `placed`, which is stored as ISO text, as a timestamp.
fn schema_with_timestamp() -> SchemaRef {
    let mut fields = schema().fields().to_vec();
    for field in fields.iter_mut().filter(|field| field.name() == "placed") {
        *field = Arc::new(Field::new(
            "placed",
            DataType::Timestamp(TimeUnit::Microsecond, None),
            true,
        ));
    }
    Arc::new(Schema::new(fields))
}

/// Runs a query in each session, checks that the results agree, and prints what each cost.
/// Returns the ratio of the documents that the baseline loaded to the installed session's.
async fn compare(
    name: &str,
    [sql, baseline_sql]: [&str; 2],
    installed: &Client,
    baseline: &Client,
) -> Result<f64> {
    let (result, usage) = installed.query(sql).await?;
    let (expected, baseline_usage) = baseline.query(baseline_sql).await?;
    if result != expected {
        return Err(format!("{sql} gave\n{result}\nand not\n{expected}").into());
    }
    let columns = |usage: Usage| {
        format!(
            "{:>12}{:>10.0}{:>12}{:>6}",
            usage.documents_loaded, usage.request_charge, usage.bytes_read, usage.requests
        )
    };
    println!("{name:<20}{}{}", columns(usage), columns(baseline_usage));
    Ok(baseline_usage.documents_loaded as f64 / usage.documents_loaded.max(1) as f64)
}

impl Client {
    /// Runs a query, and returns its result as text and its usage.
    async fn query(&self, sql: &str) -> Result<(String, Usage)> {
        let before = self.account.usage();
        let batches = self.ctx.sql(sql).await?.collect().await?;
        let result = pretty_format_batches(&batches)?.to_string();
        Ok((result, self.account.usage().since(before)))
    }
}
