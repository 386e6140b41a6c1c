//! Writes warnings, progress, cost and errors to standard error without mixing their lines.

use std::fmt::{self, Write as _};
use std::io::{IsTerminal, Write as _};
use std::sync::{Arc, Mutex, MutexGuard};

use indicatif::ProgressBar;
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::layer::Context;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{EnvFilter, Layer};

use super::failure::Failure;
use crate::frontend::escape::escape_controls;
use crate::frontend::lock::lock;

/// A shared handle to standard error.
#[derive(Clone, Default)]
pub(crate) struct Console(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    /// The progress line, if one is showing. It is drawn only on a terminal.
    progress: Option<ProgressBar>,
    /// The messages that wait while a pager has the screen.
    held: Option<String>,
}

impl Console {
    /// Creates the console and installs it as the global `tracing` subscriber. It prints the
    /// library's warnings and diagnostics, unless `COSMOS_LOG` gives another filter.
    pub(crate) fn start() -> Self {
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

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.0)
    }

    /// Draws or updates the progress line.
    pub(crate) fn show_progress(&self, text: String) {
        let mut state = self.state();
        if state.held.is_none() {
            let bar = state.progress.get_or_insert_with(ProgressBar::new_spinner);
            bar.set_message(text);
            bar.tick();
        }
    }

    /// Clears the progress line until its next update. Call this before writing to the terminal.
    pub(crate) fn hide_progress(&self) {
        if let Some(bar) = self.state().progress.take() {
            bar.finish_and_clear();
        }
    }

    /// Prints nothing until [`Self::release_messages`].
    pub(crate) fn hold_messages(&self) {
        self.state().held.get_or_insert_default();
    }

    /// Prints the messages that were held.
    pub(crate) fn release_messages(&self) {
        let held = self.state().held.take().unwrap_or_default();
        // A failure to write to standard error cannot be reported anywhere.
        let _ = std::io::stderr().write_all(held.as_bytes());
    }

    /// Prints a message, with its control characters escaped.
    pub(crate) fn print_line(&self, line: impl fmt::Display) {
        self.hide_progress();
        // Messages quote stored ids, names and values, which may hold control characters.
        let line = escape_controls(&line.to_string()) + "\n";
        match &mut self.state().held {
            Some(held) => held.push_str(&line),
            None => drop(std::io::stderr().write_all(line.as_bytes())),
        }
    }

    /// Prints a failure. A closed standard output is not reported.
    pub(crate) fn report(&self, failure: &Failure) {
        match failure {
            Failure::Error(message) => self.print_line(format_args!("error: {message}")),
            Failure::Cancelled | Failure::Terminated => self.print_line("cancelled"),
            Failure::OutputClosed => {}
        }
    }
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
