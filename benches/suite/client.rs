//! Connects to the benchmark server, through this crate or through Microsoft's SDK.

use std::sync::Arc;

use azure_data_cosmos::options::BinaryEncodingOptions;
use azure_data_cosmos::{AccountReference, ContainerClient, CosmosClient, RoutingStrategy};
use datafusion_cosmosdb::datafusion::prelude::SessionContext;
use datafusion_cosmosdb::{CosmosOptions, CosmosSession, CosmosTable};
use futures::TryStreamExt;

use crate::documents::schema;
use crate::error::Result;

pub const KEY: &str = "YmVuY2htYXJr";

pub fn options(url: &str) -> Result<CosmosOptions> {
    Ok(CosmosOptions::from_pairs([
        ("accountEndpoint", url),
        ("accountKey", KEY),
    ])?)
}

/// Microsoft's own client of `db/orders`.
pub async fn sdk_client(url: &str) -> Result<ContainerClient> {
    let client = CosmosClient::builder()
        .with_binary_encoding_options(BinaryEncodingOptions::new().with_enabled(false))
        .build(
            AccountReference::with_authentication_key(url.parse()?, KEY),
            RoutingStrategy::ProximityTo("East US".into()),
        )
        .await?;
    Ok(client
        .database_client("db")
        .container_client("orders", None)
        .await?)
}

/// A session with the table `orders`.
pub async fn session(options: CosmosOptions) -> Result<CosmosSession> {
    let ctx = SessionContext::new();
    let cosmos = CosmosSession::install(&ctx, options)?;
    let table = CosmosTable::builder(&cosmos.account()?, "db/orders")
        .with_schema(schema())
        .open()
        .await?;
    ctx.register_table("orders", Arc::new(table))?;
    Ok(cosmos)
}

pub async fn count_rows(cosmos: &CosmosSession, sql: &str) -> Result<usize> {
    let batches = cosmos.sql(sql).await?.execute_stream().await?;
    Ok(batches
        .try_fold(0, async |rows, batch| Ok(rows + batch.num_rows()))
        .await?)
}
