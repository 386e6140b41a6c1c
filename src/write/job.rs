//! A job applies one row to one document, in steps that are each safe to send again.
//!
//! It does no I/O. The dispatcher sends its current step, and `transitions` chooses the next one
//! from the response.

use std::sync::Arc;

use bytes::Bytes;
use serde_json::Value;

use super::failure::{BadRow, Cause, RowInput};
use super::patch::{Change, conditional_patch_body, patch_request_body};
use super::patch_config::PatchFilter;
use crate::cosmos::{Address, Attempts, Operation, OperationType};

/// The state of one row's write.
#[derive(Debug)]
pub(super) struct Job {
    pub(super) address: Address,
    /// The current step.
    pub(super) operation: Operation,
    /// If set, this filter must be evaluated by a query before `operation` is sent.
    pub(super) filter_to_check: Option<Arc<PatchFilter>>,
    /// Whether a write was sent whose response was lost, so that it may have been applied.
    pub(super) may_be_applied: bool,
    /// Whether an etag conflict has the row computed again, as in UPDATE and DELETE, instead of
    /// skipped.
    pub(super) recomputes_on_conflict: bool,
    /// Whether a bulk request rejected the job, so that it must be sent by itself.
    pub(super) needs_point_request: bool,
    /// The failures, throttled responses and splits that the retry policy has counted.
    pub(super) attempts: Attempts,
    /// How often another writer changed the document between a read and the write.
    pub(super) conflicts: usize,
    /// The estimated bytes that the job holds until it is finished.
    pub(super) memory_size: usize,
    pub(super) kind: JobKind,
    /// The body of the previous step, kept to be compared with the document that is read next.
    pub(super) last_sent_body: Bytes,
    pub(super) stored: Stored,
    /// The write that waits until the stored document has been read.
    pub(super) postponed: Option<Box<PostponedWrite>>,
    /// The number under which the current step has been recorded for an undo.
    pub(super) undo_record: Option<u64>,
    pub(super) input: Option<Box<RowInput>>,
}

/// What a job knows of its document.
#[derive(Debug)]
pub(super) enum Stored {
    Unknown,
    Missing,
    /// Its JSON, with the system properties.
    Found(Bytes),
}

/// A write as its row has asked for it.
#[derive(Debug)]
pub(super) struct PostponedWrite {
    pub(super) operation: Operation,
    /// How often creating the missing document has ended in a conflict.
    pub(super) refused_creates: usize,
}

/// The changes that a row makes under ItemPatch, ItemPatchIfExists or ItemBulkUpdate.
#[derive(Debug)]
pub(super) struct PatchSpec {
    pub(super) changes: Vec<Change>,
    /// Whether a missing document makes the row fail instead of being skipped.
    pub(super) must_exist: bool,
    /// The condition that the document must meet to be patched.
    pub(super) filter: Option<Arc<PatchFilter>>,
    /// The document to apply the changes to if none is stored. The result is then created.
    pub(super) base: Option<Value>,
}

/// What a job is meant to do, whichever step it is at.
#[derive(Debug)]
pub(super) enum JobKind {
    Upsert,
    /// A create, or a replace under an etag. The row is skipped if the condition fails.
    ConditionalWrite {
        /// The conflict that a create got. It is reported if no document turns out to have the id,
        /// since a unique key then caused it.
        conflict: Option<Cause>,
    },
    /// The create of a MERGE, which must not be skipped if a document is in the way.
    Insert {
        /// Whether it does not matter which writer stored a document with these values.
        is_repeatable: bool,
    },
    Delete,
    Patch(Box<PatchState>),
    /// An UPDATE, whose values are valid only for the version of the document with this etag.
    Update {
        changes: Vec<Change>,
        etag: String,
        reads: ReadsAssigned,
    },
    /// An UNDO of one write.
    Restore(Box<Restore>),
}

/// The two versions of a document that is to be restored. `None` means that there is none.
#[derive(Debug)]
pub(super) struct Restore {
    pub(super) before: Option<Bytes>,
    pub(super) after: Option<Bytes>,
    /// How often creating the missing document has ended in a conflict.
    pub(super) refused_creates: usize,
}

/// Where an UPDATE reads the properties that it assigns. That decides what can be concluded after a
/// lost response.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ReadsAssigned {
    /// It does not read them, so it does not matter which writer stored the values, or how often.
    Nowhere,
    /// Only its condition reads them. The values are right whichever writer stored them, but only
    /// one writer may count the change as its own.
    InCondition,
    /// Its values read them, as in `SET n = n + 1`, so it must be applied exactly once.
    InValues,
}

/// A patch, and what its job has found out so far.
#[derive(Debug)]
pub(super) struct PatchState {
    pub(super) patch: PatchSpec,
    /// An id that is stored in the document with a cumulative patch, so that a retry can tell that
    /// the patch was applied.
    pub(super) tracking_id: Option<String>,
    /// How often creating the missing document has ended in a conflict.
    pub(super) refused_creates: usize,
    /// Why the changes cannot be applied. It is reported only if the filter turns out to hold.
    pub(super) apply_error: Option<String>,
}

impl Job {
    fn new(address: Address, kind: JobKind, operation: Operation) -> Self {
        let changes = match &kind {
            JobKind::Patch(state) => state.patch.changes.as_slice(),
            JobKind::Update { changes, .. } => changes,
            _ => &[],
        };
        let memory_size = size_of::<Self>()
            + operation.size(&address)
            + changes
                .iter()
                .map(|change| change.path.len() + change.value.len())
                .sum::<usize>();
        Self {
            address,
            operation,
            kind,
            memory_size,
            filter_to_check: None,
            may_be_applied: false,
            recomputes_on_conflict: false,
            needs_point_request: false,
            attempts: Attempts::default(),
            conflicts: 0,
            last_sent_body: Bytes::new(),
            stored: Stored::Unknown,
            postponed: None,
            undo_record: None,
            input: None,
        }
    }

