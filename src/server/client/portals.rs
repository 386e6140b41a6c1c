//! Plans a client's statements, runs them, and reports what they have cost.

use std::rc::Rc;

use datafusion::common::metadata::ScalarAndMetadata;
use pgwire::messages::extendedquery::PortalSuspended;
use pgwire::messages::response::{CommandComplete, EmptyQueryResponse, TransactionStatus};
use tokio::time::Instant;

use super::state::Client;
use crate::server::command::{self, Command, Destination, Statement};
use crate::server::encode::push_data_row;
use crate::server::error::{Result, SqlError, sql_error};
use crate::server::log::StatementLog;
use crate::server::portal::{Portal, Query, Work};
use crate::server::types::Column;
use crate::server::wire::Outbox;

const MAX_PORTALS: usize = 64;
const MAX_VIEWS: usize = 1000;
const MAX_VIEW_BYTES: usize = 8 * 1024 * 1024;

impl Client {
    pub(in crate::server) fn add_portal(&mut self, name: String, portal: Portal) -> Result<()> {
        if !name.is_empty() && self.portals.contains_key(&name) {
            return Err(sql_error!(
                DUPLICATE_CURSOR,
                "the cursor {name} is already open"
            ));
        } else if !name.is_empty() && self.portals.len() >= MAX_PORTALS {
            // JDBC leaves finished ones open until the transaction ends.
            self.portals.retain(|_, it| !matches!(it.work, Work::Done));
            if self.portals.len() >= MAX_PORTALS {
                return Err(sql_error!(
                    PROGRAM_LIMIT_EXCEEDED,
                    "a connection may have {MAX_PORTALS} cursors open: close some"
                ));
            }
        }
        self.portals.insert(name, portal);
        Ok(())
    }

    pub(in crate::server) fn portal(&self, name: &str) -> Result<&Portal> {
        self.portals.get(name).ok_or_else(|| no_portal_error(name))
    }

    /// Waits until a portal has not been read for as long as a statement may run, and frees its memory.
    pub(in crate::server) async fn close_an_idle_portal(&mut self) {
        let Some(oldest) = self.portals.values().map(|it| it.last_used).min() else {
            return std::future::pending().await;
        };
        tokio::time::sleep(
            self.shared
                .limits
                .statement_timeout
                .saturating_sub(oldest.elapsed()),
        )
        .await;
        self.portals.retain(|_, it| it.last_used > oldest);
    }

    pub(super) fn begin_log(&mut self, sql: &str) -> Rc<StatementLog> {
        Rc::clone(
            self.current
                .insert(Rc::new(StatementLog::new(self.label.clone(), sql))),
        )
    }

    /// Plans a statement, and does not run it.
    pub(in crate::server) async fn bind(
        &mut self,
        sql: &str,
        values: &[ScalarAndMetadata],
    ) -> Result<Portal> {
        let (log, statement) = (self.begin_log(sql), command::parse(sql)?);
        self.transaction.check_takes(Some(&statement))?;
        let (columns, work) = match statement {
            Statement::Command(command) => (self.columns_of(&command)?, Work::Command(command)),
            Statement::Sql(sql, destination) => {
                let query = self.planner.plan(&sql, values, &self.settings, &log.meter);
                let query = log.meter.measure(Box::pin(query)).await?;
                let columns = match destination {
                    Destination::Client => query.columns.clone(),
                    _ if query.columns.is_empty() || query.writes_documents => {
                        return Err(sql_error!(
                            FEATURE_NOT_SUPPORTED,
                            "a cursor or a COPY takes only a query"
                        ));
                    }
                    _ => Vec::new(),
                };
                (columns, Work::Query(Box::new(query), destination))
            }
        };
        Ok(Portal {
            columns,
            work,
            log,
            is_held: false,
            last_used: Instant::now(),
        })
    }

    /// Runs a portal, to its end or up to `max_rows`. If that fails or is dropped, the portal is gone.
    pub(in crate::server) async fn execute(
        &mut self,
        name: &str,
        max_rows: Option<usize>,
        out: &mut Outbox,
    ) -> Result<()> {
        let mut portal = self
            .portals
            .remove(name)
            .ok_or_else(|| no_portal_error(name))?;
        self.current = Some(Rc::clone(&portal.log));
        let tag = match std::mem::replace(&mut portal.work, Work::Done) {
            Work::Command(Command::Empty) => return out.push(EmptyQueryResponse::new()),
            Work::Command(command) => {
                self.transaction
                    .check_takes(Some(&Statement::Command(command.clone())))?;
                self.run_command(command, &portal.columns, out).await?
            }
            Work::Done if portal.columns.is_empty() => return Err(no_portal_error(name)),
            Work::Done => "SELECT 0".to_owned(),
            Work::Query(mut query, destination) => {
                self.start(&mut query, out).await?;
                let log = &portal.log;
                match destination {
                    Destination::Client if query.columns.is_empty() => {
                        match (query.verb, query.rows.count(log).await?) {
                            ("INSERT", count) => format!("INSERT 0 {count}"),
                            ("TRUNCATE", _) => "TRUNCATE TABLE".to_owned(),
                            (verb, count) if query.writes_documents => format!("{verb} {count}"),
                            (verb, _) => verb.to_owned(),
                        }
                    }
                    Destination::Client => {
                        let sent = query
                            .rows
                            .send(&portal.columns, max_rows, log, out, push_data_row)
                            .await?;
                        if Some(sent) == max_rows {
                            self.push_warnings(log, out)?;
                            (portal.work, portal.last_used) =
                                (Work::Query(query, destination), Instant::now());
                            self.portals.insert(name.to_owned(), portal);
                            return out.push(PortalSuspended::new());
                        }
                        format!("SELECT {sent}")
                    }
                    Destination::Copy(mut writer) => {
                        writer.start(&mut query.columns, out)?;
                        let sent = query
                            .rows
                            .send(&query.columns, None, log, out, |encoders, row, out| {
                                writer.push_row(encoders, row, out)
                            })
                            .await?;
                        writer.finish(out)?;
                        format!("COPY {sent}")
                    }
                    Destination::Cursor {
                        name,
                        is_binary,
                        is_held,
                    } => {
                        if !is_held {
                            self.transaction.check_is_open("DECLARE CURSOR")?;
                        }
                        let columns = query
                            .columns
                            .iter()
                            .map(|it| Column {
                                is_binary,
                                ..it.clone()
                            })
                            .collect();
                        self.add_portal(
                            name,
                            Portal {
                                columns,
                                work: Work::Query(query, Destination::Client),
                                is_held,
                                ..portal
                            },
                        )?;
                        return out.push(CommandComplete::new("DECLARE CURSOR".to_owned()));
                    }
                }
            }
        };
        self.push_summary(&portal.log, out)?;
        if !name.is_empty() {
            self.portals.insert(name.to_owned(), portal);
        }
        out.push(CommandComplete::new(tag))
    }

