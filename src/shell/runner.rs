//! Runs statements: prints the rows of each as they arrive, then its cost.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::ParamValues;
use datafusion::error::{DataFusionError, Result as DataFusionResult};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::execute_stream;
use futures::TryStreamExt;

use super::arguments::Arguments;
use super::console::Console;
use super::failure::Failure;
use super::first_rows::{FirstRows, not_shown};
use super::output::{Destination, Fit, Format, Omitted, Printer, Style};
use super::preview::Preview;
use super::progress::Progress;
use super::signals::until_interrupt;
use super::stats::StatsFile;
use crate::frontend::context::{open_session, worker_token};
use crate::frontend::names::Names;
use crate::frontend::statements::{self, Statement};
use crate::frontend::summary::counted;
use crate::frontend::{Accounts, check_scripts, is_endless, mistake, params_for};
use crate::{CosmosSession, PlannedStatement};

/// The rows of a result that the prompt shows, until `\rows` changes that.
const DEFAULT_MAX_ROWS: usize = 40;

/// A session, and the settings for printing its results.
pub(crate) struct Shell<'a> {
    pub(crate) session: CosmosSession,
    pub(crate) names: Names,
    pub(crate) is_read_only: bool,
    pub(crate) format: Format,
    /// Whether each row is shown as indented JSON, whatever the format.
    pub(crate) shows_documents: bool,
    /// The most rows of a result that may be cut.
    pub(crate) max_rows: Option<usize>,
    pub(crate) destination: Destination,
    pub(crate) params: Option<ParamValues>,
    stats: Option<StatsFile>,
    pub(crate) console: &'a Console,
}

/// A statement that has been planned, and has not run.
pub(crate) struct Planned<'a> {
    pub(crate) statement: Statement<'a>,
    pub(crate) plan: PlannedStatement,
    pub(crate) progress: Progress,
    /// It is set if the user answers no to the statement's question.
    pub(crate) is_declined: Arc<AtomicBool>,
}

/// How much of a result is shown on a terminal.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Extent {
    Whole,
    /// The first rows of a query, cut to the terminal's width.
    FirstRows,
}

/// The whole result of a query.
pub(crate) struct Rows {
    pub(crate) schema: SchemaRef,
    pub(crate) batches: Vec<RecordBatch>,
}

/// A statement that is running.
struct Running {
    batches: SendableRecordBatchStream,
    first_rows: Option<FirstRows>,
    preview: Option<Preview>,
    /// Whether it moves a change feed's checkpoint once its last batch has been read.
    commits_checkpoint: bool,
    changes_documents: bool,
}

impl<'a> Shell<'a> {
    /// Creates the session, which sends no request.
    pub(crate) fn new(
        arguments: &Arguments,
        accounts: &Accounts,
        console: &'a Console,
    ) -> Result<Self, Failure> {
        let session = open_session(
            accounts,
            arguments.memory_limit.as_deref(),
            arguments.read_only,
        )?;
        if arguments.workers.len() == 1 {
            tracing::warn!("--workers names only one, so the scans run here: name two or more");
        }
        if !arguments.workers.is_empty() {
            let tls = super::tls::trusting(arguments.tls_ca.as_deref())?;
            session.use_workers_with_tls(&arguments.workers, worker_token().as_deref(), &tls)?;
        }
        Ok(Self {
            names: Names::new(&session),
            session,
            is_read_only: arguments.read_only,
            format: arguments.format,
            shows_documents: false,
            max_rows: Some(DEFAULT_MAX_ROWS),
            destination: Destination::default(),
            params: arguments.params()?,
            stats: (arguments.stats.as_deref().map(StatsFile::open)).transpose()?,
            console,
        })
    }

    /// Fails if a statement of these scripts cannot be parsed, or lacks a parameter.
    pub(crate) async fn check_scripts(&self, scripts: &[&str]) -> Result<(), Failure> {
        Ok(check_scripts(scripts, self.params.as_ref(), &self.session).await?)
    }

    /// Runs the statements of a script until one fails. It asks nothing, and cuts no result.
    pub(crate) async fn run_script(&mut self, text: &str) -> Result<(), Failure> {
        for statement in statements::of_script(text) {
            let planned = self.plan(statement).await?;
            self.run(planned, Extent::Whole).await?;
        }
        Ok(())
    }

