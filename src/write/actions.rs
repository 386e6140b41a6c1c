//! Describes what an UPDATE, a DELETE or a MERGE does with each row of its query.
//!
//! The first column of that query is each document's address: a JSON array of the id, the etag and
//! the partition key. In a MERGE, the second is the index of the row's action. The actions refer to
//! the other columns by position.

use datafusion::arrow::datatypes::SchemaRef;

pub(crate) use super::job::ReadsAssigned;
use super::target::Target;

/// The statement that changes documents.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verb {
    Update,
    Delete,
    Merge,
    Truncate,
}

impl Verb {
    pub(crate) fn keyword(self) -> &'static str {
        match self {
            Self::Update => "UPDATE",
            Self::Delete => "DELETE",
            Self::Merge => "MERGE",
            Self::Truncate => "TRUNCATE",
        }
    }
}

/// The actions of one statement.
#[derive(Debug)]
pub(crate) struct Actions {
    pub(crate) verb: Verb,
    /// One action, or in a MERGE, one for each clause that does something.
    pub(crate) list: Vec<Action>,
    /// Whether the query is a join, which may give several rows for one document.
    pub(crate) is_joined: bool,
    /// Whether all rows must be read before any is written. Otherwise the scan might find a
    /// document a second time, or fail at a misfit when some documents are already written.
    pub(crate) buffers_input: bool,
}

/// What is done to one document. All but `DeleteAll` and `Insert` need it to have its etag still.
#[derive(Debug)]
pub(crate) enum Action {
    /// Deletes it, in a statement without a condition.
    DeleteAll,
    Delete,
    Update {
        assignments: Vec<Assignment>,
        reads: ReadsAssigned,
    },
    /// Assigns each property of the JSON object in the column `document`.
    UpdateAll {
        document: usize,
        reads: ReadsAssigned,
    },
    /// Creates it from columns that an INSERT could have.
    Insert {
        /// The position of each column, with its name in such an INSERT.
        columns: Vec<(usize, String)>,
        /// The columns of the source, if its whole documents are inserted.
        view: Option<SchemaRef>,
    },
}

/// One assignment of a SET.
#[derive(Debug)]
pub(crate) struct Assignment {
    pub(crate) target: Target,
    /// The column of the new value. It is `None` for DEFAULT, which removes the target.
    pub(crate) value: Option<usize>,
    /// The column with the stored JSON of the top-level property, unless all of that is replaced.
    pub(crate) stored: Option<usize>,
}

impl Actions {
    /// Whether every row is checked before one is written, since one may repeat a document or find
    /// no place for a nested value.
    pub(super) fn checks_rows_first(&self) -> bool {
        let has_nested_target = |action: &Action| {
            matches!(action, Action::Update { assignments, .. }
                if assignments.iter().any(|assignment| !assignment.target.steps.is_empty()))
        };
        self.is_joined || self.list.iter().any(has_nested_target)
    }

    pub(super) fn inserts(&self) -> bool {
        self.list
            .iter()
            .any(|action| matches!(action, Action::Insert { .. }))
    }

    pub(super) fn updates(&self) -> bool {
        (self.list.iter())
            .any(|action| matches!(action, Action::Update { .. } | Action::UpdateAll { .. }))
    }

    /// Whether the result is the same whichever writer stored a document with the inserted values.
    pub(super) fn is_repeatable(&self) -> bool {
        self.list.iter().all(|action| match action {
            Action::Update { reads, .. } | Action::UpdateAll { reads, .. } => {
                *reads == ReadsAssigned::Nowhere
            }
            Action::Insert { .. } => true,
            Action::Delete | Action::DeleteAll => false,
        })
    }
}
