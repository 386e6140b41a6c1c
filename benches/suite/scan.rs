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
use datafusion_cosmosdb::datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion_cosmosdb::datafusion::prelude::{SessionConfig, SessionContext};
use futures::{StreamExt, TryStreamExt};
use tokio::task::JoinSet;

use crate::client::{KEY, count_rows, options, sdk_client, session, session_in};
use crate::documents::schema;
use crate::error::Result;
use crate::process::{Measurement, median};
use crate::report::Report;
use crate::role::ScanClient::{
    self, FetchOnly, FixedPages, MemoryLimit, SdkWithArrowJson, ThisCrate,
};
use crate::role::{PageSize, Role, ServerConfig};
use crate::server::Server;

/// The page sizes that the other clients are tried with. The last is more than 4 MB holds.
const PAGE_SIZES: [PageSize; 3] = [1000, 3000, 10_000];
/// The memory pool of the scan of 64 ranges.
const MEMORY_LIMIT_MB: usize = 256;

pub async fn run(report: &mut Report) -> Result {
    let config = |ranges, documents, delay_ms| ServerConfig {
        ranges,
        documents,
        delay_ms,
    };
    let no_delay = |documents| config(4, documents, 0);
    let [provider] = compare(no_delay(1_000_000), [ThisCrate], 3).await?;
    let sdk = at_best_page_size(no_delay(1_000_000), SdkWithArrowJson).await?;
    at_best_page_size(no_delay(1_000_000), FetchOnly).await?;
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

    let near = config(4, 2_000_000, 20);
    let [provider, fixed] = compare(near, [ThisCrate, FixedPages], 3).await?;
    report.check(
        "time, pages of 1,000 / growing pages",
        fixed.seconds / provider.seconds,
        3.0..,
    );
    report.check("peak MB", provider.peak_megabytes, ..250.0);
    let fetch = at_best_page_size(near, FetchOnly).await?;
    report.check(
        "time, this crate / fetch only",
        provider.seconds / fetch.seconds,
        ..=1.15,
    );

    // At this delay the round trips are the limit, and not the cores.
    for far in [config(4, 800_000, 300), config(32, 320_000, 300)] {
        let [provider, fetch] = compare(far, [ThisCrate, FetchOnly(PAGE_SIZES[2])], 3).await?;
        report.check(
            "time, this crate / fetch only",
            provider.seconds / fetch.seconds,
            ..=1.15,
        );
        report.check("peak MB", provider.peak_megabytes, ..250.0);
    }

    let [limited, _] = compare(
        config(64, 2_560_000, 20),
        [MemoryLimit(MEMORY_LIMIT_MB), ThisCrate],
        3,
    )
    .await?;
    report.check(
        "peak MB of the whole process",
        limited.peak_megabytes,
        ..MEMORY_LIMIT_MB as f64,
    );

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

/// Measures a client with each of the page sizes, and returns the fastest of their median runs.
async fn at_best_page_size(
    config: ServerConfig,
    client: fn(PageSize) -> ScanClient,
) -> Result<Measurement> {
    let mut measurements = compare(config, PAGE_SIZES.map(client), 3).await?;
    measurements.sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
    Ok(measurements[0])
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
    let cosmos = match client {
        ThisCrate => session(options(url)?).await?,
        FixedPages => session(options(url)?.with_max_item_count(1000)?).await?,
        MemoryLimit(megabytes) => {
            let runtime = RuntimeEnvBuilder::new().with_memory_limit(megabytes * 1_000_000, 1.0);
            let ctx =
                SessionContext::new_with_config_rt(SessionConfig::new(), runtime.build_arc()?);
            session_in(ctx, options(url)?).await?
        }
        SdkWithArrowJson(size) => return scan_with_arrow_json(url, page_size(size)?).await,
        FetchOnly(size) => return fetch_pages(url, page_size(size)?).await,
    };
    count_rows(&cosmos, "SELECT * FROM orders").await
}

fn page_size(documents: PageSize) -> Result<MaxItemCountHint> {
    Ok(MaxItemCountHint::Limit(documents.try_into()?))
}

/// Reads one stream of `serde_json::Value` from the SDK, and converts it with arrow-json.
async fn scan_with_arrow_json(url: &str, page_size: MaxItemCountHint) -> Result<usize> {
    let paged = QueryOptions::default().with_max_item_count(page_size);
    let documents = (sdk_client(url).await?)
        .query_items::<serde_json::Value>(
            "SELECT * FROM c",
            FeedScope::full_container(),
            Some(paged),
        )
        .await?;
    let (mut pages, mut rows) = (std::pin::pin!(documents.try_chunks(1000)), 0);
    let mut decoder = ReaderBuilder::new(schema()).build_decoder()?;
    while let Some(page) = pages.next().await {
        decoder.serialize(&page.map_err(|error| error.1)?)?;
        rows += decoder.flush()?.map_or(0, |batch| batch.num_rows());
    }
    Ok(rows)
}

/// Fetches the pages of all ranges concurrently with the SDK's driver, and drops them undecoded.
/// This is the least work that a scan through the SDK can do.
async fn fetch_pages(url: &str, page_size: MaxItemCountHint) -> Result<usize> {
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
        .with_max_item_count(page_size);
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
