//! Makes the catalogs infer a container's columns again, after a write that they cannot show.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;

use super::job::{Job, JobKind};
use super::patch::Change;
use crate::cosmos::{CosmosAccount, InferredColumns, Location};
use crate::json::fit::{fits_at, object_fits};

/// A larger write is not checked, since a new sample costs little beside it.
const MAX_CHECKED_BYTES: usize = 256 * 1024;

/// Compares what one write stores with the inferred columns. It acts when it is dropped, which is
/// also after a failure or a cancellation.
pub(super) struct ColumnCheck {
    inferred: Arc<InferredColumns>,
    location: Location,
    /// The columns as they were when the write began.
    schemas: Vec<SchemaRef>,
    checked_bytes: usize,
    has_misfit: bool,
}

impl ColumnCheck {
    pub(super) fn new(account: &CosmosAccount, location: &Location) -> Self {
        let inferred = Arc::clone(&account.pool.inferred_columns);
        Self {
            schemas: inferred.schemas(location),
            inferred,
            location: location.clone(),
            checked_bytes: 0,
            has_misfit: false,
        }
    }

    /// Checks a job that has not been sent yet.
    pub(super) fn add(&mut self, job: &Job) {
        if self.has_misfit || job.deletes() {
            return;
        }
        self.checked_bytes += job.memory_size;
        self.has_misfit = self.checked_bytes > MAX_CHECKED_BYTES
            || !self.schemas.iter().all(|schema| fits(job, schema));
    }
}

fn fits(job: &Job, schema: &SchemaRef) -> bool {
    let change_fits = |change: &Change| fits_at(change.names(), &change.value, schema.fields());
    match &job.kind {
        JobKind::Update { changes, .. } => changes.iter().all(change_fits),
        JobKind::Patch(state) => state.patch.changes.iter().all(change_fits),
        JobKind::Restore(restore) => {
            (restore.before.as_ref()).is_none_or(|document| object_fits(document, schema.fields()))
        }
        _ => object_fits(&job.operation.body, schema.fields()),
    }
}

impl Drop for ColumnCheck {
    fn drop(&mut self) {
        // A sample that was begun during the write may have missed a part of it.
        let was_checked = |schema: &SchemaRef| self.schemas.iter().any(|s| Arc::ptr_eq(s, schema));
        let kept = self.inferred.schemas(&self.location);
        let is_current = !self.has_misfit && !kept.is_empty() && kept.iter().all(was_checked);
        if self.checked_bytes > 0 && !is_current {
            self.inferred.invalidate(&self.location);
        }
    }
}
