//! A server that runs parts of the plans of other processes.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use datafusion::error::{DataFusionError, Result};
use datafusion::prelude::SessionContext;
use datafusion_distributed::{DistributedExt, Worker, WorkerQueryContext};
use tokio::net::TcpListener;
use tonic::codegen::http::HeaderMap;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Server, ServerTlsConfig};

use super::codec::ScanCodec;
use super::tls::TlsOptions;
use super::token::{is_authorized, token_headers};
use crate::cosmos::{CosmosAccount, StatementState};
use crate::documents::to_json::to_json;
use crate::error::invalid;
use crate::session::{allow_large_joins, item_identity};
use crate::warning::warning;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const WRONG_TOKEN: &str = "the worker's token is wrong or missing: give every process the same one";

/// A server that runs scans for other processes, using its own credentials for the accounts that it
/// is given.
///
/// Anyone who can call the worker can read those accounts, and any file that the worker can read.
///
/// ```
/// use datafusion_cosmosdb::datafusion::prelude::SessionContext;
/// use datafusion_cosmosdb::distributed::CosmosWorker;
/// use datafusion_cosmosdb::{CosmosAccount, CosmosSession, emulator::Emulator};
/// use tokio::net::TcpListener;
///
/// # #[tokio::main]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let emulator = Emulator::start(0, 4).await?;
///
/// // Start two workers. In production, each runs on its own machine.
/// let mut urls = Vec::new();
/// for _ in 0..2 {
///     let listener = TcpListener::bind("127.0.0.1:0").await?;
///     urls.push(listener.local_addr()?.to_string());
///     let account = CosmosAccount::new(emulator.options())?;
///     let worker = CosmosWorker::new(&SessionContext::new(), vec![account]);
///     tokio::spawn(worker.with_token("shared secret")?.serve(listener));
/// }
///
/// let cosmos = CosmosSession::install(&SessionContext::new(), emulator.options())?;
/// cosmos.use_workers(&urls, Some("shared secret"))?;
/// cosmos.sql("CREATE DATABASE cosmos.shop").await?;
/// cosmos.sql("CREATE TABLE cosmos.shop.orders AS SELECT 'o1' AS id, 25 AS total").await?;
///
/// let orders = cosmos.sql("SELECT * FROM cosmos.shop.orders WHERE total > 10").await?;
/// assert_eq!(orders.count().await?, 1);
/// # Ok(())
/// # }
/// ```
pub struct CosmosWorker {
    ctx: SessionContext,
    codec: ScanCodec,
    /// The header that callers must send, and that this worker sends to other workers. It is empty
    /// if there is no token.
    token: HeaderMap,
    tls: Option<TlsOptions>,
}

impl CosmosWorker {
    /// Creates a worker for `accounts`. The plans that it runs use the functions, the memory pool
    /// and the object stores of `ctx`.
    pub fn new(ctx: &SessionContext, accounts: Vec<CosmosAccount>) -> Self {
        Self {
            ctx: ctx.clone(),
            codec: ScanCodec::new(accounts),
            token: HeaderMap::new(),
            tls: None,
        }
    }

    /// Requires callers to present this shared secret.
    pub fn with_token(mut self, token: &str) -> Result<Self> {
        self.token = token_headers(Some(token))?;
        Ok(self)
    }

    /// Serves with the certificate of `tls`, and trusts its authority when it calls other workers.
    pub fn with_tls(mut self, tls: TlsOptions) -> Self {
        self.tls = Some(tls);
        self
    }

    /// Serves requests until the future is dropped. Fails if the listener is not on a loopback
    /// address and the worker has no token.
    pub async fn serve(self, listener: TcpListener) -> Result<()> {
        let address = listener.local_addr()?;
        if !address.ip().is_loopback() && self.token.is_empty() {
            return Err(invalid!(
                "a worker on {address} can be reached from other machines, so it needs a shared \
                 token"
            )
            .into());
        }
        let failed = |error: tonic::transport::Error| DataFusionError::External(error.into());
        let mut server = Server::builder();
        if let Some(identity) = self.tls.as_ref().and_then(TlsOptions::identity) {
            let config = ServerTlsConfig::new()
                .identity(identity)
                .timeout(HANDSHAKE_TIMEOUT);
            server = server.tls_config(config).map_err(failed)?;
        } else if !address.ip().is_loopback() {
            warning!(
                "the worker on {address} has no TLS certificate, so its token and rows cross the network in clear text"
            );
        }
        let token = self.token.clone();
        let check_token = move |request: tonic::Request<()>| {
            if is_authorized(&token, request.metadata().as_ref()) {
                Ok(request)
            } else {
                Err(tonic::Status::unauthenticated(WRONG_TOKEN))
            }
        };
        let service = InterceptedService::new(self.into_engine().into_worker_server(), check_token);
        let connections = TcpIncoming::from(listener).with_nodelay(Some(true));
        (server.serve_with_incoming(service, connections).await).map_err(failed)
    }

    /// Converts this into the [`Worker`] of `datafusion_distributed`, to serve from your own gRPC
    /// server. It still refuses a plan that comes without the token.
    pub fn into_engine(self) -> Worker {
        let (runtime, state) = (self.ctx.runtime_env(), self.ctx.state());
        let channels = self.tls.as_ref().map(TlsOptions::channels);
        let build_session = move |query: WorkerQueryContext| {
            let build = || {
                if !is_authorized(&self.token, &query.headers) {
                    return Err(invalid!("{WRONG_TOKEN}").into());
                }
                let mut builder = (query.builder)
                    .with_scalar_functions(
                        // The state's own function of a name, if it has one, replaces these.
                        (crate::functions::all().chain([to_json()]).map(Arc::new))
                            .chain(state.scalar_functions().values().cloned())
                            .chain([Arc::new(item_identity())])
                            .collect(),
                    )
                    .with_higher_order_functions(
                        state.higher_order_functions().values().cloned().collect(),
                    )
                    .with_aggregate_functions(
                        state.aggregate_functions().values().cloned().collect(),
                    )
                    .with_window_functions(state.window_functions().values().cloned().collect())
                    .with_distributed_user_codec(self.codec.clone())
                    .with_distributed_passthrough_headers(self.token.clone())?;
                if let Some(channels) = &channels {
                    builder = builder.with_distributed_channel_resolver(channels.clone());
                }
                let config = builder.config().get_or_insert_default();
                config.set_extension(Arc::new(StatementState::for_worker()));
                allow_large_joins(config.options_mut());
                Ok(builder.build())
            };
            std::future::ready(build())
        };
        Worker::from_session_builder(build_session).with_runtime_env(runtime)
    }
}

impl fmt::Debug for CosmosWorker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CosmosWorker").finish_non_exhaustive()
    }
}
