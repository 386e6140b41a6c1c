//! Unchanged copies into a container, beside a scan and a write of as many documents.

use std::io::{BufWriter, Write};

use datafusion_cosmosdb::CosmosSession;
use datafusion_cosmosdb::datafusion::prelude::SessionContext;

use crate::client::options;
use crate::documents::order;
use crate::error::Result;
use crate::process::{Measure, median};
use crate::report::Report;
use crate::server::{Server, Shape};

const DOCUMENTS: usize = 200_000;
/// It is not the source, so the copy need not finish reading before it writes.
const TARGET: &str = "db/copies";

pub async fn run(report: &mut Report) -> Result {
    let server = server(DOCUMENTS).await?;
    let scan = median("scan", &["scanner", &server.url, "product"], DOCUMENTS, 5).await?;
    let write = median(
        "write",
        &["writer", &server.url, "product", &DOCUMENTS.to_string()],
        DOCUMENTS,
        5,
    )
    .await?;
    for source in ["container", "NDJSON"] {
        let (small, large) = (
            copy(source, DOCUMENTS, 5).await?,
            copy(source, 10 * DOCUMENTS, 1).await?,
        );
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

async fn server(documents: usize) -> Result<Server> {
    Server::start(Shape {
        ranges: 4,
        documents,
        milliseconds: 0,
    })
    .await
}

async fn copy(source: &str, documents: usize, runs: usize) -> Result<Measure> {
    let (server, folder) = (server(documents).await?, tempfile::tempdir()?);
    let mut table = "cosmos.db.orders".to_owned();
    if source == "NDJSON" {
        let path = folder.path().join("orders.ndjson");
        let mut file = BufWriter::new(std::fs::File::create(&path)?);
        (0..documents).try_for_each(|number| writeln!(file, "{}", order(number)))?;
        file.flush()?;
        table = format!("'{}'", path.display());
    }
    let label = format!("copy of {source}");
    let measure = median(&label, &["copier", &server.url, &table], documents, runs).await?;
    let written = server.take_totals().await?.written;
    if written != (documents * runs) as u64 {
        return Err(format!("the {label} sent {written} documents").into());
    }
    Ok(measure)
}

pub async fn job(url: &str, table: &str) -> Result<usize> {
    let cosmos = CosmosSession::install(&SessionContext::new(), options(url)?)?;
    cosmos.enable_files();
    let sql = format!("COPY (SELECT * FROM {table}) TO 'cosmos://{TARGET}' STORED AS COSMOS");
    cosmos.sql(&sql).await?.collect().await?;
    Ok(cosmos.usage().documents_written as usize)
}
