//! Writes warnings, progress, cost and errors to standard error without mixing their lines.

use std::fmt::{self, Write as _};
use std::io::{IsTerminal, Write as _};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use datafusion_cosmosdb::Usage;
use indicatif::{HumanCount, ProgressBar};
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::layer::Context;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{EnvFilter, Layer};

use crate::escape::escape_controls;
use crate::failure::Failure;

/// A shared handle to standard error. It holds the progress line, if one is showing, which is drawn
/// only on a terminal.
#[derive(Clone, Default)]
pub struct Console(Arc<Mutex<Option<ProgressBar>>>);

impl Console {
    /// Creates the console and installs it as the global `tracing` subscriber. It prints the
    /// library's warnings and diagnostics, unless `COSMOS_LOG` gives another filter.
    pub fn start() -> Self {
        let console = Self::default();
        // The notices of a large scan and of an outage are for someone who can cancel.
        let default = if std::io::stderr().is_terminal() {
            "datafusion_cosmosdb=info"
        } else {
            "datafusion_cosmosdb=info,datafusion_cosmosdb::estimate=off,datafusion_cosmosdb::waiting=off"
        };
        let filter =
            EnvFilter::try_from_env("COSMOS_LOG").unwrap_or_else(|_| EnvFilter::new(default));
        tracing_subscriber::registry()
            .with(console.clone().with_filter(filter))
            .init();
        console
    }

    fn progress(&self) -> std::sync::MutexGuard<'_, Option<ProgressBar>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Draws or updates the progress line.
    pub fn show_progress(&self, rows: usize, elapsed: Duration, usage: Usage) {
        let mut text = format!(
            "{} s, {} rows, {} documents read",
            elapsed.as_secs(),
            HumanCount(rows as u64),
            HumanCount(usage.documents_read)
        );
        if usage.documents_written > 0 {
            text += &format!(", {} written", HumanCount(usage.documents_written));
        }
        let mut progress = self.progress();
        let bar = progress.get_or_insert_with(ProgressBar::new_spinner);
        bar.set_message(format!("{text}, {}", format_cost(usage)));
        bar.tick();
    }

    /// Clears the progress line until its next update. Call this before writing to the terminal.
    pub fn hide_progress(&self) {
        if let Some(bar) = self.progress().take() {
            bar.finish_and_clear();
        }
    }

    /// Prints a message, with its control characters escaped.
    pub fn print_line(&self, line: fmt::Arguments<'_>) {
        self.hide_progress();
        // Messages quote stored ids, names and values, which may hold control characters.
        let line = escape_controls(&line.to_string());
        // A failure to write to standard error cannot be reported anywhere.
        let _ = writeln!(std::io::stderr(), "{line}");
    }

    /// Prints the outcome, time and cost of a statement that succeeded. `rows` is `None` if the
    /// statement has no result set.
    pub fn summarize(&self, rows: Option<usize>, elapsed: Duration, usage: Usage) {
        let plural = |count: u64, noun: &str| {
            format!(
                "{} {noun}{}",
                HumanCount(count),
                if count == 1 { "" } else { "s" }
            )
        };
        let outcome = match rows {
            _ if usage.documents_written > 0 => {
                let written = plural(usage.documents_written, "document");
                format!("{written} written{}", format_created_and_replaced(usage))
            }
            Some(rows) => plural(rows as u64, "row"),
            None => "done".to_owned(),
        };
        self.print_line(format_args!(
            "{outcome} in {:.2} s, {}",
            elapsed.as_secs_f64(),
            format_cost(usage)
        ));
    }

    /// Prints the time, cost and writes of a statement that failed or was cancelled.
    pub fn summarize_unfinished(&self, elapsed: Duration, usage: Usage) {
        let written = format!(", at least {} written", HumanCount(usage.documents_written));
        let written = if usage.documents_written > 0 {
            &written
        } else {
            ""
        };
        self.print_line(format_args!(
            "stopped after {:.2} s, {}{written}",
            elapsed.as_secs_f64(),
            format_cost(usage)
        ));
    }

    /// Prints a failure. A closed standard output is not reported.
    pub fn report(&self, failure: &Failure) {
        match failure {
            Failure::Error(message) => self.print_line(format_args!("error: {message}")),
            Failure::Cancelled => self.print_line(format_args!("cancelled")),
            Failure::OutputClosed => {}
        }
    }
}

/// Formats how many documents were created and replaced. The text is empty for a statement that
/// only patches or deletes.
fn format_created_and_replaced(usage: Usage) -> String {
    match (usage.documents_created, usage.documents_replaced) {
        (0, 0) => String::new(),
        (created, replaced) => {
            format!(
                " ({} created, {} replaced)",
                HumanCount(created),
                HumanCount(replaced)
            )
        }
    }
}

/// Formats the request charge, and the time spent throttled if there was any.
fn format_cost(usage: Usage) -> String {
    let throttled = format!(", throttled for {:.1} s", usage.throttled.as_secs_f64());
    format!(
        "{:.1} RU{}",
        usage.request_charge,
        if usage.throttled.is_zero() {
            ""
        } else {
            &throttled
        }
    )
}

impl<S: Subscriber> Layer<S> for Console {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut text = EventText::default();
        event.record(&mut text);
        match *event.metadata().level() {
            // A warning's message is complete without its fields, which are meant for programs.
            Level::WARN => self.print_line(format_args!("warning: {}", text.message)),
            level => self.print_line(format_args!(
                "{}: {}{}",
                level.as_str().to_lowercase(),
                text.message,
                text.fields
            )),
        }
    }
}

/// The message and the other fields of a `tracing` event, as text.
#[derive(Default)]
struct EventText {
    message: String,
    fields: String,
}

impl Visit for EventText {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        // Writing to a string cannot fail.
        let _ = match field.name() {
            "message" => write!(self.message, "{value:?}"),
            name => write!(self.fields, " {name}={value:?}"),
        };
    }
}
