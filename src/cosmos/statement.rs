//! What the scans and writes of one statement share: its spending, and its warnings.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, OnceLock};

use super::usage::to_milli_ru;
use crate::error::{Error, Result};
use crate::lock::lock;

#[derive(Debug, Default)]
pub(crate) struct StatementState {
    milli_ru: AtomicU64,
    /// By subject.
    warnings: Mutex<BTreeMap<String, String>>,
    /// This is a worker's part of it. Its warnings are sent back, not logged.
    is_on_worker: bool,
    /// The fraction of the cost cap that this part may spend.
    share: OnceLock<f64>,
}

impl StatementState {
    #[cfg(feature = "distributed")]
    pub(crate) fn on_a_worker() -> Self {
        Self {
            is_on_worker: true,
            ..Self::default()
        }
    }

    /// A statement under a cap has only one scan on workers, so the first share given is the one.
    #[cfg(feature = "distributed")]
    pub(crate) fn limit_to_share(&self, share: f64) {
        self.share.get_or_init(|| share);
    }

    pub(super) fn add_charge(&self, charge: f64) {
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

    /// The request units that the whole statement has spent. A worker estimates this by assuming
    /// that the other workers spend as fast as it does.
    fn spent(&self) -> f64 {
        let spent_here = self.milli_ru.load(Ordering::Relaxed) as f64 / 1000.0;
        spent_here / self.share.get().unwrap_or(&1.0)
    }

    pub(crate) fn warn_once(&self, subject: String, message: impl FnOnce() -> String) {
        lock(&self.warnings).entry(subject).or_insert_with(|| {
            let message = message();
            if !self.is_on_worker {
                tracing::warn!("{message}");
            }
            message
        });
    }

    /// On a worker, the subject and the text of each warning so far.
    pub(crate) fn warnings_to_relay(&self) -> Option<BTreeMap<String, String>> {
        self.is_on_worker.then(|| lock(&self.warnings).clone())
    }
}
