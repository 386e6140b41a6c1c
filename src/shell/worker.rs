//! The `worker` subcommand, which runs scans for other shells.

use std::net::SocketAddr;

use tokio::net::TcpListener;

use super::arguments::{WorkerArguments, accounts};
use super::failure::Failure;
use super::tls;
use crate::CosmosAccount;
use crate::distributed::CosmosWorker;
use crate::frontend::context::{TOKEN_VARIABLE, session_context, worker_token};

/// Serves as a worker until Ctrl-C. Any address other than loopback requires a worker token.
pub(crate) async fn serve(arguments: &WorkerArguments) -> Result<(), Failure> {
    let address = SocketAddr::from((arguments.host, arguments.port));
    let account = CosmosAccount::new(accounts(&[&arguments.account], None)?.options)?;
    let ctx = session_context(arguments.memory_limit.as_deref())?;
    let (mut worker, mut scheme) = (CosmosWorker::new(&ctx, vec![account]), "http");
    if let Some(tls) = tls::for_serving(&arguments.tls, arguments.tls_ca.as_deref())? {
        (worker, scheme) = (worker.with_tls(tls), "https");
    }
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
    println!("Cosmos DB worker at {scheme}://{}", listener.local_addr()?);
    tokio::select! {
        served = worker.serve(listener) => Ok(served?),
        interrupted = tokio::signal::ctrl_c() => Ok(interrupted?),
    }
}
