//! Compares a large UPDATE that saves its documents for an undo with one that does not.

use std::sync::Arc;

use datafusion_cosmosdb::datafusion::prelude::SessionContext;
use datafusion_cosmosdb::{CosmosSession, CosmosTable};

use crate::client::options;
use crate::documents::schema;
use crate::error::Result;
use crate::process::{Measurement, median};
use crate::report::Report;
use crate::role::{Role, ServerConfig};
use crate::server::Server;

const DOCUMENTS: usize = 400_000;

pub async fn run(report: &mut Report) -> Result {
    let without = measure(DOCUMENTS, false, 3).await?;
    let with_undo = measure(DOCUMENTS, true, 3).await?;
    let rate = without.seconds / with_undo.seconds;
    report.check("rate, with undo / without", rate, 0.5..);
    let large = measure(10 * DOCUMENTS, true, 1).await?;
    let growth = large.peak_megabytes / with_undo.peak_megabytes;
    report.check(
        "memory with undo, for ten times the documents",
        growth,
        ..1.2,
    );
    Ok(())
}

async fn measure(documents: usize, has_undo: bool, runs: usize) -> Result<Measurement> {
    let config = ServerConfig {
        ranges: 4,
        documents,
        delay_ms: 5,
    };
    let (server, folder) = (Server::start(config).await?, tempfile::tempdir()?);
    let role = Role::Update {
        url: server.url.clone(),
        undo_location: has_undo.then(|| folder.path().display().to_string()),
    };
    let label = if has_undo {
        "UPDATE with undo"
    } else {
        "UPDATE"
    };
    median(label, &role, documents, runs).await
}

/// Updates every document, and returns their number.
pub async fn job(url: &str, undo_location: Option<String>) -> Result<usize> {
    let (ctx, mut options) = (SessionContext::new(), options(url)?);
    if let Some(location) = undo_location {
        options = options.with("write.undoLocation", location)?;
    }
    let cosmos = CosmosSession::install(&ctx, options)?;
    let table = CosmosTable::builder(&cosmos.account()?, "db/merged").with_schema(schema());
    ctx.register_table("orders", Arc::new(table.open().await?))?;
    let update = cosmos.sql("UPDATE orders SET status = 'void'").await?;
    update.collect().await?;
    Ok(cosmos.usage().documents_written as usize)
}
