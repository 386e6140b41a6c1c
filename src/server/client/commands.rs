//! Runs the statements about transactions, settings and cursors.

use pgwire::api::Type;

use super::portals::no_portal_error;
use super::state::Client;
use crate::server::command::{Assignment, Command};
use crate::server::error::{Result, sql_error};
use crate::server::transaction::Savepoint;
use crate::server::types::Column;
use crate::server::wire::Outbox;

impl Client {
    pub(super) fn columns_of(&self, command: &Command) -> Result<Vec<Column>> {
        let text = |name| Column::new(name, Type::TEXT);
        Ok(match command {
            Command::Show(Some(name)) => vec![text(self.settings.get(name)?.0)],
            Command::Show(None) => vec![text("name"), text("setting")],
            Command::Fetch {
                name,
                sends_rows: true,
                ..
            } => self.portal(name)?.columns.clone(),
            _ => Vec::new(),
        })
    }

    /// Runs a command, and returns its tag.
    pub(super) async fn run_command(
        &mut self,
        command: Command,
        columns: &[Column],
        out: &mut Outbox,
    ) -> Result<String> {
        let tag = match command {
            Command::Begin(modes) => {
                if !self.transaction.is_open() {
                    self.transaction.save(None, &self.settings.values)?;
                }
                self.assign(&modes, true, out)?;
                "BEGIN"
            }
            Command::Commit if !self.transaction.has_failed() => {
                self.settings
                    .values
                    .append(&mut self.transaction.before_local);
                self.transaction.end();
                self.has_written = false;
                self.portals.retain(|_, it| it.is_held);
                "COMMIT"
            }
            Command::Commit | Command::Rollback => {
                if let Some(start) = self.transaction.end() {
                    self.roll_back(start)?;
                }
                self.portals.retain(|_, it| it.is_held);
                // PostgreSQL would take it back, since one batch is one transaction there.
                if self.has_written {
                    return Err(sql_error!(
                        FEATURE_NOT_SUPPORTED,
                        "an earlier write of this batch has taken effect, and cannot be rolled back"
                    ));
                }
                "ROLLBACK"
            }
            Command::Savepoint(name) => {
                self.transaction.check_is_open("SAVEPOINT")?;
                self.transaction.save(Some(name), &self.settings.values)?;
                "SAVEPOINT"
            }
            Command::Release(name) => self.transaction.release(&name).map(|_| "RELEASE")?,
            Command::RollbackTo(name) => {
                let savepoint = self.transaction.roll_back_to(&name)?;
                self.roll_back(savepoint).map(|()| "ROLLBACK")?
            }
            Command::Set {
                assignments,
                is_local,
            } => self.assign(&assignments, is_local, out).map(|()| "SET")?,
            Command::Reset(Some(name)) => {
                self.assign(&[(name, None)], false, out).map(|()| "RESET")?
            }
            Command::Reset(None) => {
                self.settings.reset_all();
                "RESET"
            }
            Command::Show(name) => {
                let rows = match name {
                    Some(name) => vec![vec![self.settings.get(&name)?.1]],
                    None => self
                        .settings
                        .values
                        .iter()
                        .map(|(name, value)| vec![*name, value])
                        .collect(),
                };
                rows.iter().try_for_each(|row| out.push_text_row(row))?;
                "SHOW"
            }
            Command::DiscardAll if self.transaction.is_open() => {
                return Err(sql_error!(
                    ACTIVE_SQL_TRANSACTION,
                    "DISCARD ALL cannot run in a transaction"
                ));
            }
            Command::DiscardAll => {
                self.settings.reset_all();
                self.statements.clear();
                self.portals.clear();
                self.planner.reset();
                "DISCARD ALL"
            }
            Command::Deallocate(Some(name)) => {
                self.prepared(&name)?;
                self.statements.remove(&name);
                "DEALLOCATE"
            }
            Command::Deallocate(None) => {
                self.statements.clear();
                "DEALLOCATE ALL"
            }
            Command::Close(Some(name)) => self
                .portals
                .remove(&name)
                .map(|_| "CLOSE CURSOR")
                .ok_or_else(|| no_portal_error(&name))?,
            Command::Close(None) => {
                self.portals.clear();
                "CLOSE CURSOR ALL"
            }
            Command::Fetch {
                name,
                count,
                sends_rows,
            } => {
                let verb = if sends_rows { "FETCH" } else { "MOVE" };
                return Ok(format!(
                    "{verb} {}",
                    self.fetch(name, count, columns, out).await?
                ));
            }
            Command::Unlisten => "UNLISTEN",
            Command::Empty => "",
        };
        Ok(tag.to_owned())
    }

    pub(super) fn assign(
        &mut self,
        assignments: &[Assignment],
        is_local: bool,
        out: &mut Outbox,
    ) -> Result<()> {
        for (name, value) in assignments {
            let (name, before) = self
                .settings
                .get(name)
                .map(|(name, value)| (name, value.to_owned()))?;
            let warning = if is_local && !self.transaction.is_open() {
                Some("SET LOCAL and SET TRANSACTION do nothing outside a transaction")
            } else {
                self.settings.set(name, value.as_deref())?
            };
            if !is_local {
                self.transaction.before_local.remove(name);
            } else if self.transaction.is_open() {
                self.transaction.before_local.entry(name).or_insert(before);
            }
            if let Some(warning) = warning.filter(|_| self.settings.wants_warnings()) {
                out.push_warning(warning)?;
            }
        }
        Ok(())
    }

    fn roll_back(&mut self, to: Savepoint) -> Result<()> {
        self.settings.values = to.settings;
        self.portals.retain(|_, it| it.log.started < to.made_at);
        to.tables
            .map_or(Ok(()), |tables| self.planner.restore_tables(tables))
    }
}
