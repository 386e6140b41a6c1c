//! Uses a container's change feed to keep a copy of it, with another partition key, up to date.
//!
//! `cargo run --example sync_containers`

use datafusion_cosmosdb::datafusion::prelude::SessionContext;
use datafusion_cosmosdb::emulator::Emulator;
use datafusion_cosmosdb::{CosmosOptions, CosmosSession, CosmosTable, write_dataframe};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (emulator, ctx) = (Emulator::start(0, 4).await?, SessionContext::new());
    let cosmos = CosmosSession::install(&ctx, emulator.options())?;
    cosmos.sql("CREATE DATABASE cosmos.shop").await?;
    cosmos
        .sql("CREATE TABLE cosmos.shop.by_id TBLPROPERTIES (partitionKeyPath = '/id')")
        .await?;
    cosmos
        .sql("CREATE TABLE cosmos.shop.by_city TBLPROPERTIES (partitionKeyPath = '/city')")
        .await?;

    // Without schema inference, rows hold raw JSON, so every property is copied even if a sample
    // would have missed it.
    let (account, checkpoints) = (cosmos.account()?, tempfile::tempdir()?);
    let options = CosmosOptions::new()
        .with("read.inferSchema.enabled", false)?
        .with(
            "changeFeed.batchCheckpointLocation",
            checkpoints.path().display(),
        )?;
    let feed = CosmosTable::builder(&account, "shop/by_id")
        .with_options(options)
        .open_change_feed()
        .await?;
    let mut batches = feed.batches(&ctx).await?;

    for round in 1..=3 {
        // This simulates an application that writes to the source container.
        let rows = format!(
            "SELECT value::VARCHAR AS id, 'c' || (value % 7) AS city, {round} AS round FROM range({round}00)"
        );
        write_dataframe(
            cosmos.sql(&rows).await?,
            &account,
            "shop/by_id",
            CosmosOptions::new(),
        )
        .await?;

        // A service would loop on `next_batch`, which waits for changes. If it stops before a
        // commit, that batch is delivered again, which is safe because the writes are upserts.
        while let Some(batch) = batches.try_next_batch().await? {
            let copied = write_dataframe(
                batch.data_frame()?,
                &account,
                "shop/by_city",
                CosmosOptions::new(),
            )
            .await?;
            batch.commit().await?;
            println!("{copied} changes copied");
        }
    }
    Ok(cosmos
        .sql("SELECT round, count(*) FROM cosmos.shop.by_city GROUP BY 1")
        .await?
        .show()
        .await?)
}
