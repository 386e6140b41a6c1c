//! What all of a server's connections have in common.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::error::{Result, sql_error};
use crate::CosmosSession;
use crate::frontend::lock::lock;

/// The one database that clients connect to, which is also the account's catalog.
pub(crate) const DATABASE: &str = "cosmos";
/// The schema in which clients see the server's views and mirrors, and their own views.
pub(super) const OWN_SCHEMA: &str = "public";
/// How long the names of the databases and containers are used before they are listed again.
const NAMES_TTL: Duration = Duration::from_secs(60);

/// What clients may do.
#[derive(Debug, Clone)]
pub(crate) struct Limits {
    pub(crate) allows_writes: bool,
    /// The request units of one statement.
    pub(crate) cost_cap: f64,
    pub(crate) statement_timeout: Duration,
    pub(crate) max_connections: usize,
}

/// The process id and the secret with which a client cancels its statement.
pub(super) type CancelKey = (i32, i32);

pub(super) struct Shared {
    /// The session that has run the start-up SQL.
    pub(super) session: CosmosSession,
    pub(super) limits: Limits,
    /// It turns true when the server stops. Each connection holds a receiver.
    pub(super) is_stopping: watch::Sender<bool>,
    cancellations: Mutex<HashMap<CancelKey, watch::Sender<()>>>,
    listed_at: tokio::sync::Mutex<Option<Instant>>,
}

/// A connection's place among the `max_connections`.
pub(super) struct Registration {
    shared: Arc<Shared>,
    pub(super) key: CancelKey,
    /// It changes with each request to cancel.
    pub(super) cancellations: watch::Receiver<()>,
}

impl Shared {
    pub(super) fn new(session: CosmosSession, limits: Limits) -> Self {
        Self {
            session,
            limits,
            is_stopping: watch::Sender::default(),
            cancellations: Mutex::default(),
            listed_at: tokio::sync::Mutex::default(),
        }
    }

    pub(super) fn register(self: &Arc<Self>, process_id: i32) -> Result<Registration> {
        let (mut all, max) = (lock(&self.cancellations), self.limits.max_connections);
        if all.len() >= max {
            return Err(sql_error!(
                TOO_MANY_CONNECTIONS,
                "the server has its {max} connections: close one, or raise --max-connections"
            ));
        }
        // These bits of a UUID are all random, and from the system's secure source.
        let key = (process_id, uuid::Uuid::new_v4().as_fields().0.cast_signed());
        Ok(Registration {
            shared: Arc::clone(self),
            key,
            cancellations: all.entry(key).or_default().subscribe(),
        })
    }

    pub(super) fn cancel(&self, key: CancelKey) {
        if let Some(sender) = lock(&self.cancellations).get(&key) {
            sender.send_replace(());
        }
    }

    /// Has the catalog know the account's databases and containers. It reads no document.
    pub(super) async fn list_names(&self) -> Result<()> {
        let mut listed_at = self.listed_at.lock().await;
        if listed_at.is_none_or(|at| at.elapsed() > NAMES_TTL) {
            self.session.catalog().list().await?;
            *listed_at = Some(Instant::now());
        }
        Ok(())
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        lock(&self.shared.cancellations).remove(&self.key);
    }
}
