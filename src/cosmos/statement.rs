//! The state that the scans and writes of one statement share.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, OnceLock};

use super::usage::to_milli_ru;
use crate::error::{Error, Result};
use crate::lock::lock;
use crate::warning::{Warnings, warning};

/// A statement's request charge, which is checked against `maxRequestCharge`, and its warnings.
#[derive(Debug, Default)]
pub(crate) struct StatementState {
    /// The charge so far, in thousandths of a request unit.
    milli_ru: AtomicU64,
    /// The text of each warning, by its subject.
    warnings: Mutex<BTreeMap<String, String>>,
    /// Where the warnings go when they arise on a task that has no statement.
    caller: OnceLock<Warnings>,
    /// This is a worker's part of a distributed statement, so warnings are sent back to the
    /// coordinator instead of being logged.
    is_on_worker: bool,
    /// The fraction of the cost cap that this process may spend. If it is not set, all of it.
    share: OnceLock<f64>,
}

impl StatementState {
    /// Creates the state for a worker's part of a distributed statement.
    #[cfg(feature = "distributed")]
    pub(crate) fn for_worker() -> Self {
        Self {
            is_on_worker: true,
            ..Self::default()
        }
    }

    /// Limits this process to a fraction of the cost cap. Only the first call counts, which is
    /// enough because a statement with a cap runs only one scan on workers.
    #[cfg(feature = "distributed")]
    pub(crate) fn limit_to_share(&self, share: f64) {
        self.share.get_or_init(|| share);
    }

    pub(crate) fn add_charge(&self, charge: f64) {
        self.milli_ru
            .fetch_add(to_milli_ru(charge), Ordering::Relaxed);
    }

    /// Fails if the statement has spent more than `cap`.
    pub(super) fn check_cap_not_exceeded(&self, cap: Option<f64>) -> Result<()> {
        let spent = self.spent();
        match cap {
            Some(cap) if spent > cap => Err(Error::CostCap { spent, cap }),
            _ => Ok(()),
        }
    }

    /// Fails if the statement has spent `cap` or more, so that another request would exceed it.
    pub(super) fn check_cap_not_reached(&self, cap: Option<f64>) -> Result<()> {
        let spent = self.spent();
        match cap {
            Some(cap) if spent >= cap => Err(Error::CostCap { spent, cap }),
            _ => Ok(()),
        }
    }

    /// The request units that this process may still spend under `cap`.
    pub(super) fn left_of(&self, cap: f64) -> f64 {
        (cap - self.spent()).max(0.0) * self.share.get().unwrap_or(&1.0)
    }

    /// The request units that the whole statement has spent. A worker estimates this by assuming
    /// that the other workers spend as fast as it does.
    fn spent(&self) -> f64 {
        let spent_here = self.milli_ru.load(Ordering::Relaxed) as f64 / 1000.0;
        spent_here / self.share.get().unwrap_or(&1.0)
    }

    /// Says who takes the warnings. Only the first call counts.
    pub(crate) fn report_to(&self, caller: &Warnings) {
        self.caller.get_or_init(|| caller.clone());
    }

    /// Records and logs a warning, unless the statement already has one about this subject.
    pub(crate) fn warn_once(&self, subject: String, message: impl FnOnce() -> String) {
        lock(&self.warnings).entry(subject).or_insert_with(|| {
            let message = message();
            if !self.is_on_worker {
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
