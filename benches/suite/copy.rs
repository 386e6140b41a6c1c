//! Measures copies of unchanged documents into a container, and compares them with a scan plus a
//! write of as many documents.

use std::io::{BufWriter, Write};

use datafusion_cosmosdb::CosmosSession;
use datafusion_cosmosdb::datafusion::prelude::SessionContext;

use crate::client::options;
use crate::documents::order;
use crate::error::Result;
use crate::process::{Measurement, median};
use crate::report::Report;
use crate::role::{Role, ScanClient, ServerConfig, WriteClient};
use crate::server::Server;

const DOCUMENTS: usize = 200_000;
/// The destination. It differs from the source, so the copy can write while it is still reading.
const TARGET: &str = "db/copies";

pub async fn run(report: &mut Report) -> Result {
    let server = start_server(DOCUMENTS).await?;
    let scan = Role::Scan {
        url: server.url.clone(),
        client: ScanClient::ThisCrate,
    };
    let scan = median("scan", &scan, DOCUMENTS, 5).await?;
    let write = Role::Write {
        url: server.url.clone(),
        client: WriteClient::ThisCrate,
        rows: DOCUMENTS,
    };
    let write = median("write", &write, DOCUMENTS, 5).await?;
    for source in ["container", "NDJSON"] {
        let small = measure_copy(source, DOCUMENTS, 5).await?;
        let large = measure_copy(source, 10 * DOCUMENTS, 1).await?;
        let share = small.cpu_seconds / (scan.cpu_seconds + write.cpu_seconds);
        report.check(
            &format!("CPU, copy of {source} / (scan + write)"),
            share,
            ..=1.0,
        );
        report.check(
            "memory, 2,000,000 / 200,000",
            large.peak_megabytes / small.peak_megabytes,
            ..1.2,
        );
    }
    Ok(())
}

async fn start_server(documents: usize) -> Result<Server> {
    Server::start(ServerConfig {
        ranges: 4,
        documents,
        delay_ms: 0,
    })
    .await
}

/// Measures a copy from `source`, which is "container" or "NDJSON", and checks that the server
/// received every document.
async fn measure_copy(source: &str, documents: usize, runs: usize) -> Result<Measurement> {
    let (server, folder) = (start_server(documents).await?, tempfile::tempdir()?);
    let mut table = "cosmos.db.orders".to_owned();
    if source == "NDJSON" {
        let path = folder.path().join("orders.ndjson");
        let mut file = BufWriter::new(std::fs::File::create(&path)?);
        for number in 0..documents {
            writeln!(file, "{}", order(number))?;
        }
        file.flush()?;
        table = format!("'{}'", path.display());
    }
    let label = format!("copy of {source}");
    let role = Role::Copy {
        url: server.url.clone(),
        table,
    };
    let measurement = median(&label, &role, documents, runs).await?;
    let written = server.take_totals().await?.written;
    if written != (documents * runs) as u64 {
        return Err(format!("the {label} sent {written} documents").into());
    }
    Ok(measurement)
}

/// Copies `table` to the destination, and returns the number of documents written.
pub async fn job(url: &str, table: &str) -> Result<usize> {
    let cosmos = CosmosSession::install(&SessionContext::new(), options(url)?)?;
    cosmos.enable_files();
    let sql = format!("COPY (SELECT * FROM {table}) TO 'cosmos://{TARGET}' STORED AS COSMOS");
    cosmos.sql(&sql).await?.collect().await?;
    Ok(cosmos.usage().documents_written as usize)
}
