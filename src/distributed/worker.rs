//! A process that runs the parts of other processes' plans.

use std::fmt;
use std::sync::Arc;

use datafusion::error::{DataFusionError, Result};
use datafusion::prelude::SessionContext;
use datafusion_distributed::{DistributedExt, Worker, WorkerQueryContext};
use tokio::net::TcpListener;
use tonic::codegen::http::HeaderMap;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;

use super::codec::ScanCodec;
use super::token::{is_authorized, token_headers};
use crate::cosmos::{CosmosAccount, StatementState};
use crate::error::invalid;
use crate::session::{allow_large_joins, item_identity};

const WRONG_TOKEN: &str = "the worker's token is wrong or missing: give every process the same one";

/// Serves scans of the accounts that it is given, with its own credentials for them.
///
/// Whoever can reach it can read those accounts, and any file that it can.
pub struct CosmosWorker {
    ctx: SessionContext,
    codec: ScanCodec,
    /// Empty, or the header that callers must send, and that it sends to other workers.
    token: HeaderMap,
}

impl CosmosWorker {
    /// The plans that it runs get the functions, memory pool and object stores of `ctx`.
    pub fn new(ctx: &SessionContext, accounts: Vec<CosmosAccount>) -> Self {
        Self {
            ctx: ctx.clone(),
            codec: ScanCodec::new(accounts),
            token: HeaderMap::new(),
        }
    }

    /// Serves only callers that know this secret.
    pub fn with_token(mut self, token: &str) -> Result<Self> {
        self.token = token_headers(Some(token))?;
        Ok(self)
    }

    /// Serves until the future is dropped. Beyond loopback, it refuses to without a token.
    pub async fn serve(self, listener: TcpListener) -> Result<()> {
        let address = listener.local_addr()?;
        if !address.ip().is_loopback() && self.token.is_empty() {
            return Err(invalid!(
                "a worker on {address} can be reached from other machines, so it needs a shared \
                 token"
            )
            .into());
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
        Server::builder()
            .serve_with_incoming(service, connections)
            .await
            .map_err(|error| DataFusionError::External(error.into()))
    }

    /// The engine's worker, for a gRPC server of your own, such as one with TLS. It still refuses
    /// a plan that comes without the token.
    pub fn into_engine(self) -> Worker {
        let (runtime, state) = (self.ctx.runtime_env(), self.ctx.state());
        let build_session = move |query: WorkerQueryContext| {
            let build = || {
                if !is_authorized(&self.token, &query.headers) {
                    return Err(invalid!("{WRONG_TOKEN}").into());
                }
                let mut builder = (query.builder)
                    .with_scalar_functions(
                        state
                            .scalar_functions()
                            .values()
                            .cloned()
                            .chain([Arc::new(item_identity())])
                            .collect(),
                    )
                    .with_aggregate_functions(
                        state.aggregate_functions().values().cloned().collect(),
                    )
                    .with_window_functions(state.window_functions().values().cloned().collect())
                    .with_distributed_user_codec(self.codec.clone())
                    .with_distributed_passthrough_headers(self.token.clone())?;
                let config = builder.config().get_or_insert_default();
                config.set_extension(Arc::new(StatementState::on_a_worker()));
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
