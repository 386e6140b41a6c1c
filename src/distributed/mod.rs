//! Runs scans on several machines, through [`datafusion_distributed`].
//!
//! Start a [`CosmosWorker`] on each machine, and call [`CosmosSession::use_workers`] in the process
//! that runs the SQL, the coordinator.

mod codec;
mod metrics;
mod planner;
mod tasks;
mod tls;
mod token;
mod worker;

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::execution::{SessionState, SessionStateBuilder};
pub use datafusion_distributed;
use datafusion_distributed::{
    DistributedExt, SessionStateBuilderExt, WorkerResolver, get_distributed_channel_resolver,
};
use url::Url;

use self::codec::ScanCodec;
use self::planner::DistributingPlanner;
pub use self::tls::TlsOptions;
use self::token::token_headers;
pub use self::worker::CosmosWorker;
use crate::error::{Error, invalid};
use crate::session::CosmosSession;

impl CosmosSession {
    /// Runs this session's scans on workers, each given as a URL such as `http://10.0.0.5:7070`.
    ///
    /// `token` is the secret that the workers were started with, if any. Writes, change feeds and
    /// scans of a single range stay in this process.
    pub fn use_workers<U: AsRef<str>>(&self, urls: &[U], token: Option<&str>) -> Result<()> {
        self.use_workers_with_tls(urls, token, &TlsOptions::new())
    }

    /// Like [`Self::use_workers`], and trusts the authority of `tls`. If it has one, every worker
    /// must have TLS.
    pub fn use_workers_with_tls<U: AsRef<str>>(
        &self,
        urls: &[U],
        token: Option<&str>,
        tls: &TlsOptions,
    ) -> Result<()> {
        let urls = urls
            .iter()
            .map(|url| parse_worker_url(url.as_ref(), tls.has_authority()))
            .collect::<Result<Vec<Url>, Error>>()?;
        if urls.is_empty() {
            return Err(invalid!("give the URL of at least one worker").into());
        }
        let shared = self.context().state_ref();
        let state = shared.read().clone();
        if state.config().get_extension::<WorkerUrls>().is_some() {
            return Err(invalid!("this session already has its workers").into());
        }
        // A runtime has one default resolver, so any other has been set by the application.
        let resolver = |state: &SessionState| get_distributed_channel_resolver(&state.task_ctx());
        let plain = SessionStateBuilder::new()
            .with_runtime_env(Arc::clone(state.runtime_env()))
            .build();
        let has_resolver = !Arc::ptr_eq(&resolver(&state), &resolver(&plain));
        let id = state.session_id().to_owned();
        let local = Arc::clone(state.query_planner());
        let mut state = SessionStateBuilder::new_from_existing(state).with_session_id(id);
        // Otherwise any resolver that the application has set stays in use.
        if tls.has_authority() || (urls.iter().any(|it| it.scheme() == "https") && !has_resolver) {
            state = state.with_distributed_channel_resolver(tls.channels());
        }
        let mut state = state
            .with_distributed_worker_resolver(WorkerUrls(urls.clone()))
            .with_distributed_user_codec(ScanCodec::default())
            .with_distributed_desired_task_count_handler(tasks::desired_task_count)
            .with_distributed_scale_up_leaf_node_handler(tasks::split_scan)
            .with_distributed_passthrough_headers(token_headers(token)?)?
            .with_distributed_planner()
            .with_query_planner(Arc::new(DistributingPlanner {
                local,
                meter: Arc::clone(self.meter()),
            }))
            .build();
        state.config_mut().set_extension(Arc::new(WorkerUrls(urls)));
        *shared.write() = state;
        Ok(())
    }
}

/// The fixed list of a session's workers. As an extension of the session's configuration, it also
/// marks the session as having workers.
struct WorkerUrls(Vec<Url>);

impl WorkerResolver for WorkerUrls {
    fn get_urls(&self) -> Result<Vec<Url>> {
        Ok(self.0.clone())
    }
}

/// Parses the URL of a worker. A password is refused.
fn parse_worker_url(text: &str, needs_tls: bool) -> Result<Url, Error> {
    let text = text.trim();
    if needs_tls && text.to_lowercase().starts_with("http://") {
        return Err(invalid!(
            "a TLS authority is given, so each worker's URL must begin with https"
        ));
    }
    let url = Url::parse(&if text.contains("://") {
        text.to_owned()
    } else {
        format!("{}://{text}", if needs_tls { "https" } else { "http" })
    })
    .ok();
    url.filter(|url| ["http", "https"].contains(&url.scheme()) && url.password().is_none())
        .ok_or_else(|| invalid!("a worker is given as a URL such as http://10.0.0.5:7070"))
}
