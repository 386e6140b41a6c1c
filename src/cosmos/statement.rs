//! The state that the scans and writes of one statement share.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use tokio::sync::SetOnce;

use super::spending::Spending;
use crate::error::{Result, invalid};
use crate::lock::lock;
use crate::warning::{Warnings, warning};

/// How long a cancelled write waits for the replies to what it has sent.
pub(crate) const CANCEL_GRACE: Duration = Duration::from_secs(3);

/// A statement's request charge, which is checked against `maxRequestCharge`, and its warnings.
#[derive(Debug, Default)]
pub(crate) struct StatementState {
    pub(crate) spending: Arc<Spending>,
    /// The text of each warning, by its subject.
    warnings: Mutex<BTreeMap<String, String>>,
    /// Where the warnings go when they arise on a task that has no statement.
    caller: OnceLock<Warnings>,
    /// This is a worker's part of a distributed statement, so warnings are sent back to the
    /// coordinator instead of being logged.
    is_on_worker: bool,
    /// Warnings may name a document, which a check's output must not.
    is_silent: bool,
    /// It is set once the statement's caller has dropped its write.
    cancelled: SetOnce<()>,
}

impl StatementState {
    /// Creates the state for requests that are sent while a statement is planned.
    pub(crate) fn for_planning(spending: Arc<Spending>) -> Arc<Self> {
        Arc::new(Self {
            spending,
            ..Self::default()
        })
    }

    /// Creates the state for a worker's part of a distributed statement.
    #[cfg(feature = "distributed")]
    pub(crate) fn for_worker() -> Self {
        Self {
            is_on_worker: true,
            ..Self::default()
        }
    }

    /// Creates the state for a check, which logs no warning.
    pub(super) fn silent(spending: Arc<Spending>) -> Arc<Self> {
        Arc::new(Self {
            spending,
            is_silent: true,
            ..Self::default()
        })
    }

    /// Lets the statement send no further request.
    pub(crate) fn cancel(&self) {
        // It may have been cancelled before.
        let _ = self.cancelled.set(());
    }

    /// Awaits `work`, and fails instead if the statement is cancelled first.
    pub(crate) async fn unless_cancelled<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        tokio::select! {
            biased;
            () = self.cancelled.wait() => Err(invalid!("the statement was cancelled")),
            output = work => Ok(output),
        }
    }

    /// Says who takes the warnings. Only the first call counts.
    pub(crate) fn report_to(&self, caller: &Warnings) {
        self.caller.get_or_init(|| caller.clone());
    }

    /// Records and logs a warning, unless the statement already has one about this subject.
    pub(crate) fn warn_once(&self, subject: String, message: impl FnOnce() -> String) {
        lock(&self.warnings).entry(subject).or_insert_with(|| {
            let message = message();
            if !self.is_on_worker && !self.is_silent {
                warning!(to: self.caller.get().cloned().unwrap_or_default(), "{message}");
            }
            message
        });
    }

    /// Whether the statement has a warning about this subject.
    pub(crate) fn has_warned(&self, subject: &str) -> bool {
        lock(&self.warnings).contains_key(subject)
    }

    /// On a worker, returns the warnings so far by their subjects. Elsewhere, returns `None`.
    pub(crate) fn warnings_to_relay(&self) -> Option<BTreeMap<String, String>> {
        self.is_on_worker.then(|| lock(&self.warnings).clone())
    }
}
