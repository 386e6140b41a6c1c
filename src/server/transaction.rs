//! A connection's transaction. No write runs in one, so it has only settings and views to take back.

use std::time::Instant;

use pgwire::messages::response::TransactionStatus;

use super::command::{Command, Statement};
use super::context::OwnTables;
use super::error::{Result, sql_error};
use super::settings::Values;

const MAX_SAVEPOINTS: usize = 1000;

/// What a rollback brings back.
#[derive(Clone)]
pub(super) struct Savepoint {
    /// It is `None` for the start of the transaction.
    name: Option<String>,
    pub(super) made_at: Instant,
    pub(super) settings: Values,
    /// The values that settings had before a SET LOCAL.
    pub(super) before_local: Values,
    /// They are kept just before a view is first created or dropped.
    pub(super) tables: Option<OwnTables>,
}

#[derive(Default)]
pub(super) struct Transaction {
    /// It is empty outside a transaction.
    savepoints: Vec<Savepoint>,
    /// The values that settings get again at COMMIT.
    pub(super) before_local: Values,
    has_failed: bool,
}

impl Transaction {
    pub(super) fn is_open(&self) -> bool {
        !self.savepoints.is_empty()
    }

    pub(super) fn status(&self) -> TransactionStatus {
        match (self.is_open(), self.has_failed) {
            (false, _) => TransactionStatus::Idle,
            (true, false) => TransactionStatus::Transaction,
            (true, true) => TransactionStatus::Error,
        }
    }

    pub(super) fn has_failed(&self) -> bool {
        self.has_failed
    }

    pub(super) fn fail(&mut self) {
        self.has_failed = self.is_open();
    }

    /// After an error, only a statement that ends the transaction, or a part of it, can run.
    pub(super) fn check_takes(&self, statement: Option<&Statement>) -> Result<()> {
        use Command::{Commit, Empty, Rollback, RollbackTo};
        if !self.has_failed
            || matches!(
                statement,
                Some(Statement::Command(
                    Commit | Rollback | RollbackTo(_) | Empty
                ))
            )
        {
            return Ok(());
        }
        Err(sql_error!(
            IN_FAILED_SQL_TRANSACTION,
            "current transaction is aborted, commands ignored until end of transaction block"
        ))
    }

    pub(super) fn check_is_open(&self, statement: &str) -> Result<()> {
        if self.is_open() {
            return Ok(());
        }
        Err(sql_error!(
            NO_ACTIVE_SQL_TRANSACTION,
            "{statement} needs a transaction: write BEGIN first"
        ))
    }

    /// Begins the transaction, or adds a savepoint with a name.
    pub(super) fn save(&mut self, name: Option<String>, settings: &Values) -> Result<()> {
        if self.savepoints.len() > MAX_SAVEPOINTS {
            // ODBC makes one of the same name for each statement, and never needs the hidden ones.
            let hidden = self.savepoints.iter().position(|it| it.name == name);
            let hidden = hidden.ok_or_else(|| {
                sql_error!(
                    PROGRAM_LIMIT_EXCEEDED,
                    "a transaction may have 1,000 savepoints: release some"
                )
            })?;
            self.savepoints.remove(hidden);
        }
        self.savepoints.push(Savepoint {
            name,
            made_at: Instant::now(),
            settings: settings.clone(),
            before_local: self.before_local.clone(),
            tables: None,
        });
        Ok(())
    }

    pub(super) fn keep_tables(&mut self, tables: &OwnTables) {
        for savepoint in &mut self.savepoints {
            savepoint.tables.get_or_insert_with(|| tables.clone());
        }
    }

    /// Drops a savepoint and the later ones, and returns it.
    pub(super) fn release(&mut self, name: &str) -> Result<Savepoint> {
        let at = self
            .savepoints
            .iter()
            .rposition(|it| it.name.as_deref() == Some(name));
        let found = at.and_then(|at| self.savepoints.drain(at..).next());
        found.ok_or_else(|| {
            sql_error!(
                INVALID_SAVEPOINT_SPECIFICATION,
                "there is no savepoint {name}"
            )
        })
    }

    /// Returns what to bring back. The savepoint stays.
    pub(super) fn roll_back_to(&mut self, name: &str) -> Result<Savepoint> {
        let savepoint = self.release(name)?;
        self.savepoints.push(savepoint.clone());
        self.before_local.clone_from(&savepoint.before_local);
        self.has_failed = false;
        Ok(savepoint)
    }

    /// Ends the transaction, and returns its start.
    pub(super) fn end(&mut self) -> Option<Savepoint> {
        std::mem::take(self).savepoints.into_iter().next()
    }
}