    /// Adds the document as the statement's scan has found it.
    pub(super) fn with_stored(self, document: &[u8]) -> Self {
        Self {
            stored: Stored::Found(Bytes::copy_from_slice(document)),
            memory_size: self.memory_size + document.len(),
            ..self
        }
    }

    /// Adds the row as a document, to be saved if it turns out to be a bad one.
    pub(super) fn with_row(mut self, document: &[u8]) -> Self {
        let document = if self.operation.body == document {
            self.operation.body.clone()
        } else {
            self.memory_size += document.len();
            Bytes::copy_from_slice(document)
        };
        self.input = Some(RowInput::with_document(document));
        self
    }

    /// Returns a job that stores the document, whether or not it exists.
    pub(super) fn upsert(address: Address, document: Bytes) -> Self {
        Self::new(
            address,
            JobKind::Upsert,
            Operation::new(OperationType::Upsert, document),
        )
    }

    /// Returns a job that stores the document unless it exists.
    pub(super) fn create(address: Address, document: Bytes) -> Self {
        Self::new(
            address,
            JobKind::ConditionalWrite { conflict: None },
            Operation::new(OperationType::Create, document),
        )
    }

    /// Turns a job from [`Self::create`] into the insert of a MERGE.
    pub(super) fn into_insert(self, is_repeatable: bool) -> Self {
        Self {
            kind: JobKind::Insert { is_repeatable },
            ..self
        }
    }

    /// Returns a job that replaces the document if it still has this etag.
    pub(super) fn replace(address: Address, body: Bytes, etag: String) -> Self {
        Self::new(
            address,
            JobKind::ConditionalWrite { conflict: None },
            Operation {
                operation_type: OperationType::Replace,
                body,
                if_match: Some(etag),
            },
        )
    }

    /// Returns a job that deletes the document, under an etag if one is given.
    pub(super) fn delete(address: Address, if_match: Option<String>) -> Self {
        Self::new(
            address,
            JobKind::Delete,
            Operation {
                operation_type: OperationType::Delete,
                body: Bytes::new(),
                if_match,
            },
        )
    }

    /// Returns a job that patches the document. It sends one patch request if that is safe.
    /// Otherwise it reads the document, changes it locally, and replaces it under its etag.
    pub(super) fn patch(address: Address, patch: PatchSpec) -> Self {
        let request_body = patch_request_body(&patch.changes)
            .filter(|_| patch.filter.is_none() && patch.base.is_none());
        let operation = request_body.map_or(read_operation(), |body| {
            Operation::new(OperationType::Patch, body)
        });
        let tracking_id = patch
            .changes
            .iter()
            .any(Change::is_cumulative)
            .then(|| uuid::Uuid::new_v4().to_string());
        Self::new(
            address,
            JobKind::Patch(Box::new(PatchState {
                patch,
                tracking_id,
                refused_creates: 0,
                apply_error: None,
            })),
            operation,
        )
    }

    /// Returns the job for one row of an UPDATE. It patches under the etag if one request can hold
    /// the changes, and otherwise starts with a read.
    pub(super) fn update(
        address: Address,
        changes: Vec<Change>,
        etag: String,
        reads: ReadsAssigned,
    ) -> Self {
        let operation =
            conditional_patch_body(&changes).map_or(read_operation(), |body| Operation {
                operation_type: OperationType::Patch,
                body,
                if_match: Some(etag.clone()),
            });
        Self::new(
            address,
            JobKind::Update {
                changes,
                etag,
                reads,
            },
            operation,
        )
    }

    /// Returns a job that reads the document, and puts an earlier version in its place.
    pub(super) fn restore(address: Address, restore: Restore) -> Self {
        let versions = restore.before.iter().chain(&restore.after);
        let bytes: usize = versions.map(Bytes::len).sum();
        let job = Self::new(
            address,
            JobKind::Restore(Box::new(restore)),
            read_operation(),
        );
        Self {
            recomputes_on_conflict: true,
            // The version that it reads is about as large as those.
            memory_size: job.memory_size + 2 * bytes,
            ..job
        }
    }

    /// Describes this job's row as one that cannot be written.
    pub(super) fn bad_row(&self, cause: Cause) -> BadRow {
        BadRow {
            id: Some(self.address.id.clone()),
            key_json: Some(self.address.key_json.clone()),
            cause,
            input: self.input.clone(),
        }
    }

    /// Whether the current step would change the document.
    pub(super) fn is_at_write(&self) -> bool {
        self.operation.operation_type != OperationType::Read && self.filter_to_check.is_none()
    }

    /// Whether the job stores a whole document, regardless of the contents of the stored one.
    pub(super) fn overwrites(&self) -> bool {
        matches!(
            self.kind,
            JobKind::Upsert | JobKind::ConditionalWrite { .. } | JobKind::Restore(_)
        ) && !self.deletes()
    }

    /// Whether the job is meant to delete its document.
    pub(super) fn deletes(&self) -> bool {
        match &self.kind {
            JobKind::Restore(restore) => restore.before.is_none(),
            kind => matches!(kind, JobKind::Delete),
        }
    }
}

/// Returns the step that reads the document.
pub(super) fn read_operation() -> Operation {
    Operation::new(OperationType::Read, Bytes::new())
}
