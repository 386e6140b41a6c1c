//! Runs an UPDATE, a DELETE or a MERGE. Each row is written under the etag that it was read with.
//!
//! The statement runs in rounds. If another writer has changed a document since it was read, the
//! next round reads it again and evaluates the conditions and the values anew. So neither writer's
//! change is lost. `session/dml/modify/` plans the query that produces the rows.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::future::ready;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::error::DataFusionError;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::future::BoxFuture;
use futures::{StreamExt, TryStreamExt};

use super::action_jobs::ActionJobs;
use super::buffer::BufferedRows;
use super::cost_cap::check_ahead;
use super::dispatch::Dispatcher;
use super::failure::{BadRow, Cause};
use super::input::{InputError, JobStream, job_stream, job_stream_ahead};
use super::job::{Job, JobKind};
use super::precheck;
use super::progress::WriteProgress;
use crate::cosmos::{Address, DocumentClient, backoff};
use crate::error::{ErrorKind, Result};
use crate::json::documents::parse;
use crate::options::OnBadRow;
use crate::query::identity;
use crate::query::predicate::Predicate;
use crate::warning::warning;

/// The statement fails if documents still have etag conflicts after this many rounds.
const MAX_ROUNDS: usize = 100;

/// Plans the statement's rows again, for only the documents that a predicate matches.
pub(crate) type Replan = Box<
    dyn Fn(Predicate) -> BoxFuture<'static, Result<Arc<dyn ExecutionPlan>, DataFusionError>>
        + Send
        + Sync,
>;

/// A planned statement, which the sink runs.
pub(super) struct Modification {
    pub(super) jobs: Arc<ActionJobs>,
    pub(super) replan: Replan,
}

impl fmt::Debug for Modification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.jobs.actions.verb.keyword())
    }
}

/// One run of a [`Modification`].
pub(super) struct Rounds<'a> {
    pub(super) modification: &'a Modification,
    pub(super) client: &'a Arc<DocumentClient>,
    pub(super) progress: &'a mut WriteProgress,
    pub(super) memory: &'a MemoryReservation,
    pub(super) metrics: &'a ExecutionPlanMetricsSet,
    pub(super) input_error: &'a InputError,
    pub(super) context: &'a Arc<TaskContext>,
    pub(super) is_bounded: bool,
}

/// The documents that a later round is for: the partition keys that each id has.
type Conflicted = Arc<HashMap<String, HashSet<String>>>;

