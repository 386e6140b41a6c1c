//! The records of a JSON or CSV file that cannot be read, and what becomes of them.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use datafusion::error::Result;

use crate::error::Error;
use crate::lock::lock;
use crate::plan::rejects::{RejectedRow, Rejects};

/// A record that a parser has passed over.
pub(super) struct BadRecord {
    /// Where it is in its chunk.
    pub(super) range: Range<usize>,
    /// Where the fault is.
    pub(super) position: usize,
    pub(super) reason: String,
    /// The record as a document, if only its types are wrong.
    pub(super) document: Option<Bytes>,
}

impl BadRecord {
    pub(super) fn new(range: Range<usize>, reason: impl Into<String>) -> Self {
        Self {
            position: range.start,
            range,
            reason: reason.into(),
            document: None,
        }
    }
}

/// What becomes of the records that cannot be read.
#[derive(Debug, Clone, Default)]
pub(super) enum OnBadRecord {
    #[default]
    Fail,
    /// They are passed over, since only columns are inferred.
    Remember(FirstError),
    /// They are among the bad rows of a write.
    Reject(Arc<Rejects>),
}

impl OnBadRecord {
    pub(super) fn apply(&self, row: RejectedRow) -> Result<()> {
        match self {
            Self::Fail => Err(Error::Data(row.error).into()),
            Self::Remember(first) => {
                first.add(Error::Data(row.error));
                Ok(())
            }
            Self::Reject(rejects) => Ok(rejects.add_unreadable(&row)?),
        }
    }
}

/// The error of the first bad record that inference has met. Clones share it.
#[derive(Debug, Clone, Default)]
pub(super) struct FirstError(Arc<Mutex<Option<Error>>>);

impl FirstError {
    fn add(&self, error: Error) {
        lock(&self.0).get_or_insert(error);
    }

    pub(super) fn merge(&self, later: &Self) {
        if let Err(error) = later.check() {
            self.add(error);
        }
    }

    /// Fails with the error, if there is one.
    pub(super) fn check(&self) -> Result<(), Error> {
        lock(&self.0).clone().map_or(Ok(()), Err)
    }
}
