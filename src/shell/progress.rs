//! Measures a statement's time and cost, and shows them while it runs and when it ends.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use datafusion::error::DataFusionError;
use tokio::time::{Interval, MissedTickBehavior};

use super::console::Console;
use super::failure::Failure;
use crate::frontend::lock::lock;
use crate::frontend::summary;
use crate::{CosmosSession, Error, ErrorKind, Usage};

/// How long a statement runs before its progress is shown.
const PROGRESS_DELAY: Duration = Duration::from_millis(400);
/// The time between updates of the progress line.
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

/// The time that a statement has run, without the time in which it waited for the user.
#[derive(Clone)]
pub(crate) struct Clock {
    started: Arc<Mutex<Instant>>,
    console: Console,
}

impl Clock {
    pub(crate) fn elapsed(&self) -> Duration {
        lock(&self.started).elapsed()
    }

    /// Prints a question. While `answer` waits for the user, the clock stops and nothing else is
    /// printed.
    pub(crate) fn paused<T>(&self, question: &str, answer: impl FnOnce() -> T) -> T {
        self.console.print_line(question);
        self.console.hold_messages();
        let paused_at = Instant::now();
        let answer = answer();
        *lock(&self.started) += paused_at.elapsed();
        self.console.release_messages();
        answer
    }
}

/// The progress of one statement.
pub(crate) struct Progress {
    session: CosmosSession,
    console: Console,
    pub(crate) clock: Clock,
    /// The session's usage when the statement started.
    usage_before: Usage,
    ticks: Interval,
    /// The rows of the result so far.
    pub(crate) rows: usize,
    /// The cost cap has stopped the statement, so its cost is of interest even if it is nothing.
    is_capped: bool,
}

impl Progress {
    pub(crate) fn start(session: &CosmosSession, console: &Console) -> Self {
        let mut ticks = tokio::time::interval(PROGRESS_INTERVAL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Self {
            session: session.clone(),
            console: console.clone(),
            clock: Clock {
                started: Arc::new(Mutex::new(Instant::now())),
                console: console.clone(),
            },
            usage_before: session.usage(),
            ticks,
            rows: 0,
            is_capped: false,
        }
    }

    pub(crate) fn usage(&self) -> Usage {
        self.session.usage().since(self.usage_before)
    }

    /// Awaits `work`, and meanwhile updates the progress line.
    pub(crate) async fn during<T>(
        &mut self,
        work: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        self.during_with(work, || Ok(())).await?
    }

    /// Like [`Self::during`], and also calls `on_tick` at every update.
    pub(crate) async fn during_with<T>(
        &mut self,
        work: impl Future<Output = T>,
        mut on_tick: impl FnMut() -> Result<(), Failure>,
    ) -> Result<T, Failure> {
        let mut work = std::pin::pin!(work);
        loop {
            tokio::select! {
                biased;
                _ = self.ticks.tick() => on_tick()?,
                done = &mut work => return Ok(done),
            }
            let elapsed = self.clock.elapsed();
            if elapsed > PROGRESS_DELAY {
                (self.console).show_progress(summary::running(self.rows, elapsed, self.usage()));
            }
        }
    }

    /// Prints the closing line of a statement that has succeeded.
    pub(crate) fn finish(&self, outcome: &str) {
        let line = summary::finished(outcome, self.clock.elapsed(), self.usage());
        self.console.print_line(line);
    }

    /// Takes note of the error that ends the statement.
    pub(crate) fn note_error(&mut self, error: &DataFusionError) {
        self.is_capped = Error::find(error).map(Error::kind) == Some(ErrorKind::CostCap);
    }

    /// Prints the closing line of a statement that has not succeeded, if it has cost anything.
    pub(crate) fn stop(&self) {
        let usage = self.usage();
        if usage.requests > 0 || self.is_capped {
            (self.console).print_line(summary::stopped(self.clock.elapsed(), usage));
        }
    }
}
