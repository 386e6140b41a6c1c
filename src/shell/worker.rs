//! The `worker` subcommand, which runs scans for other shells.

use std::net::SocketAddr;

use tokio::net::TcpListener;

use super::arguments::{AccountArguments, accounts};
use super::failure::Failure;
use crate::CosmosAccount;
use crate::distributed::CosmosWorker;
use crate::frontend::context::{TOKEN_VARIABLE, session_context, worker_token};

/// Serves as a worker until Ctrl-C. Any address other than loopback requires a worker token.
pub(crate) async fn serve(
    address: SocketAddr,
    memory_limit: Option<&str>,
    account: &AccountArguments,
) -> Result<(), Failure> {
    let account = CosmosAccount::new(accounts(&[account], None)?.options)?;
    let mut worker = CosmosWorker::new(&session_context(memory_limit)?, vec![account]);
    match worker_token() {
        Some(token) => worker = worker.with_token(&token)?,
        None if address.ip().is_loopback() => {}
        None => {
            return Err(format!(
                "a worker beyond loopback needs a shared token: set {TOKEN_VARIABLE}, here and \
                 for the shell"
            )
            .into());
        }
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