impl Rounds<'_> {
    /// Writes the input, and then runs further rounds for the documents that had etag conflicts.
    /// Results and failures are recorded in `progress`.
    pub(super) async fn run(mut self, input: SendableRecordBatchStream) {
        if let Err(error) = self.try_run(input).await {
            self.progress.stop(None, error);
        }
    }

    async fn try_run(&mut self, input: SendableRecordBatchStream) -> Result<(), Cause> {
        let mut jobs = self.checked_jobs(input, None).await?;
        if self.is_bounded {
            jobs = check_ahead(self.client, self.progress, self.memory.new_empty(), jobs).await;
        }
        for round in 1.. {
            let dispatcher = Dispatcher::new(self.client, self.progress, self.memory.new_empty());
            let conflicted = dispatcher.await?.run(jobs).await;
            let Some(first) = conflicted.first().filter(|_| !self.progress.has_stopped()) else {
                break;
            };
            if round == MAX_ROUNDS {
                let id = &first.id;
                let reason = format!(
                    "other writers changed document '{id}' {MAX_ROUNDS} times before it could be \
                     written"
                );
                return Err(Cause::new(ErrorKind::PreconditionFailed, reason));
            }
            tokio::time::sleep(backoff(round.min(5) - 1, fastrand::f64())).await;
            let input = self.rows_again(&conflicted).await?;
            let mut keys: HashMap<String, HashSet<String>> = HashMap::new();
            for Address { id, key_json, .. } in conflicted {
                keys.entry(id).or_default().insert(key_json);
            }
            jobs = self.checked_jobs(input, Some(Arc::new(keys))).await?;
        }
        Ok(())
    }

    /// Runs the statement's query again, on at least these documents.
    async fn rows_again(
        &mut self,
        documents: &[Address],
    ) -> Result<SendableRecordBatchStream, Cause> {
        let keys = (documents.iter())
            .map(|address| Ok((address.id.as_str(), parse(address.key_json.as_bytes())?)))
            .collect::<Result<Vec<_>>>()?;
        let only = identity::documents(keys.into_iter(), &self.client.container.key_paths);
        let spending = &self.client.statement.spending;
        let plan = spending.during((self.modification.replan)(only)).await;
        plan.and_then(|plan| execute_stream(plan, Arc::clone(self.context)))
            .map_err(|error| Cause::from_input_error(Arc::new(error)))
    }

    /// Returns the jobs of one round, once they have passed the check that the statement needs.
    async fn checked_jobs(
        &mut self,
        input: SendableRecordBatchStream,
        only: Option<Conflicted>,
    ) -> Result<JobStream, Cause> {
        let actions = &self.modification.jobs.actions;
        if !actions.checks_rows_first() {
            let statement = Arc::clone(&self.modification.jobs);
            return Ok(job_stream(input, self.input_error, move |batch| {
                batch_jobs(&statement, batch, only.clone())
            }));
        }
        let rows =
            BufferedRows::new(input, self.memory.new_empty(), self.metrics, self.context).await;
        let (input_error, memory) = (self.input_error, self.memory.new_empty());
        let rows = Arc::new(rows.map_err(|error| input_error.record(error))?);
        let replay = || rows.replay().map_err(|error| input_error.record(error));
        let summarize = precheck::summarizer(actions.verb);
        let summaries = self.jobs_ahead(replay()?, only.clone(), summarize);
        let findings = precheck::check(summaries, actions.verb, memory).await?;
        let skips_bad_rows = self.client.options.write().on_bad_row == OnBadRow::Continue;
        if let Some(row) = findings.first_bad_row.filter(|_| !skips_bad_rows) {
            self.progress.add_bad_row(row);
            return Ok(futures::stream::empty().boxed());
        }
        let conflicted: usize = only
            .iter()
            .flat_map(|keys| keys.values())
            .map(HashSet::len)
            .sum();
        if actions.inserts() && findings.documents < conflicted {
            warning!(
                "another writer changed {} documents so that no clause of the MERGE applies to \
                 them now. Their source rows were not inserted",
                conflicted - findings.documents
            );
        }
        let (repeated, mut seen) = (findings.repeated, HashSet::new());
        let is_first = move |row: &Result<Job, BadRow>| {
            let document = row
                .as_ref()
                .ok()
                .filter(|_| !repeated.is_empty())
                .map(|job| job.address.document_key());
            ready(document.is_none_or(|key| !repeated.contains(&key) || seen.insert(key)))
        };
        let jobs = self.jobs_ahead(replay()?, only, |job| job);
        Ok(jobs.try_filter(is_first).boxed())
    }

    /// Makes the jobs of rows that have all been read, and passes each through `keep` on the core
    /// that has made it.
    fn jobs_ahead<T: Send + 'static>(
        &self,
        input: SendableRecordBatchStream,
        only: Option<Conflicted>,
        keep: impl Fn(Job) -> T + Clone + Send + 'static,
    ) -> JobStream<T> {
        let statement = Arc::clone(&self.modification.jobs);
        job_stream_ahead(input, self.input_error, move |batch| {
            let (mut job, keep) = (batch_jobs(&statement, batch, only.clone())?, keep.clone());
            Ok(move |row| Some(job(row)?.map(&keep)))
        })
    }
}

/// Returns a function from a row's index to its job. If `only` is given, rows for other documents
/// are left out.
fn batch_jobs(
    statement: &Arc<ActionJobs>,
    batch: &RecordBatch,
    only: Option<Conflicted>,
) -> Result<impl FnMut(usize) -> Option<Result<Job, BadRow>> + use<>> {
    let mut rows = statement.for_batch(batch)?;
    Ok(move |row| {
        let job = rows.job(row).transpose()?;
        match &only {
            Some(only) => in_later_round(job, only),
            None => Some(job),
        }
    })
}

/// Returns a row's job if it is for one of the documents that had conflicts.
///
/// The other source rows of a MERGE look unmatched in a later round, and must not be inserted.
fn in_later_round(job: Result<Job, BadRow>, only: &Conflicted) -> Option<Result<Job, BadRow>> {
    match job {
        Ok(mut job) => {
            // The query has just looked for the document, so reading it again cannot help.
            job.recomputes_on_conflict = !matches!(job.kind, JobKind::Insert { .. });
            let keys = only.get(&job.address.id)?;
            keys.contains(&job.address.key_json).then_some(Ok(job))
        }
        Err(row) => only.contains_key(row.id.as_ref()?).then_some(Err(row)),
    }
}
