//! Warnings, which are logged and also handed to the statement that they are about.

use std::sync::{Arc, Mutex};

use crate::lock::lock;

/// The most warnings that wait to be taken. Later ones are only logged.
const MAX_WAITING: usize = 1000;

tokio::task_local! {
    /// The warnings of the statement that the current task works for.
    static CURRENT: Warnings;
}

/// Logs a warning, and hands it to the current task's statement.
///
/// A task that DataFusion spawns has no statement. Code that may run on one keeps
/// [`Warnings::current`] from when it was planned, and writes `warning!(to: kept, ...)`.
macro_rules! warning {
    (to: $warnings:expr, $($message:tt)*) => {{
        let message = format!($($message)*);
        tracing::warn!("{message}");
        $warnings.add(message);
    }};
    ($($message:tt)*) => {
        warning!(to: $crate::warning::Warnings::default(), $($message)*)
    };
}
pub(crate) use warning;

/// The warnings that wait for a statement's caller. The default value has no caller, and keeps
/// none.
#[derive(Debug, Clone, Default)]
pub(crate) struct Warnings(Option<Arc<Mutex<Vec<String>>>>);

impl Warnings {
    /// Creates an empty list, which its clones share.
    pub(crate) fn new() -> Self {
        Self(Some(Arc::default()))
    }

    /// Returns the list of the current task's statement.
    pub(crate) fn current() -> Self {
        CURRENT.try_with(Self::clone).unwrap_or_default()
    }

    /// Runs `work`, whose warnings go to this list if it has a caller.
    pub(crate) fn scope<F: Future>(&self, work: F) -> impl Future<Output = F::Output> + use<F> {
        CURRENT.scope(self.or_current(), work)
    }

    /// Like [`Self::scope`], for work that does not wait.
    pub(crate) fn sync_scope<T>(&self, work: impl FnOnce() -> T) -> T {
        CURRENT.sync_scope(self.or_current(), work)
    }

    fn or_current(&self) -> Self {
        Self(self.0.clone().or_else(|| Self::current().0))
    }

    /// Adds a warning to the current task's statement if it has one, and otherwise to this list.
    pub(crate) fn add(&self, message: String) {
        if let Some(waiting) = Self::current().0.as_ref().or(self.0.as_ref()) {
            let mut waiting = lock(waiting);
            if waiting.len() < MAX_WAITING {
                waiting.push(message);
            }
        }
    }

    /// Removes and returns the waiting warnings, oldest first.
    pub(crate) fn take(&self) -> Vec<String> {
        let taken = |waiting: &Arc<Mutex<_>>| std::mem::take(&mut *lock(waiting));
        self.0.as_ref().map(taken).unwrap_or_default()
    }
}
