//! Answers one client's messages, of the simple and the extended protocol.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use pgwire::api::Type;
use pgwire::messages::PgWireFrontendMessage as Message;
use pgwire::messages::data::{NoData, ParameterDescription};
use pgwire::messages::extendedquery::{
    Bind, BindComplete, CloseComplete, Parse, ParseComplete, TARGET_TYPE_BYTE_STATEMENT,
};
use pgwire::messages::response::ReadyForQuery;
use pgwire::messages::startup::{BackendKeyData, ParameterStatus, SecretKey};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::allowed::without_comments;
use super::client::{Client, Prepared};
use super::error::{Result, SqlError, sql_error};
use super::handshake::SignedIn;
use super::shared::{Registration, Shared};
use super::types::{is_binary, row_description};
use super::wire::{Inbox, Outbox};
use crate::frontend::split_statements;

/// How long a client has to read why its connection ends.
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) struct Connection {
    inbox: Inbox,
    outbox: Outbox,
    client: Client,
    registration: Registration,
    is_stopping: watch::Receiver<bool>,
    /// Whether the client has sent nothing since it last had all its answers.
    is_idle: bool,
    /// The settings as the client has last been told them.
    reported: Vec<(&'static str, String)>,
}

impl Connection {
    /// Serves a client until it leaves, or the server stops.
    pub(super) async fn run(signed_in: SignedIn, shared: Arc<Shared>) {
        let SignedIn {
            inbox,
            outbox,
            settings,
            registration,
        } = signed_in;
        let mut connection = Self {
            inbox,
            outbox,
            is_stopping: shared.is_stopping.subscribe(),
            client: Client::new(shared, settings, registration.key.0),
            registration,
            is_idle: true,
            reported: Vec::new(),
        };
        if let Err(error) = connection.answer_all().await
            && connection.outbox.push_error(&error.fatal()).is_ok()
        {
            // It may have gone, or stalled.
            let _ = timeout(FAREWELL_TIMEOUT, connection.outbox.flush()).await;
        }
    }

    async fn answer_all(&mut self) -> Result<()> {
        let (process_id, secret) = self.registration.key;
        self.outbox
            .push(BackendKeyData::new(process_id, SecretKey::I32(secret)))?;
        self.send_ready().await?;
        // After an error in the extended protocol, everything up to the next Sync is dropped.
        let mut is_skipping = false;
        loop {
            let message = self.next_message().await?;
            // A request to cancel must not hit a later statement than it was meant for.
            if std::mem::take(&mut self.is_idle) {
                self.registration.cancellations.mark_unchanged();
            }
            match message {
                Message::Terminate(_) => return Ok(()),
                Message::Sync(_) => {
                    is_skipping = false;
                    self.send_ready().await?;
                }
                _ if is_skipping => {}
                Message::Flush(_) => {
                    self.is_idle = true;
                    self.flush().await?;
                }
                Message::Query(query) => {
                    let text = without_comments(&query.query);
                    let statements = split_statements(&text);
                    for sql in statements
                        .iter()
                        .chain(statements.is_empty().then_some(&""))
                    {
                        if !self
                            .answer(async |client, out| run_simple(client, sql, out).await)
                            .await?
                        {
                            break;
                        }
                    }
                    self.send_ready().await?;
                }
                message => {
                    is_skipping = !self
                        .answer(async |client, out| run_extended(client, message, out).await)
                        .await?;
                    if is_skipping {
                        self.flush().await?;
                    }
                }
            }
        }
    }

    async fn next_message(&mut self) -> Result<Message> {
        loop {
            tokio::select! {
                biased;
                error = stopped(&mut self.is_stopping) => return Err(error),
                () = self.client.close_an_idle_portal() => {}
                message = self.inbox.next() => return message,
            }
        }
    }

    /// Does some work, unless it is cancelled or its client goes. Returns whether it has succeeded.
    /// Dropping the work stops its requests.
    async fn answer(
        &mut self,
        work: impl AsyncFnOnce(&mut Client, &mut Outbox) -> Result<()>,
    ) -> Result<bool> {
        let limit = self.client.settings.statement_timeout();
        let work = async {
            work(&mut self.client, &mut self.outbox).await?;
            Ok(self.outbox.flush_if_large().await?)
        };
        let outcome = tokio::select! {
            biased;
            error = stopped(&mut self.is_stopping) => Err(error),
            Ok(()) = self.registration.cancellations.changed() => Err(sql_error!(QUERY_CANCELED, "canceling statement due to user request")),
            () = sleep(limit) => Err(sql_error!(QUERY_CANCELED, "canceling statement due to statement timeout, after {}", humantime::format_duration(limit))),
            outcome = AssertUnwindSafe(work).catch_unwind() => {
                outcome.unwrap_or_else(|_| Err(sql_error!(INTERNAL_ERROR, "the statement has met a bug, and this connection ends").fatal()))
            }
            error = self.inbox.closed() => Err(error),
        };
        let Err(mut error) = outcome else {
            self.client.forget_statement();
            return Ok(true);
        };
        self.client.fail(&mut error, &mut self.outbox).await?;
        if error.is_fatal {
            return Err(error);
        }
        self.outbox.push_error(&error)?;
        Ok(false)
    }

    /// Says that the client may go on, and which of its settings have changed.
    async fn send_ready(&mut self) -> Result<()> {
        let current = self.client.settings.reported();
        for (name, value) in current.iter().filter(|it| !self.reported.contains(it)) {
            self.outbox
                .push(ParameterStatus::new((*name).to_owned(), value.clone()))?;
        }
        self.reported = current;
        self.outbox
            .push(ReadyForQuery::new(self.client.become_ready()))?;
        self.is_idle = true;
        self.flush().await
    }

    async fn flush(&mut self) -> Result<()> {
        tokio::select! {
            biased;
            sent = self.outbox.flush() => Ok(sent?),
            error = stopped(&mut self.is_stopping) => Err(error),
            () = sleep(self.client.shared.limits.statement_timeout) => Err(sql_error!(CONNECTION_FAILURE, "the client reads nothing").fatal()),
        }
    }
}

async fn stopped(is_stopping: &mut watch::Receiver<bool>) -> SqlError {
    // The sender outlives every connection.
    let _ = is_stopping.wait_for(|it| *it).await;
    sql_error!(ADMIN_SHUTDOWN, "the server is stopping").fatal()
}

async fn run_simple(client: &mut Client, sql: &str, out: &mut Outbox) -> Result<()> {
    let portal = client.bind(sql, &[]).await?;
    if !portal.columns.is_empty() {
        out.push(row_description(&portal.columns))?;
    }
    client.portals.insert(String::new(), portal);
    client.execute("", None, out).await
}

async fn run_extended(client: &mut Client, message: Message, out: &mut Outbox) -> Result<()> {
    match message {
        Message::Parse(message) => {
            parse(client, message)?;
            out.push(ParseComplete::new())
        }
        Message::Bind(message) => {
            bind(client, message).await?;
            out.push(BindComplete::new())
        }
        Message::Describe(message) => {
            let name = message.name.unwrap_or_default();
            let columns = if message.target_type == TARGET_TYPE_BYTE_STATEMENT {
                let description = client.describe(&name).await?;
                out.push(ParameterDescription::new(
                    description.parameters.iter().map(Type::oid).collect(),
                ))?;
                description.columns
            } else {
                client.portal(&name)?.columns.clone()
            };
            if columns.is_empty() {
                out.push(NoData::new())
            } else {
                out.push(row_description(&columns))
            }
        }
        Message::Execute(message) => {
            let max_rows = usize::try_from(message.max_rows).ok().filter(|it| *it > 0);
            client
                .execute(&message.name.unwrap_or_default(), max_rows, out)
                .await
        }
        Message::Close(message) => {
            let name = message.name.unwrap_or_default();
            if message.target_type == TARGET_TYPE_BYTE_STATEMENT {
                client.statements.remove(&name);
            } else {
                client.portals.remove(&name);
            }
            out.push(CloseComplete::new())
        }
        // A client may send these after its COPY has been refused.
        Message::CopyData(_) | Message::CopyDone(_) | Message::CopyFail(_) => Ok(()),
        _ => Err(sql_error!(PROTOCOL_VIOLATION, "that message is not expected now").fatal()),
    }
}

fn parse(client: &mut Client, message: Parse) -> Result<()> {
    let (name, text) = (
        message.name.unwrap_or_default(),
        without_comments(&message.query),
    );
    // If this fails, a Bind must not find the one before.
    if name.is_empty() {
        client.statements.remove("");
    }
    let sql = match split_statements(&text)[..] {
        [] => "",
        [sql] => sql,
        _ => {
            return Err(sql_error!(
                SYNTAX_ERROR,
                "a prepared statement cannot hold several statements"
            ));
        }
    };
    client.prepare(name, Prepared::new(sql, &message.type_oids)?)
}

async fn bind(client: &mut Client, message: Bind) -> Result<()> {
    let (statement, name) = (
        message.statement_name.unwrap_or_default(),
        message.portal_name.unwrap_or_default(),
    );
    let values = message.parameters.iter().enumerate();
    let values = values.map(|(at, value)| {
        (
            value.as_deref(),
            is_binary(&message.parameter_format_codes, at),
        )
    });
    let mut portal = client
        .bind_prepared(&statement, &values.collect::<Vec<_>>())
        .await?;
    for (at, column) in portal.columns.iter_mut().enumerate() {
        column.is_binary = is_binary(&message.result_column_format_codes, at);
    }
    client.add_portal(name, portal)
}