    /// Plans a statement, which changes nothing. Ctrl-C cancels it.
    pub(crate) async fn plan<'s>(&self, statement: Statement<'s>) -> Result<Planned<'s>, Failure> {
        let mut progress = Progress::start(&self.session, self.console);
        let planning = async {
            let plan = match params_for(statement.sql, self.params.as_ref()) {
                Some(params) => self.session.plan_with_params(statement.sql, &params).await,
                None => self.session.plan(statement.sql).await,
            };
            let plan = self.explained(plan, statement).await?;
            self.names
                .learn_from_plan(plan.logical_plan(), statement.sql);
            Ok(plan)
        };
        let plan = until_interrupt(progress.during(planning)).await;
        let plan = match plan {
            Ok(plan) => plan,
            Err(failure) => return self.end(statement, None, &progress, Err(failure)),
        };
        Ok(Planned {
            statement,
            plan,
            progress,
            is_declined: Arc::default(),
        })
    }

    /// Runs a statement, and prints its result and its closing line. Ctrl-C cancels it. Returns the
    /// whole result, if it was cut and kept.
    pub(crate) async fn run(
        &mut self,
        planned: Planned<'_>,
        extent: Extent,
    ) -> Result<Option<Rows>, Failure> {
        let Planned {
            statement,
            plan,
            mut progress,
            is_declined,
        } = planned;
        let verb = plan.verb();
        let mut outcome = until_interrupt(async {
            let starting = async {
                let running = self.start(plan, extent).await;
                self.explained(running, statement).await
            };
            let running = progress.during(starting).await?;
            if running.commits_checkpoint && self.destination.is_pager() {
                return Err(
                    "this query moves a checkpoint, so it is never cut or paged: run it \
                            again for further changes"
                        .into(),
                );
            }
            self.print_stream(running, &mut progress).await
        })
        .await;
        if outcome.is_err() {
            self.session.wait_for_writes().await;
        }
        if is_declined.load(Ordering::Relaxed) {
            outcome = Err(Failure::Cancelled);
        }
        self.end(statement, Some(verb), &progress, outcome)
    }

    /// Records a statement that has ended, and prints its closing line if it has failed.
    fn end<T>(
        &self,
        statement: Statement<'_>,
        verb: Option<&str>,
        progress: &Progress,
        outcome: Result<T, Failure>,
    ) -> Result<T, Failure> {
        if outcome.is_err() {
            progress.stop();
        }
        let failure = outcome.as_ref().err();
        let recorded =
            (self.stats.as_ref()).map_or(Ok(()), |it| it.add(statement, verb, progress, failure));
        outcome.and_then(|value| recorded.map(|()| value))
    }

    /// Prints a whole result that is already in memory.
    pub(crate) fn print(&mut self, rows: &Rows) -> Result<(), Failure> {
        let mut printer = self.printer(Arc::clone(&rows.schema), Fit::Wrap);
        for batch in &rows.batches {
            printer.print(batch)?;
        }
        printer.finish().map(drop)
    }

    /// Adds the place and a suggestion to an error in a statement.
    async fn explained<T>(
        &self,
        result: Result<T, DataFusionError>,
        statement: Statement<'_>,
    ) -> Result<T, Failure> {
        match result {
            Ok(value) => Ok(value),
            Err(error) => Err(
                mistake::explain(&error, statement, &self.session, &self.names)
                    .await
                    .into(),
            ),
        }
    }

    /// Runs a statement up to the point where its rows can be read.
    async fn start(&self, plan: PlannedStatement, extent: Extent) -> DataFusionResult<Running> {
        let (verb, effects) = (plan.verb(), plan.effects().clone());
        let has_run = effects.changes_definitions || plan.schema().fields().is_empty();
        let mut rows = self.session.execute(plan).await?;
        let mut first_rows = None;
        let is_table = self.format == Format::Table && !self.shows_documents;
        let is_on_screen = self.destination.width().is_some();
        if extent == Extent::FirstRows && is_on_screen && (is_table || self.shows_documents) {
            if verb == "SELECT" {
                let (planned, query) = FirstRows::plan(rows, self.max_rows)?;
                (first_rows, rows) = (Some(planned), query);
            } else if verb == "PREVIEW" {
                first_rows = Some(FirstRows::of_whole_result(self.max_rows));
            }
        }
        let context = Arc::new(rows.task_ctx());
        let plan = rows.create_physical_plan().await?;
        // These changes cannot be read again, so all of them are shown.
        let is_read_once = effects.moves_checkpoint || is_endless(&plan);
        Ok(Running {
            batches: execute_stream(plan, context)?,
            first_rows: first_rows.filter(|_| !is_read_once),
            preview: (verb == "PREVIEW").then(|| Preview::new(is_table && is_on_screen)),
            // A statement that makes a table has run by now.
            commits_checkpoint: effects.moves_checkpoint && !has_run,
            changes_documents: effects.writes_documents && !has_run,
        })
    }

    /// Prints each batch as it arrives, and then the closing line.
    async fn print_stream(
        &mut self,
        running: Running,
        progress: &mut Progress,
    ) -> Result<Option<Rows>, Failure> {
        let Running {
            mut batches,
            mut first_rows,
            mut preview,
            ..
        } = running;
        let (mut schema, console) = (batches.schema(), self.console);
        if let Some(preview) = &preview {
            schema = preview.schema(&schema);
        }
        let has_result = !schema.fields().is_empty();
        let fit = if first_rows.is_some() && preview.is_none() {
            Fit::Cut
        } else {
            Fit::Wrap
        };
        // If the statement is cancelled, dropping the printer prints its buffered rows.
        let mut printer = self.printer(Arc::clone(&schema), fit);
        while !first_rows.as_ref().is_some_and(FirstRows::has_stopped)
            && let Some(mut batch) = progress
                .during_with(batches.try_next(), || printer.flush_if_overdue())
                .await?
                .inspect_err(|error| progress.note_error(error))?
        {
            if has_result {
                progress.rows += batch.num_rows();
                if let Some(preview) = &mut preview {
                    batch = preview.take(batch)?;
                }
                if let Some(first_rows) = &mut first_rows {
                    batch = first_rows.take(&batch);
                }
                printer.print(&batch)?;
                // Asking for the next batch may move the checkpoint past this one.
                if running.commits_checkpoint {
                    printer.flush()?;
                    // A Ctrl-C that came while the output was stalled must be seen first.
                    tokio::task::yield_now().await;
                }
            }
        }
        drop(batches);
        if !has_result {
            progress.finish("done");
            return Ok(None);
        }
        let omitted = printer.finish()?;
        let outcome = match (preview, &first_rows) {
            (Some(preview), _) => preview.outcome(progress.usage().estimated_write_charge),
            (_, Some(cut)) if cut.has_stopped() => {
                format!("first {}", counted(cut.shown_rows() as u64, "row"))
            }
            _ if running.changes_documents => "no documents changed".to_owned(),
            _ => counted(progress.rows as u64, "row"),
        };
        let batches =
            first_rows.and_then(|cut| finish_cut_result(cut, &omitted, progress, console));
        progress.finish(&outcome);
        Ok(batches.map(|batches| Rows { schema, batches }))
    }

    /// Returns a printer for the current settings. A table on a terminal is made to `fit`.
    fn printer(&mut self, schema: SchemaRef, fit: fn(usize) -> Fit) -> Printer<'_> {
        let style = match (self.format, self.destination.width()) {
            _ if self.shows_documents => Style::Documents,
            (Format::Table, Some(width)) => Style::Fitted(fit(width)),
            (format, _) => Style::Format(format),
        };
        Printer::new(style, schema, &mut self.destination, self.console)
    }
}

/// Says what a cut result has left out. Returns the whole result, if it was kept.
fn finish_cut_result(
    first_rows: FirstRows,
    omitted: &Omitted,
    progress: &Progress,
    console: &Console,
) -> Option<Vec<RecordBatch>> {
    let (shown, has_stopped) = (first_rows.shown_rows(), first_rows.has_stopped());
    let batches = first_rows.into_rows();
    let hidden_rows = (!has_stopped).then_some(progress.rows - shown);
    if let Some(note) = not_shown(hidden_rows, omitted, batches.is_some()) {
        console.print_line(note);
    }
    batches
}
