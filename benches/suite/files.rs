//! Compares a bulk load from a large JSON or CSV file with one of the same rows from memory.

use datafusion_cosmosdb::datafusion::prelude::SessionContext;
use datafusion_cosmosdb::{CosmosOptions, CosmosSession};

use crate::error::Result;
use crate::process::{Measurement, median};
use crate::report::Report;
use crate::role::{Role, ServerConfig, WriteClient};
use crate::server::Server;
use crate::write::orders_table;

const ROWS: usize = 1_000_000;
const RUNS: usize = 3;

pub async fn run(report: &mut Report) -> Result {
    let server = Server::start(ServerConfig {
        ranges: 4,
        documents: 0,
        delay_ms: 5,
    })
    .await?;
    let write = Role::Write {
        url: server.url.clone(),
        client: WriteClient::ThisCrate,
        rows: ROWS,
    };
    let from_memory = measure_load(&server, "from memory", &write).await?;

    let (ctx, folder) = (SessionContext::new(), tempfile::tempdir()?);
    let cosmos = CosmosSession::install(&ctx, CosmosOptions::new())?;
    cosmos.enable_files();
    ctx.register_table("orders", orders_table(ROWS)?)?;
    for format in ["json", "csv"] {
        let path = folder.path().join(format!("orders.{format}"));
        let table = format!("'{}'", path.display());
        let export = format!("COPY orders TO {table}");
        cosmos.sql(&export).await?.collect().await?;
        let megabytes = std::fs::metadata(&path)?.len() / 1_000_000;
        let copy = Role::Copy {
            url: server.url.clone(),
            table,
        };
        let label = format!("from {megabytes} MB of {format}");
        let from_file = measure_load(&server, &label, &copy).await?;
        let ratio = from_memory.seconds / from_file.seconds;
        report.check(&format!("rate, from {format} / from memory"), ratio, 0.8..);
    }
    Ok(())
}

/// Measures a load, and checks that the server received every document.
async fn measure_load(server: &Server, label: &str, role: &Role) -> Result<Measurement> {
    let measurement = median(label, role, ROWS, RUNS).await?;
    let written = server.take_totals().await?.written;
    if written != (ROWS * RUNS) as u64 {
        return Err(format!("the load {label} sent {written} documents").into());
    }
    Ok(measurement)
}
