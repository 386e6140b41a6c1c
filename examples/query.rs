//! Writes a DataFrame to a container, and queries it with SQL and with the DataFrame API.
//!
//! `cargo run --example query`

use std::sync::Arc;

use datafusion_cosmosdb::datafusion::prelude::{SessionContext, col, lit};
use datafusion_cosmosdb::emulator::Emulator;
use datafusion_cosmosdb::{CosmosOptions, CosmosSession, CosmosTable, write_dataframe};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    // For a real account, use `CosmosOptions::from_env()?` in place of the emulator's options.
    let emulator = Emulator::start(0, 4).await?;
    let cosmos = CosmosSession::install(&SessionContext::new(), emulator.options())?;
    cosmos.sql("CREATE DATABASE cosmos.weather").await?;
    cosmos
        .sql("CREATE TABLE cosmos.weather.readings TBLPROPERTIES (partitionKeyPath = '/station')")
        .await?;

    let account = cosmos.account()?;
    let readings = "SELECT value::VARCHAR AS id, 's' || (value % 20) AS station, value % 37 AS degrees FROM range(1000)";
    let written = write_dataframe(
        cosmos.sql(readings).await?,
        &account,
        "weather/readings",
        CosmosOptions::new(),
    )
    .await?;
    println!("{written} documents written");

    // In a session with `CosmosSession` installed, aggregates are pushed down to the service.
    cosmos
        .sql("SELECT count(*), max(degrees) FROM cosmos.weather.readings")
        .await?
        .show()
        .await?;

    // A `CosmosTable` also works in any other session. This filter on the partition key reads only
    // one physical partition.
    let ctx = SessionContext::new();
    let table = ctx.read_table(Arc::new(
        CosmosTable::open(&account, "weather/readings").await?,
    ))?;
    table
        .filter(col("station").eq(lit("s7")).and(col("degrees").gt(lit(34))))?
        .show()
        .await?;
    println!("{:.1} RU in all", account.usage().request_charge);
    Ok(())
}
