//! Scans on several machines, through [`datafusion_distributed`].
//!
//! Start a [`CosmosWorker`] on each machine, and call
//! [`CosmosSession::use_workers`](crate::CosmosSession::use_workers) where the SQL is run.

mod codec;
mod division;
mod planner;
mod token;
mod totals;
mod worker;

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
pub use datafusion_distributed;
use datafusion_distributed::{DistributedExt, SessionStateBuilderExt, WorkerResolver};

use url::Url;

use self::codec::Codec;
use self::planner::Distribute;
use self::token::token_headers;
pub use self::worker::CosmosWorker;
use crate::error::invalid;
use crate::session::CosmosSession;

impl CosmosSession {
    /// Runs this session's scans on workers, each given as a URL such as `http://10.0.0.5:7070`.
    ///
    /// `token` is the secret that the workers were started with, if any. Writes, change feeds and
    /// scans of a single range stay in this process.
    pub fn use_workers<U: AsRef<str>>(&self, urls: &[U], token: Option<&str>) -> Result<()> {
        let urls = urls
            .iter()
            .map(|url| worker_url(url.as_ref()))
            .collect::<crate::error::Result<Vec<Url>>>()?;
        if urls.is_empty() {
            return Err(invalid!("give the URL of at least one worker").into());
        }
        let shared = self.context().state_ref();
        let state = shared.read().clone();
        if state.config().get_extension::<Workers>().is_some() {
            return Err(invalid!("this session already has its workers").into());
        }
        let (id, local) = (
            state.session_id().to_owned(),
            Arc::clone(state.query_planner()),
        );
        let mut state = SessionStateBuilder::new_from_existing(state)
            .with_session_id(id)
            .with_distributed_worker_resolver(Workers(urls.clone()))
            .with_distributed_user_codec(Codec::default())
            .with_distributed_desired_task_count_handler(division::task_count)
            .with_distributed_scale_up_leaf_node_handler(division::divide)
            .with_distributed_passthrough_headers(token_headers(token)?)?
            .with_distributed_planner()
            .with_query_planner(Arc::new(Distribute {
                local,
                meter: Arc::clone(self.meter()),
            }))
            .build();
        state.config_mut().set_extension(Arc::new(Workers(urls)));
        *shared.write() = state;
        Ok(())
    }
}

struct Workers(Vec<Url>);

impl WorkerResolver for Workers {
    fn get_urls(&self) -> Result<Vec<Url>> {
        Ok(self.0.clone())
    }
}

fn worker_url(text: &str) -> crate::error::Result<Url> {
    let text = text.trim();
    let url = Url::parse(&if text.contains("://") {
        text.to_owned()
    } else {
        format!("http://{text}")
    })
    .ok();
    url.filter(|url| ["http", "https"].contains(&url.scheme()) && url.password().is_none())
        .ok_or_else(|| invalid!("a worker is given as a URL such as http://10.0.0.5:7070"))
}
