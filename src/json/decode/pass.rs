//! The state and the errors of one decoding pass over a batch of documents.

use jiter::JiterError;

use crate::error::Error;
use crate::json::path::Path;

/// Why a pass ended early. The decoder can recover from some of these with another pass.
pub(super) enum PassError {
    /// The JSON is invalid, perhaps only because of an unpaired surrogate.
    Json(Box<JiterError>),
    /// A document has the same property twice.
    Duplicate { property: String, row: usize },
    /// The columns need more memory than the pass's budget.
    OverBudget { column: String, row: usize },
    /// An error that another pass would not fix.
    Failed(Box<Error>),
}

/// The state that all column builders share during a pass.
pub(super) struct PassState {
    /// The index of the current document.
    pub(super) row: usize,
    /// The bytes that the builders may still use. A missing field takes as much memory as one with
    /// a value, so the size of the input does not bound the size of the output.
    pub(super) budget: usize,
    pub(super) reads_quoted_numbers: bool,
}

impl PassState {
    /// Takes `bytes` from the budget, or fails with the name of the column that needed them.
    #[inline]
    pub(super) fn reserve(&mut self, bytes: usize, column: &Path) -> Result<(), PassError> {
        let Some(budget) = self.budget.checked_sub(bytes) else {
            return Err(PassError::OverBudget {
                column: column.to_string(),
                row: self.row,
            });
        };
        self.budget = budget;
        Ok(())
    }
}

impl From<JiterError> for PassError {
    fn from(error: JiterError) -> Self {
        Self::Json(Box::new(error))
    }
}

impl From<Error> for PassError {
    fn from(error: Error) -> Self {
        Self::Failed(Box::new(error))
    }
}
