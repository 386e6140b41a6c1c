//! What one row does to one document, as steps that are each safe to send again.
//!
//! A write whose reply is lost may or may not have been applied. So a step is either idempotent or
//! sent under an etag, and when a repeat then finds the document changed, it is read. Finding the
//! wanted values there proves nothing, since another writer may have stored the same.

use std::sync::Arc;

use bytes::Bytes;
use serde_json::Value;

use super::failure::{BadRow, Cause};
use super::patch::{Change, patch_request_body};
use super::patch_config::PatchFilter;
use crate::cosmos::{Address, Attempts, Operation, OperationType};

#[derive(Debug)]
pub(super) struct Job {
    pub(super) address: Address,
    pub(super) operation: Operation,
    /// Set while the next step is to ask whether this filter holds, before `operation` is sent.
    pub(super) filter_to_check: Option<Arc<PatchFilter>>,
    /// A write was sent, and may have been applied.
    pub(super) may_be_applied: bool,
    /// If its etag fails, the row is computed again instead of being skipped.
    pub(super) recomputes_on_conflict: bool,
    /// It did not get through in bulk.
    pub(super) needs_point_request: bool,
    /// What the retry policy has counted for it: failures, throttling and splits.
    pub(super) attempts: Attempts,
    /// How often another writer changed the document between a read and the write.
    pub(super) conflicts: usize,
    /// The bytes that it counts as while it is pending.
    pub(super) memory_size: usize,
    pub(super) kind: JobKind,
    /// The last whole document that was sent, once another step has taken its place.
    pub(super) last_sent_body: Bytes,
}

#[derive(Debug)]
pub(super) struct PatchSpec {
    pub(super) changes: Vec<Change>,
    pub(super) must_exist: bool,
    pub(super) filter: Option<Arc<PatchFilter>>,
    /// What to apply the changes to if there is no document.
    pub(super) base: Option<Value>,
}

#[derive(Debug)]
pub(super) enum JobKind {
    Upsert,
    /// Create, or replace under an etag. It is skipped if the condition fails.
    ConditionalWrite {
        conflict: Option<Cause>,
    },
    Delete,
    Patch(Box<PatchState>),
    /// An UPDATE, whose values hold only for one version of the document.
    Update {
        changes: Vec<Change>,
        etag: String,
        reads: ReadsAssigned,
    },
}

/// Where an UPDATE reads the properties that it assigns. That decides what a lost reply means.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ReadsAssigned {
    /// It does not matter who stored the values, or how often.
    Nowhere,
    /// The values are right whoever stored them, but only one writer may claim the change.
    InCondition,
    /// Applying it once differs from applying it twice, or not at all.
    InValues,
}

#[derive(Debug)]
pub(super) struct PatchState {
    pub(super) patch: PatchSpec,
    pub(super) tracking_id: Option<String>,
    pub(super) refused_creates: usize,
    /// Why the changes do not apply, kept until it is known whether the filter holds.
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
        }
    }

    pub(super) fn upsert(address: Address, document: Bytes) -> Self {
        Self::new(
            address,
            JobKind::Upsert,
            Operation::new(OperationType::Upsert, document),
        )
    }

    pub(super) fn create(address: Address, document: Bytes) -> Self {
        Self::new(
            address,
            JobKind::ConditionalWrite { conflict: None },
            Operation::new(OperationType::Create, document),
        )
    }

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

    pub(super) fn update(
        address: Address,
        changes: Vec<Change>,
        etag: String,
        reads: ReadsAssigned,
    ) -> Self {
        let operation = patch_request_body(&changes).map_or(read_operation(), |body| Operation {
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

    /// This job's row, as one that cannot be written.
    pub(super) fn bad_row(&self, cause: Cause) -> BadRow {
        BadRow {
            id: Some(self.address.id.clone()),
            key_text: Some(self.address.key_text.clone()),
            cause,
        }
    }

    /// The document that it is for.
    pub(super) fn document_key(&self) -> String {
        [self.address.key_text.as_str(), self.address.id.as_str()].concat()
    }

    /// Whether the present step stores a whole document, whatever was there before.
    pub(super) fn overwrites(&self) -> bool {
        matches!(
            self.kind,
            JobKind::Upsert | JobKind::ConditionalWrite { .. }
        )
    }
}

pub(super) fn read_operation() -> Operation {
    Operation::new(OperationType::Read, Bytes::new())
}
