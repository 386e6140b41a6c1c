//! x

use jiter::JiterError;

use crate::error::Error;
use crate::json::path::Path;

/// Why a pass over the documents ended early.
pub(super) enum PassError {
    Json(Box<JiterError>),
    Duplicate { property: String, row: usize },
    OverBudget { column: String, row: usize },
    Failed(Box<Error>),
}

/// How far a pass over the documents has come.
pub(super) struct PassState {
    pub(super) row: usize,
    /// The bytes that may still be taken. A missing field takes as many as one with a value, so
    /// the size of the input does not bound them.
    pub(super) budget: usize,
    pub(super) reads_quoted_numbers: bool,
}

impl PassState {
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
