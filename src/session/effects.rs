//! [`Effects`]: what running a statement would change.

/// What running a statement would change. [`PlannedStatement`](crate::PlannedStatement) has them.
///
/// What stands under `EXPLAIN` without `ANALYZE`, or under `PREPARE`, does not run, and has none.
/// An `EXECUTE` has those of its prepared statement.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Effects {
    /// It may write or delete documents, or the rows of another table that is not in memory.
    pub writes_documents: bool,
    /// It creates, alters or drops a database or a container.
    pub changes_definitions: bool,
    /// It exports to files, or changes those of a mirror.
    pub writes_files: bool,
    /// It changes the session's settings, prepared statements, views or tables in memory.
    pub changes_session: bool,
    /// It moves a change feed's checkpoint, once all its rows have been read.
    pub moves_checkpoint: bool,
    /// No condition limits what it changes: it is a DROP, a TRUNCATE, or an UPDATE or a DELETE
    /// without WHERE.
    pub touches_every_row: bool,
    /// The name of what it changes. A container in a catalog has its full name.
    pub target: Option<String>,
}

impl Effects {
    /// Whether the statement changes nothing, except perhaps a checkpoint.
    pub fn only_reads(&self) -> bool {
        !(self.writes_documents
            || self.changes_definitions
            || self.writes_files
            || self.changes_session)
    }

    /// The effects of a statement that creates or alters a database or a container.
    pub(super) fn on_definition(target: impl ToString) -> Self {
        Self {
            changes_definitions: true,
            target: Some(target.to_string()),
            ..Self::default()
        }
    }

    /// The effects of a statement that changes a mirror's files.
    #[cfg(feature = "mirror")]
    pub(super) fn on_files(target: impl ToString) -> Self {
        Self {
            writes_files: true,
            target: Some(target.to_string()),
            ..Self::default()
        }
    }

    /// The effects of a statement that changes only the session.
    pub(super) fn on_session() -> Self {
        Self {
            changes_session: true,
            ..Self::default()
        }
    }
}
