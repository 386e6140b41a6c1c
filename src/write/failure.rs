//! Describes why a row, or a whole write, failed.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::error::DataFusionError;

use crate::cosmos::{Address, Outcome};
use crate::error::{Error, ErrorKind, Source, excerpt};

/// A failure's message, with its kind and the underlying error.
#[derive(Debug, Clone)]
pub(super) struct Cause {
    pub(super) reason: String,
    pub(super) kind: ErrorKind,
    pub(super) source: Option<Source>,
}

impl Cause {
    pub(super) fn new(kind: ErrorKind, reason: impl Into<String>) -> Self {
        Self {
            reason: reason.into(),
            kind,
            source: None,
        }
    }

    /// Returns the cause for a row whose values cannot be stored.
    pub(super) fn invalid_data(reason: impl Into<String>) -> Self {
        Self::new(ErrorKind::InvalidData, reason)
    }

    /// Returns the cause for an operation that the service did not apply.
    pub(super) fn from_outcome(outcome: &Outcome) -> Self {
        match outcome.failure.as_deref() {
            Some(failure) => Self::from(failure.error.clone()).with_reason(&failure.explanation),
            None => Self::new(ErrorKind::Other, format!("status {}", outcome.status)),
        }
    }

    /// Returns the cause for an error of the query that produces the rows.
    pub(super) fn from_input_error(error: Arc<DataFusionError>) -> Self {
        match Error::find(&error) {
            Some(own) => own.clone().into(),
            None => Self {
                reason: error.strip_backtrace(),
                kind: ErrorKind::Other,
                source: Some(Arc::new(QueryError(error))),
            },
        }
    }

    /// Replaces the message, and keeps the kind and the source.
    pub(super) fn with_reason(self, reason: impl Into<String>) -> Self {
        Self {
            reason: reason.into(),
            ..self
        }
    }
}

impl From<Error> for Cause {
    fn from(error: Error) -> Self {
        Self {
            reason: error.to_string(),
            kind: error.kind(),
            source: Some(Arc::new(error)),
        }
    }
}

/// A row that cannot be written, while the statement's other rows can.
#[derive(Debug)]
pub(super) struct BadRow {
    pub(super) id: Option<String>,
    /// The partition key as a JSON array, if it is known.
    pub(super) key_json: Option<String>,
    pub(super) cause: Cause,
    pub(super) input: Option<Box<RowInput>>,
}

/// What is kept of a row, in case it has to be reported as a bad one.
#[derive(Debug, Clone, Default)]
pub(super) struct RowInput {
    /// The row as a document, if bad rows are saved.
    pub(super) document: Option<Bytes>,
    /// The row's value of the column that says where it stands in a file.
    pub(super) origin: Option<String>,
}

impl RowInput {
    pub(super) fn with_document(document: Bytes) -> Box<Self> {
        Box::new(Self {
            document: Some(document),
            origin: None,
        })
    }
}

/// Names a document in a message, by its id and its partition key.
pub(super) fn document_name(address: &Address) -> String {
    format!(
        "'{}' with the key {}",
        excerpt(&address.id).escape_debug(),
        excerpt(&address.key_json)
    )
}

/// The error of a write's query, with DataFusion's own layers left out of its chain of sources.
/// `DataFusionError::find_root` would otherwise pass over the write's error, which says how many
/// documents were written.
#[derive(Debug)]
struct QueryError(Arc<DataFusionError>);

impl fmt::Display for QueryError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for QueryError {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.0.find_root().source()
    }
}