    /// Checks that a statement may run now, and makes its changes to the connection undoable.
    async fn start(&mut self, query: &mut Query, out: &mut Outbox) -> Result<()> {
        self.transaction.check_takes(None)?;
        if query.writes_documents && self.transaction.is_open() {
            return Err(sql_error!(
                ACTIVE_SQL_TRANSACTION,
                "a write cannot be rolled back, so it cannot run in a transaction: turn on autocommit"
            ));
        } else if query.writes_documents && self.settings.is_read_only() {
            return Err(sql_error!(
                READ_ONLY_SQL_TRANSACTION,
                "this connection has been set to read only"
            ));
        } else if query.verb.ends_with("VIEW") {
            let tables = self.planner.own_tables().await?;
            let bytes: usize = tables
                .iter()
                .filter_map(|it| it.1.get_table_definition())
                .map(str::len)
                .sum();
            if query.verb == "CREATE VIEW" && (tables.len() >= MAX_VIEWS || bytes > MAX_VIEW_BYTES)
            {
                return Err(sql_error!(
                    PROGRAM_LIMIT_EXCEEDED,
                    "a connection may have 1,000 views, of 8 MB in all: drop some"
                ));
            }
            self.transaction.keep_tables(&tables);
        }
        self.has_written |= query.writes_documents;
        self.assign(&std::mem::take(&mut query.assignments), false, out)
    }

    /// Reads from a cursor. Without `columns`, the rows are dropped.
    pub(super) async fn fetch(
        &mut self,
        name: String,
        count: Option<usize>,
        columns: &[Column],
        out: &mut Outbox,
    ) -> Result<usize> {
        let mut cursor = self
            .portals
            .remove(&name)
            .ok_or_else(|| no_portal_error(&name))?;
        let mut sent = 0;
        if let Work::Query(query, _) = &mut cursor.work {
            self.start(query, out).await?;
            self.current = Some(Rc::clone(&cursor.log));
            let push = |encoders: &[_], row, out: &mut _| {
                if columns.is_empty() {
                    Ok(())
                } else {
                    push_data_row(encoders, row, out)
                }
            };
            sent = query
                .rows
                .send(columns, count, &cursor.log, out, push)
                .await?;
            if Some(sent) == count {
                self.push_warnings(&cursor.log, out)?;
            } else {
                self.push_summary(&cursor.log, out)?;
                cursor.work = Work::Done;
            }
        }
        cursor.last_used = Instant::now();
        self.portals.insert(name, cursor);
        Ok(sent)
    }

    fn push_warnings(&self, log: &StatementLog, out: &mut Outbox) -> Result<()> {
        let warnings = log.meter.take_warnings();
        (warnings.iter().filter(|_| self.settings.wants_warnings()))
            .try_for_each(|it| out.push_warning(it))
    }

    /// Logs a statement that has ended, and sends its warnings, and its cost if it has any.
    fn push_summary(&self, log: &StatementLog, out: &mut Outbox) -> Result<()> {
        log.write();
        self.push_warnings(log, out)?;
        if log.meter.usage().request_charge > 0.0 && self.settings.wants_notices() {
            out.push_notice(&log.summary())?;
        }
        Ok(())
    }

    /// Lets the statement that has just been worked on be logged, unless a portal still has it.
    pub(in crate::server) fn forget_statement(&mut self) {
        self.current = None;
    }

    /// Ends the current statement after an error. A write's error says what it has changed.
    pub(in crate::server) async fn fail(
        &mut self,
        error: &mut SqlError,
        out: &mut Outbox,
    ) -> Result<()> {
        self.transaction.fail();
        self.planner.wait_for_writes().await;
        let Some(log) = self.current.take() else {
            return Ok(());
        };
        log.error.set(Some(error.code));
        let usage = log.meter.usage();
        if usage.documents_written + usage.documents_unconfirmed > 0 {
            error.message += &format!("\nThe statement {}. That is not rolled back", log.summary());
        }
        self.push_summary(&log, out)
    }

    /// Ends a round of messages. Outside a transaction, that closes their portals.
    pub(in crate::server) fn become_ready(&mut self) -> TransactionStatus {
        if !self.transaction.is_open() {
            self.portals.retain(|_, it| it.is_held);
        }
        self.has_written = false;
        self.transaction.status()
    }
}

pub(super) fn no_portal_error(name: &str) -> SqlError {
    sql_error!(
        INVALID_CURSOR_NAME,
        "there is no cursor {name:?}. One ends with its transaction, or if it is not read for as long as a statement may run"
    )
}
