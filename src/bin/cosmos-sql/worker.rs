//! `cosmos-sql worker`.

use std::net::SocketAddr;

use datafusion_cosmosdb::distributed::CosmosWorker;
use datafusion_cosmosdb::{CosmosAccount, CosmosOptions};
use tokio::net::TcpListener;

use crate::arguments::Account;
use crate::shell::{Failure, context};

const TOKEN_VARIABLE: &str = "COSMOS_WORKER_TOKEN";

pub fn token() -> Option<String> {
    std::env::var(TOKEN_VARIABLE)
        .ok()
        .filter(|token| !token.trim().is_empty())
}

pub async fn serve(
    address: SocketAddr,
    memory_limit: Option<&str>,
    account: &Account,
) -> Result<(), Failure> {
    let account = CosmosAccount::new(account.options(CosmosOptions::from_env()?)?)?;
    let mut worker = CosmosWorker::new(&context(memory_limit)?, vec![account]);
    match token() {
        Some(token) => worker = worker.with_token(&token)?,
        None if address.ip().is_loopback() => {}
        None => return Err(format!("a worker beyond loopback needs a shared token: set {TOKEN_VARIABLE}, here and for the shell").into()),
    }
    let listener = TcpListener::bind(address)
        .await
        .map_err(|error| format!("cannot listen on {address}: {error}"))?;
    println!("Cosmos DB worker at http://{}", listener.local_addr()?);
    tokio::select! {
        served = worker.serve(listener) => Ok(served?),
        interrupted = tokio::signal::ctrl_c() => Ok(interrupted?),
    }
}
