//! One run of a write: it makes the jobs of the rows, checks them if need be, and has them sent.

use std::collections::HashSet;
use std::future::ready;
use std::sync::Arc;

use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use futures::{StreamExt, TryStreamExt, stream};

use super::bad_rows::with_origins;
use super::buffer::{BufferedRows, Recording};
use super::confirmation::Confirmation;
use super::cost_cap::check_ahead;
use super::dispatch::Dispatcher;
use super::dry_run::{DryRun, Purpose};
use super::failure::{BadRow, Cause};
use super::input::{InputError, JobStream, MakeJobs, job_stream, job_stream_ahead};
use super::job::Job;
use super::max_documents::{COUNTED_PAST_LIMIT, limit_error};
use super::precheck::{self, Findings, Repeats, Summary};
use super::progress::WriteProgress;
use crate::cosmos::{Address, DocumentClient};
use crate::error::invalid;

/// What a write needs while it runs. Results and failures are recorded in `progress`.
pub(super) struct Run<'a> {
    pub(super) client: &'a Arc<DocumentClient>,
    pub(super) progress: &'a mut WriteProgress,
    pub(super) memory: &'a MemoryReservation,
    pub(super) metrics: &'a ExecutionPlanMetricsSet,
    pub(super) input_error: &'a InputError,
    pub(super) context: &'a Arc<TaskContext>,
    /// Whether the input ends.
    pub(super) is_bounded: bool,
    /// Whether each job changes its document, whatever is stored.
    pub(super) is_count_exact: bool,
    /// The limit on the documents that change, and who is asked first. Both are taken away once the
    /// jobs have passed them.
    pub(super) max_documents: Option<usize>,
    pub(super) confirmation: Option<Arc<Confirmation>>,
}

/// Jobs that have been checked, and can be made again.
pub(super) struct CheckedJobs {
    pub(super) findings: Findings,
    pub(super) replay: Replay,
}

/// Makes the same jobs each time that it is called.
pub(super) type Replay = Box<dyn Fn() -> Result<JobStream, Cause> + Send + Sync>;

