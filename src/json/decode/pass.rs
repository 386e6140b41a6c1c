//! x

use jiter::JiterError;

use crate::error::Error;
use crate::json::path::Path;

/// Why a pass over the documents ended early.
pub(super) enum Stop {
    Json(Box<JiterError>),
    Duplicate { property: String, row: usize },
    OutOfRoom { column: String, row: usize },
    Failed(Box<Error>),
}

/// How far a pass over the documents has come.
pub(super) struct Progress {
    pub(super) row: usize,
    /// The bytes that may still be taken. A missing field takes as many as one with a value, so
    /// the size of the input does not bound them.
    pub(super) room: usize,
    pub(super) reads_quoted_numbers: bool,
}

impl Progress {
    #[inline]
    pub(super) fn spend(&mut self, bytes: usize, column: &Path) -> Result<(), Stop> {
        let Some(room) = self.room.checked_sub(bytes) else {
            return Err(Stop::OutOfRoom {
                column: column.to_string(),
                row: self.row,
            });
        };
        self.room = room;
        Ok(())
    }
}

impl From<JiterError> for Stop {
    fn from(error: JiterError) -> Self {
        Self::Json(Box::new(error))
    }
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(Box::new(error))
    }
}
