//! Standard error: warnings, progress, cost and errors, kept from running into each other.

use std::fmt::{self, Write as _};
use std::io::Write as _;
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

/// The progress line, while there is one. It draws itself only on a terminal.
#[derive(Clone, Default)]
pub struct Console(Arc<Mutex<Option<ProgressBar>>>);

impl Console {
    /// `COSMOS_LOG` chooses other `tracing` events than our warnings and diagnostics.
    pub fn start() -> Self {
        let console = Self::default();
        let filter = EnvFilter::try_from_env("COSMOS_LOG")
            .unwrap_or_else(|_| EnvFilter::new("datafusion_cosmosdb=info"));
        tracing_subscriber::registry()
            .with(console.clone().with_filter(filter))
            .init();
        console
    }

    fn progress(&self) -> std::sync::MutexGuard<'_, Option<ProgressBar>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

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

    /// Call before writing to the terminal. The line comes back at its next update.
    pub fn hide_progress(&self) {
        if let Some(bar) = self.progress().take() {
            bar.finish_and_clear();
        }
    }

    pub fn print_line(&self, line: fmt::Arguments<'_>) {
        self.hide_progress();
        // Messages quote ids, names and values.
        let line = escape_controls(&line.to_string());
        // With standard error closed, there is nobody to tell.
        let _ = writeln!(std::io::stderr(), "{line}");
    }

    /// `rows` is None for a statement that has no result.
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

    /// What a statement that failed or was cancelled has cost, and changed.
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

    pub fn report(&self, failure: &Failure) {
        match failure {
            Failure::Error(message) => self.print_line(format_args!("error: {message}")),
            Failure::Cancelled => self.print_line(format_args!("cancelled")),
            Failure::OutputClosed => {}
        }
    }
}

/// Nothing for a statement that only patches or deletes.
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
            // A warning's message says all; its fields are for programs.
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
