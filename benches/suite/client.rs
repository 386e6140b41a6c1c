//! Connects to the benchmark server, through this crate or through Microsoft's SDK.

use std::sync::Arc;

use azure_data_cosmos::options::BinaryEncodingOptions;
use azure_data_cosmos::{AccountReference, ContainerClient, CosmosClient, RoutingStrategy};
use datafusion_cosmosdb::datafusion::prelude::SessionContext;
use datafusion_cosmosdb::{CosmosOptions, CosmosSession, CosmosTable};
use futures::TryStreamExt;

use crate::documents::schema;
use crate::error::Result;

/// The account key. The server accepts any base64 text.
pub const KEY: &str = "YmVuY2htYXJr";

/// Returns the options that connect to the server at `url`.
pub fn options(url: &str) -> Result<CosmosOptions> {
    Ok(CosmosOptions::from_pairs([
        ("accountEndpoint", url),
        ("accountKey", KEY),
    ])?)
}

/// Returns the SDK's client for the container `db/orders`.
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

/// Returns a session in which `db/orders` is the table `orders`, with a declared schema.
pub async fn session(options: CosmosOptions) -> Result<CosmosSession> {
    session_in(SessionContext::new(), options).await
}

/// Like [`session`], in a given context.
pub async fn session_in(ctx: SessionContext, options: CosmosOptions) -> Result<CosmosSession> {
    let cosmos = CosmosSession::install(&ctx, options)?;
    let table = CosmosTable::builder(&cosmos.account()?, "db/orders")
        .with_schema(schema())
        .open()
        .await?;
    ctx.register_table("orders", Arc::new(table))?;
    Ok(cosmos)
}

/// Runs a query and counts its rows, without keeping them.
pub async fn count_rows(cosmos: &CosmosSession, sql: &str) -> Result<usize> {
    let batches = cosmos.sql(sql).await?.execute_stream().await?;
    Ok(batches
        .try_fold(0, async |rows, batch| Ok(rows + batch.num_rows()))
        .await?)
}