impl Run<'_> {
    /// Whether the documents must be counted before one is written.
    pub(super) fn counts_first(&self) -> bool {
        self.max_documents.is_some() || self.confirmation.is_some()
    }

    /// Whether jobs that may repeat a document must all be checked before one runs. A dry run has to
    /// know those documents.
    pub(super) fn checks_first(&self) -> bool {
        self.counts_first() || self.progress.dry_run.is_some()
    }

    /// Returns the jobs of the rows as they arrive, or with `reads_all_first`, once all have.
    pub(super) async fn unchecked_jobs(
        &mut self,
        mut input: SendableRecordBatchStream,
        make_jobs: MakeJobs,
        reads_all_first: bool,
    ) -> Result<JobStream, Cause> {
        if reads_all_first {
            let rows =
                BufferedRows::new(input, self.memory.new_empty(), self.metrics, self.context);
            input = (rows.await.and_then(BufferedRows::into_stream))
                .map_err(|error| self.input_error.record(error))?;
        }
        Ok(job_stream(input, self.input_error, with_origins(make_jobs)))
    }

    /// Reads all the rows, and goes through their jobs without running them.
    pub(super) async fn check(
        &mut self,
        input: SendableRecordBatchStream,
        make_jobs: MakeJobs,
        repeats: Repeats,
    ) -> Result<CheckedJobs, Cause> {
        let (input_error, make_jobs) = (self.input_error.clone(), with_origins(make_jobs));
        let (recording, input) =
            Recording::start(input, self.memory.new_empty(), self.metrics, self.context);
        let summarize = precheck::summarizer(repeats);
        let summaries = job_stream_ahead(input, &input_error, Arc::clone(&make_jobs), summarize);
        let findings = self.findings(summaries, repeats).await?;
        let rows = recording.finish();
        let rows = Arc::new(rows.map_err(|error| input_error.record(error))?);
        let dropped = match repeats {
            Repeats::MustAgree(_) => findings.repeated.clone(),
            _ => HashSet::new(),
        };
        let replay = move || {
            let rows = rows.replay().map_err(|error| input_error.record(error))?;
            let jobs = job_stream_ahead(rows, &input_error, Arc::clone(&make_jobs), |job| job);
            Ok(without_repeats(jobs, dropped.clone()))
        };
        Ok(CheckedJobs {
            findings,
            replay: Box::new(replay),
        })
    }

    /// Like [`Self::check`], for jobs that need no buffer to be made again.
    pub(super) async fn check_jobs(&mut self, replay: Replay) -> Result<CheckedJobs, Cause> {
        let summarize = precheck::summarizer(Repeats::Allowed);
        let summaries = replay()?.map_ok(move |row| row.map(&summarize));
        let findings = self.findings(summaries.boxed(), Repeats::Allowed).await?;
        Ok(CheckedJobs { findings, replay })
    }

    async fn findings(
        &self,
        jobs: JobStream<Summary>,
        repeats: Repeats,
    ) -> Result<Findings, Cause> {
        let limit = self.max_documents.filter(|_| self.is_count_exact);
        let enough = limit.map_or(usize::MAX, |max| max.saturating_add(COUNTED_PAST_LIMIT));
        let findings = precheck::check(jobs, repeats, enough, self.memory.new_empty()).await?;
        Ok(Findings {
            is_exact: self.is_count_exact,
            ..findings
        })
    }

    /// Returns the checked jobs if they may be sent, or only the bad row at which they would fail.
    pub(super) async fn jobs_to_send(
        &mut self,
        mut checked: CheckedJobs,
    ) -> Result<JobStream, Cause> {
        if let Some(row) = checked.findings.first_bad_row.take()
            && !self.progress.skips_bad_rows
        {
            return Ok(stream::iter([Ok(Err(row))]).boxed());
        }
        if let Some(max) = self.max_documents.take() {
            checked = self.within_limit(checked, max).await?;
        }
        if let Some(confirmation) = self.confirmation.take()
            && !self.progress.has_stopped()
        {
            confirmation.ask(&checked.findings, self.client).await?;
        }
        if let Some(dry_run) = &mut self.progress.dry_run {
            dry_run.repeated = checked.findings.repeated;
        }
        (checked.replay)()
    }

    /// Fails if the jobs would change too many documents.
    ///
    /// If that depends on the stored documents, a dry run reads them. Only the jobs of the documents
    /// that it would change are then kept, so the limit holds whatever other writers do meanwhile.
    async fn within_limit(
        &mut self,
        checked: CheckedJobs,
        max: usize,
    ) -> Result<CheckedJobs, Cause> {
        let CheckedJobs {
            mut findings,
            replay,
        } = checked;
        if findings.documents <= max {
            return Ok(CheckedJobs { findings, replay });
        }
        if findings.is_exact {
            let is_counted = findings.documents < max.saturating_add(COUNTED_PAST_LIMIT);
            return Err(limit_error(is_counted.then_some(findings.documents), max).into());
        }
        let repeated = findings.repeated.clone();
        let writes = self
            .dry_run(replay()?, repeated, Purpose::Count { max })
            .await?;
        (findings.documents, findings.deleted) = (writes.changed.len(), writes.deleted);
        (findings.inserted, findings.is_exact) = (writes.inserted, true);
        // The dry run has reported the bad rows.
        let changed = Arc::new(writes.changed);
        let replay = move || Ok(only_for_documents(replay()?, Arc::clone(&changed)));
        Ok(CheckedJobs {
            findings,
            replay: Box::new(replay),
        })
    }

    /// Runs jobs as far as their writes. `repeated` has the documents with several jobs.
    pub(super) async fn dry_run(
        &mut self,
        jobs: JobStream,
        repeated: HashSet<String>,
        purpose: Purpose,
    ) -> Result<DryRun, Cause> {
        let mut dry_run = DryRun::new(purpose, &self.client.container);
        dry_run.repeated = repeated;
        self.progress.dry_run = Some(dry_run);
        let outcome = self.dispatch(jobs).await;
        let dry_run = self.progress.dry_run.take();
        outcome?;
        Ok(dry_run.ok_or_else(|| invalid!("the dry run has been lost"))?)
    }

    /// Stops the write before its first request if its jobs are known to pass the cost cap.
    pub(super) async fn priced(&mut self, jobs: JobStream) -> JobStream {
        if !self.is_bounded || self.progress.dry_run.is_some() {
            return jobs;
        }
        check_ahead(self.client, self.progress, self.memory.new_empty(), jobs).await
    }

    /// Runs the jobs, and returns the documents that had etag conflicts.
    pub(super) async fn dispatch(&mut self, jobs: JobStream) -> Result<Vec<Address>, Cause> {
        let dispatcher = Dispatcher::new(self.client, self.progress, self.memory.new_empty());
        Ok(dispatcher.await?.run(jobs).await)
    }
}

/// Keeps only the jobs of these documents, and no bad rows.
pub(super) fn only_for_documents(jobs: JobStream, keys: Arc<HashSet<String>>) -> JobStream {
    let is_kept = move |row: &Result<Job, BadRow>| {
        ready((row.as_ref()).is_ok_and(|job| keys.contains(&job.address.document_key())))
    };
    jobs.try_filter(is_kept).boxed()
}

/// Keeps only the first job of each of these documents.
fn without_repeats(jobs: JobStream, repeated: HashSet<String>) -> JobStream {
    if repeated.is_empty() {
        return jobs;
    }
    let mut seen = HashSet::new();
    let is_first = move |row: &Result<Job, BadRow>| {
        let document = row.as_ref().ok().map(|job| job.address.document_key());
        ready(document.is_none_or(|key| !repeated.contains(&key) || seen.insert(key)))
    };
    jobs.try_filter(is_first).boxed()
}
