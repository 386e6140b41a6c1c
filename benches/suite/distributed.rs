//! Measures a scan on one, two and four workers, and the planning of a scan of many ranges.

use std::time::Instant;

use datafusion_cosmosdb::CosmosAccount;
use datafusion_cosmosdb::datafusion::arrow::array::AsArray;
use datafusion_cosmosdb::datafusion::arrow::datatypes::Int64Type;
use datafusion_cosmosdb::datafusion::physical_plan::displayable;
use datafusion_cosmosdb::datafusion::prelude::SessionContext;
use datafusion_cosmosdb::distributed::CosmosWorker;

use crate::client::{options, session};
use crate::error::Result;
use crate::process;
use crate::report::Report;
use crate::role::{Role, ServerConfig};
use crate::server::Server;

/// The delay is high so that the requests in flight limit the scan, and the machine's cores do not.
const SERVER: ServerConfig = ServerConfig {
    ranges: 64,
    documents: 128_000,
    delay_ms: 200,
};
/// The maximum number of concurrent requests of each process.
const IN_FLIGHT: usize = 4;
/// A query that the service cannot compute, so every document is read.
const QUERY: &str = "SELECT count(*), max(length(note)) FROM orders";

pub async fn run(report: &mut Report) -> Result {
    let server = Server::start(SERVER).await?;
    let one = time_scan(1, &server).await?;
    report.check(
        "speed, two workers / one",
        one / time_scan(2, &server).await?,
        1.7..,
    );
    report.check(
        "speed, four workers / one",
        one / time_scan(4, &server).await?,
        3.0..,
    );

    let mut measurements = Vec::new();
    for ranges in [200, 2000] {
        let server = Server::start(ServerConfig { ranges, ..SERVER }).await?;
        let role = Role::Plan {
            url: server.url.clone(),
        };
        measurements
            .push(process::median(&format!("planning, {ranges} ranges"), &role, 1, 5).await?);
    }
    report.check(
        "planning time, 2,000 / 200 ranges",
        measurements[1].seconds / measurements[0].seconds,
        ..=10.0,
    );
    report.check(
        "planning memory, 2,000 / 200 ranges",
        measurements[1].peak_megabytes / measurements[0].peak_megabytes,
        ..=10.0,
    );
    Ok(())
}

/// Runs the query on new workers, checks its row count, and returns the seconds that it took.
async fn time_scan(worker_count: usize, server: &Server) -> Result<f64> {
    let mut workers = Vec::new();
    for _ in 0..worker_count {
        workers.push(
            process::start(&Role::Worker {
                url: server.url.clone(),
            })
            .await?,
        );
    }
    let cosmos = session(options(&server.url)?.with("read.maxConcurrency", IN_FLIGHT)?).await?;
    cosmos.use_workers(&Vec::from_iter(workers.iter().map(|(_, url)| url)), None)?;
    let started = Instant::now();
    let batches = cosmos.sql(QUERY).await?.collect().await?;
    let seconds = started.elapsed().as_secs_f64();
    let rows = batches[0].column(0).as_primitive::<Int64Type>().value(0);
    println!("{worker_count} workers, {IN_FLIGHT} requests each: {rows} rows in {seconds:.2} s");
    if rows as usize == SERVER.documents {
        Ok(seconds)
    } else {
        Err("rows were lost or doubled".into())
    }
}

/// Runs a worker, and prints its URL for the parent process.
pub async fn serve(url: &str) -> Result {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let worker = CosmosWorker::new(
        &SessionContext::new(),
        vec![CosmosAccount::new(options(url)?)?],
    );
    println!("http://{}", listener.local_addr()?);
    Ok(worker.serve(listener).await?)
}

/// Plans the query for four workers, which are never contacted. Returns 1 if the plan is
/// distributed and 0 if not, which the parent process checks as the row count.
pub async fn plan(url: &str) -> Result<usize> {
    let cosmos = session(options(url)?).await?;
    cosmos.use_workers(
        &Vec::from_iter((1..=4).map(|port| format!("127.0.0.1:{port}"))),
        None,
    )?;
    let plan = cosmos.sql(QUERY).await?.create_physical_plan().await?;
    Ok(displayable(plan.as_ref())
        .indent(false)
        .to_string()
        .contains("DistributedExec")
        .into())
}
