//! The kinds of statement that write to a container, and how they differ.

use std::sync::Arc;

use super::modify::Modification;
use super::plan::WritePlan;
use super::undo::folder::SavedStatement;
use crate::options::WriteStrategy;

/// The kind of statement that a sink runs.
#[derive(Debug, Clone)]
pub(super) enum WriteKind {
    /// An INSERT or a COPY, whose rows are documents.
    Insert {
        plan: Arc<WritePlan>,
        /// Whether the whole input is read before anything is written.
        reads_all_first: bool,
    },
    /// An UPDATE, a DELETE or a MERGE, whose rows are the addresses of documents and their new
    /// values.
    Modify(Arc<Modification>),
    /// An UNDO, which has no rows.
    Undo(Arc<SavedStatement>),
    /// A RESTORE, which has none either.
    #[cfg(feature = "mirror")]
    FromBackup(Arc<super::from_backup::BackupChanges>),
}

impl WriteKind {
    /// The plans of the rows that are written as an INSERT would write them.
    pub(super) fn insert_plans(&self) -> Vec<&Arc<WritePlan>> {
        match self {
            Self::Insert { plan, .. } => vec![plan],
            Self::Modify(modification) => modification.jobs.insert_plans.values().collect(),
            _ => Vec::new(),
        }
    }

    /// Whether each job changes its document, whatever is stored.
    pub(super) fn is_count_exact(&self) -> bool {
        use WriteStrategy::{ItemBulkUpdate, ItemOverwrite};
        match self {
            Self::Insert { plan, .. } => matches!(plan.strategy, ItemOverwrite | ItemBulkUpdate),
            Self::Modify(_) => true,
            _ => false,
        }
    }

    /// Whether it only stores the documents that it is given.
    pub(super) fn is_load(&self) -> bool {
        matches!(self, Self::Insert { plan, .. }
            if !plan.strategy.deletes() && !plan.strategy.keeps_other_properties())
    }

    /// Whether its writes are priced as changes, and not as creates or deletes.
    pub(super) fn changes_stored_documents(&self) -> bool {
        match self {
            Self::Insert { plan, .. } => !plan.creates_documents() && !plan.strategy.deletes(),
            Self::Modify(modification) => modification.jobs.actions.updates(),
            _ => true,
        }
    }
}
