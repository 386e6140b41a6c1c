//! Measures the RU/s that the server charges over 30 s under throughput control, as a share of the
//! target.

use std::time::{Duration, Instant};

use crate::client::{count_rows, options, session};
use crate::error::Result;
use crate::process;
use crate::report::Report;
use crate::role::{Control, Role, ServerConfig, Workload};
use crate::server::Server;
use crate::write::write_orders;

const TARGET_RU_PER_SECOND: f64 = 2000.0;
const WINDOW: Duration = Duration::from_secs(30);
/// More documents than a process can read or write during the window.
const ENDLESS: usize = 1_000_000_000;

pub async fn run(report: &mut Report) -> Result {
    // The processes mostly wait, so the three cases can run at once.
    let (reads, writes, shared) = tokio::try_join!(
        share_of_target(&[Workload::Reads], Control::Local),
        share_of_target(&[Workload::Writes], Control::Local),
        share_of_target(
            &[Workload::Reads, Workload::Writes, Workload::LightReads],
            Control::Global
        ),
    )?;
    report.check("one process reading, RU / target", reads, 0.95..=1.05);
    report.check("one process writing, RU / target", writes, 0.95..=1.05);
    report.check("three unequal processes, RU / target", shared, 0.9..=1.1);
    Ok(())
}

/// Runs a process for each workload, and returns their combined RU/s divided by the target.
async fn share_of_target(workloads: &[Workload], control: Control) -> Result<f64> {
    let server = Server::start(ServerConfig {
        ranges: 8,
        documents: ENDLESS,
        delay_ms: 10,
    })
    .await?;
    let (started, mut running) = (Instant::now(), Vec::new());
    for &workload in workloads {
        let role = Role::Throughput {
            url: server.url.clone(),
            workload,
            control,
        };
        running.push(process::start(&role).await?);
    }
    tokio::time::sleep(WINDOW).await;
    Ok(server.take_totals().await?.request_units
        / started.elapsed().as_secs_f64()
        / TARGET_RU_PER_SECOND)
}

/// Reads or writes under throughput control until the process is killed.
pub async fn job(url: &str, workload: Workload, control: Control) -> Result {
    let mut options = options(url)?
        .with("throughputControl.enabled", true)?
        .with("throughputControl.name", "benchmark")?
        .with("throughputControl.targetThroughput", TARGET_RU_PER_SECOND)?
        .with(
            "throughputControl.globalControl.useDedicatedContainer",
            control == Control::Global,
        )?;
    if control == Control::Global {
        options = options
            .with("throughputControl.globalControl.database", "db")?
            .with("throughputControl.globalControl.container", "control")?;
    }
    if workload == Workload::LightReads {
        options = options.with("input.readsPerSec", 4)?;
    }
    // The parent process waits for a first line of output.
    println!("started");
    match workload {
        Workload::Writes => write_orders(options, ENDLESS).await.map(drop),
        Workload::Reads | Workload::LightReads => {
            count_rows(&session(options).await?, "SELECT * FROM orders")
                .await
                .map(drop)
        }
    }
}
