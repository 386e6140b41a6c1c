//! The RU a second that the server charges over 30 s, beside the target.

use std::time::{Duration, Instant};

use crate::client::{count_rows, options, session};
use crate::error::Result;
use crate::process;
use crate::report::Report;
use crate::server::{Server, Shape};
use crate::write::write_orders;

const TARGET: f64 = 2000.0;
const WINDOW: Duration = Duration::from_secs(30);
const ENDLESS: usize = 1_000_000_000;

pub async fn run(report: &mut Report) -> Result {
    // The processes mostly wait, so the three cases can run at once.
    let (reads, writes, shared) = tokio::try_join!(
        share_of_target(&["reads"]),
        share_of_target(&["writes"]),
        share_of_target(&["shared reads", "shared writes", "shared light reads"]),
    )?;
    report.check("one process reading, RU / target", reads, 0.95..=1.05);
    report.check("one process writing, RU / target", writes, 0.95..=1.05);
    report.check("three unequal processes, RU / target", shared, 0.9..=1.1);
    Ok(())
}

async fn share_of_target(ways: &[&str]) -> Result<f64> {
    let server = Server::start(Shape {
        ranges: 8,
        documents: ENDLESS,
        milliseconds: 10,
    })
    .await?;
    let (started, mut running) = (Instant::now(), Vec::new());
    for way in ways {
        running.push(process::start(&["spender", &server.url, way]).await?);
    }
    tokio::time::sleep(WINDOW).await;
    Ok(server.take_totals().await?.request_units / started.elapsed().as_secs_f64() / TARGET)
}

/// Spends until it is killed.
pub async fn job(url: &str, way: &str) -> Result {
    let mut options = options(url)?
        .with("throughputControl.enabled", true)?
        .with("throughputControl.name", "benchmark")?
        .with("throughputControl.targetThroughput", TARGET)?
        .with(
            "throughputControl.globalControl.useDedicatedContainer",
            way.contains("shared"),
        )?;
    if way.contains("shared") {
        options = options
            .with("throughputControl.globalControl.database", "db")?
            .with("throughputControl.globalControl.container", "control")?;
    }
    if way.contains("light") {
        options = options.with("input.readsPerSec", 4)?;
    }
    println!("started");
    match way.contains("writes") {
        true => write_orders(options, ENDLESS).await.map(drop),
        false => count_rows(&session(options).await?, "SELECT * FROM orders")
            .await
            .map(drop),
    }
}
