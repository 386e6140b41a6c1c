//! An operation on one document, and its outcome.

use std::time::Duration;

use bytes::Bytes;

use crate::cosmos::range::PartitionKey;
use crate::cosmos::status::Status;
use crate::error::Error;

/// What an operation does to its document.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum OperationType {
    Create,
    Upsert,
    Replace,
    Delete,
    Patch,
    Read,
}

/// A document's id and partition key.
#[derive(Debug, Clone)]
pub(crate) struct Address {
    pub(crate) id: String,
    pub(crate) key: PartitionKey,
    /// The key as a JSON array.
    pub(crate) key_json: String,
}

impl Address {
    /// Returns a string that identifies the document: its partition key and its id.
    pub(crate) fn document_key(&self) -> String {
        [self.key_json.as_str(), self.id.as_str()].concat()
    }
}

/// An operation on the document at some [`Address`].
#[derive(Debug, Clone)]
pub(crate) struct Operation {
    pub(crate) operation_type: OperationType,
    /// The document or the patch. It is empty for a read or a delete.
    pub(crate) body: Bytes,
    /// The etag that the document must have for the operation to be applied.
    pub(crate) if_match: Option<String>,
}

/// The service's answer to one operation.
#[derive(Debug, Clone, Default)]
pub(crate) struct Outcome {
    pub(crate) status: Status,
    pub(crate) retry_after: Option<Duration>,
    /// The document, after a read.
    pub(crate) body: Bytes,
    /// `None` if the operation succeeded.
    pub(crate) failure: Option<Box<Failure>>,
    /// The driver sent the operation more than once, and an earlier attempt may have been applied.
    pub(crate) was_resent: bool,
}

/// Why the service did not apply an operation.
#[derive(Debug, Clone)]
pub(crate) struct Failure {
    pub(crate) error: Error,
    /// The reason without the container's name, for use in a message that names the document.
    pub(crate) explanation: String,
}

/// The service's answer to several operations.
pub(crate) enum BatchOutcome {
    /// One outcome for each operation, in order.
    PerOperation(Vec<Outcome>),
    /// The request failed as a whole.
    RequestFailed(Outcome),
}

impl BatchOutcome {
    /// The outcome of each operation, or none if the request failed as a whole.
    pub(crate) fn per_operation(&self) -> &[Outcome] {
        match self {
            Self::PerOperation(each) => each,
            Self::RequestFailed(_) => &[],
        }
    }
}

impl Operation {
    pub(crate) fn new(operation_type: OperationType, body: Bytes) -> Self {
        Self {
            operation_type,
            body,
            if_match: None,
        }
    }

    /// An upper bound on the bytes that the operation adds to a batch, unless its id or key needs
    /// many escapes.
    pub(crate) fn size(&self, address: &Address) -> usize {
        const OVERHEAD_BYTES: usize = 120;
        let etag = self.if_match.as_ref().map_or(0, |etag| etag.len() + 16);
        OVERHEAD_BYTES + self.body.len() + address.id.len() + address.key_json.len() + etag
    }
}
