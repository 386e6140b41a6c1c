//! Counts what one statement spends, and logs it, however it ends.

use std::cell::Cell;
use std::time::Instant;

use super::error::code::Code;
use crate::frontend::summary::{counted, finished, stopped};
use crate::frontend::tokens::{Kind, tokens};
use crate::{CosmosOptions, UsageMeter};

const MAX_LOGGED_CHARACTERS: usize = 500;

pub(super) struct StatementLog {
    /// The user and the connection.
    client: String,
    text: String,
    pub(super) started: Instant,
    pub(super) meter: UsageMeter,
    pub(super) rows: Cell<u64>,
    pub(super) error: Cell<Option<Code>>,
    /// Whether it has only been described. It is then logged only if that has cost anything.
    pub(super) is_description: Cell<bool>,
    is_written: Cell<bool>,
}

impl StatementLog {
    pub(super) fn new(client: String, sql: &str) -> Self {
        Self {
            client,
            text: without_values(sql),
            started: Instant::now(),
            meter: UsageMeter::new(),
            rows: Cell::default(),
            error: Cell::default(),
            is_description: Cell::default(),
            is_written: Cell::default(),
        }
    }

    /// Says what the statement has done and cost so far.
    pub(super) fn summary(&self) -> String {
        let (elapsed, usage) = (self.started.elapsed(), self.meter.usage());
        match self.error.get() {
            Some(_) => stopped(elapsed, usage),
            None if self.is_description.get() => finished("described", elapsed, usage),
            None => finished(&counted(self.rows.get(), "row"), elapsed, usage),
        }
    }

    /// Writes the line, once.
    pub(super) fn write(&self) {
        if self.is_written.replace(true) {
            return;
        }
        let error = self.error.get().map(|code| format!("error {code}, "));
        if error.is_some() || !self.is_description.get() || self.meter.usage().requests > 0 {
            let (time, error) = (
                chrono::Utc::now().format("%Y-%m-%dT%H:%M:%SZ"),
                error.unwrap_or_default(),
            );
            tracing::info!(
                "{time} {}: {error}{}: {}",
                self.client,
                self.summary(),
                self.text
            );
        }
    }
}

impl Drop for StatementLog {
    fn drop(&mut self) {
        self.write();
    }
}

/// Returns the start of a statement on one line, without its literals and comments.
fn without_values(sql: &str) -> String {
    // A key may also stand in double quotes, or in none.
    let count = if CosmosOptions::mentions_secret(sql) || sql.to_lowercase().contains("password") {
        1
    } else {
        MAX_LOGGED_CHARACTERS
    };
    let mut text = String::new();
    for token in tokens(sql).take(count) {
        match token.kind {
            Kind::Space | Kind::Comment if text.ends_with(' ') => {}
            Kind::Space | Kind::Comment => text.push(' '),
            Kind::Text => text.push('?'),
            Kind::Number if !text.ends_with('$') => text.push('?'),
            _ => text.extend(
                token
                    .text
                    .chars()
                    .take(MAX_LOGGED_CHARACTERS)
                    .filter(|it| !it.is_control()),
            ),
        }
    }
    text.chars().take(MAX_LOGGED_CHARACTERS).collect()
}
