//! Measures a full scan, and compares it with the SDK plus arrow-json and with only fetching the
//! pages.

use std::sync::Arc;

use azure_data_cosmos::FeedScope;
use azure_data_cosmos::options::QueryOptions;
use azure_data_cosmos_driver::models::{
    AccountReference, CosmosOperation, FeedRange, MaxItemCountHint,
};
use azure_data_cosmos_driver::options::{BinaryEncodingOptions, OperationOptions, PlanOptions};
use azure_data_cosmos_driver::{CosmosDriverRuntime, DriverOptions};
use datafusion_cosmosdb::datafusion::arrow::json::ReaderBuilder;
use futures::{StreamExt, TryStreamExt};
use tokio::task::JoinSet;

use crate::client::{KEY, count_rows, options, sdk_client, session};
use crate::documents::schema;
use crate::error::Result;
use crate::process::{Measurement, median};
use crate::report::Report;
use crate::role::ScanClient::{self, FetchOnly, SdkWithArrowJson, ThisCrate};
use crate::role::{Role, ServerConfig};
use crate::server::{PAGE_SIZE, Server};

pub async fn run(report: &mut Report) -> Result {
    let no_delay = |documents| ServerConfig {
        ranges: 4,
        documents,
        delay_ms: 0,
    };
    let [provider, sdk, _] = compare(
        no_delay(1_000_000),
        [ThisCrate, SdkWithArrowJson, FetchOnly],
        3,
    )
    .await?;
    report.check(
        "CPU, this crate / SDK with arrow-json",
        provider.cpu_seconds / sdk.cpu_seconds,
        ..=0.25,
    );
    report.check(
        "time, this crate / SDK with arrow-json",
        provider.seconds / sdk.seconds,
        ..=0.2,
    );
    for (ranges, documents, delay_ms) in [(4, 400_000, 20), (32, 320_000, 300)] {
        let config = ServerConfig {
            ranges,
            documents,
            delay_ms,
        };
        let [provider, fetch] = compare(config, [ThisCrate, FetchOnly], 3).await?;
        report.check(
            "time, this crate / fetch only",
            provider.seconds / fetch.seconds,
            ..=1.15,
        );
        report.check("peak MB", provider.peak_megabytes, ..250.0);
    }
    let [small] = compare(no_delay(200_000), [ThisCrate], 3).await?;
    let [large] = compare(no_delay(2_000_000), [ThisCrate], 3).await?;
    report.check("peak MB", large.peak_megabytes, ..250.0);
    report.check(
        "memory, 2,000,000 / 200,000",
        large.peak_megabytes / small.peak_megabytes,
        ..1.2,
    );
    println!(
        "CPU a document: {:.2} µs",
        large.cpu_seconds / large.rows as f64 * 1e6
    );
    Ok(())
}

/// Measures each client against one server, and returns each one's median run.
async fn compare<const N: usize>(
    config: ServerConfig,
    clients: [ScanClient; N],
    runs: usize,
) -> Result<[Measurement; N]> {
    let (server, mut measurements) = (Server::start(config).await?, Vec::new());
    for client in clients {
        let label = format!("{client}, {} ranges, {} ms", config.ranges, config.delay_ms);
        let role = Role::Scan {
            url: server.url.clone(),
            client,
        };
        measurements.push(median(&label, &role, config.documents, runs).await?);
    }
    Ok(std::array::from_fn(|at| measurements[at]))
}

/// Scans the container, and returns the number of documents read.
pub async fn job(url: &str, client: ScanClient) -> Result<usize> {
    match client {
        ThisCrate => count_rows(&session(options(url)?).await?, "SELECT * FROM orders").await,
        SdkWithArrowJson => scan_with_arrow_json(url).await,
        FetchOnly => fetch_pages(url).await,
    }
}

fn page_size() -> Result<MaxItemCountHint> {
    Ok(MaxItemCountHint::Limit(
        u32::try_from(PAGE_SIZE)?.try_into()?,
    ))
}

/// Reads one stream of `serde_json::Value` from the SDK, and converts it with arrow-json.
async fn scan_with_arrow_json(url: &str) -> Result<usize> {
    let paged = QueryOptions::default().with_max_item_count(page_size()?);
    let documents = (sdk_client(url).await?)
        .query_items::<serde_json::Value>(
            "SELECT * FROM c",
            FeedScope::full_container(),
            Some(paged),
        )
        .await?;
    let (mut pages, mut rows) = (std::pin::pin!(documents.try_chunks(PAGE_SIZE)), 0);
    let mut decoder = ReaderBuilder::new(schema()).build_decoder()?;
    while let Some(page) = pages.next().await {
        decoder.serialize(&page.map_err(|error| error.1)?)?;
        rows += decoder.flush()?.map_or(0, |batch| batch.num_rows());
    }
    Ok(rows)
}

/// Fetches the pages of all ranges concurrently with the SDK's driver, and drops them undecoded.
/// This is the least work that a scan through the SDK can do.
async fn fetch_pages(url: &str) -> Result<usize> {
    let mut as_text = OperationOptions::default();
    as_text.binary_encoding = Some(BinaryEncodingOptions::new().with_enabled(false));
    let runtime = CosmosDriverRuntime::builder()
        .with_default_operation_options(as_text)
        .build()
        .await?;
    let account = AccountReference::with_account_key(url.parse()?, KEY);
    let driver = runtime
        .create_driver(DriverOptions::builder(account).build())
        .await?;
    let container = driver
        .resolve_container("db", "orders", OperationOptions::default())
        .await?;
    let mut tasks = JoinSet::new();
    for range in driver
        .resolve_all_partition_key_ranges(&container, false)
        .await?
        .ok_or("no ranges")?
    {
        let (driver, container) = (Arc::clone(&driver), container.clone());
        let query = CosmosOperation::query_items(
            container.clone(),
            Some(FeedRange::new(range.min_inclusive, range.max_exclusive)?),
        )
        .with_body(br#"{"query":"SELECT * FROM c"}"#.to_vec())
        .with_max_item_count(page_size()?);
        tasks.spawn(async move {
            let (options, mut rows) = (OperationOptions::default(), 0);
            let mut plan = driver
                .plan_operation(query, &options, None, &PlanOptions::default())
                .await?;
            while let Some(page) = driver
                .execute_plan(&mut plan, Some(container.clone()), options.clone())
                .await?
            {
                rows += page.headers().item_count.unwrap_or(0) as usize;
            }
            Result::Ok(rows)
        });
    }
    tasks.join_all().await.into_iter().sum()
}
