//! Counts the results of a statement's rows, and decides which failures are retried.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;

use super::column_check::ColumnCheck;
use super::dry_run::DryRun;
use super::failure::{BadRow, Cause, document_name};
use super::job::{Job, JobKind};
use super::transitions::JobStatus;
use super::undo::log::UndoLog;
use crate::cosmos::{
    Address, Counter, Decision, DocumentClient, Limit, OperationType, Outcome, RetryPolicy, Status,
    code,
};
use crate::error::{Error, ErrorKind, Result, counted, excerpt};
use crate::options::OnBadRow;
use crate::plan::rejects::{Origin, RejectedRow, Rejects};
use crate::warning::{Warnings, warning};

/// A count of documents, with the first few as examples for a message.
#[derive(Debug, Default)]
pub(super) struct CountedDocuments {
    pub(super) count: u64,
    examples: Vec<Address>,
}

impl CountedDocuments {
    fn add(&mut self, job: &Job) {
        const MAX_EXAMPLES: usize = 3;
        self.count += 1;
        if self.examples.len() < MAX_EXAMPLES {
            self.examples.push(job.address.clone());
        }
    }
}

impl fmt::Display for CountedDocuments {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = self
            .examples
            .iter()
            .map(document_name)
            .collect::<Vec<_>>()
            .join(", ");
        match self.count {
            1 => write!(f, "document {names}"),
            count => write!(f, "{count} documents, such as {names}"),
        }
    }
}

/// The results of one write so far. They are also added to the statement's metrics.
pub(super) struct WriteProgress {
    client: Arc<DocumentClient>,
    /// The number of documents that were written or deleted.
    pub(super) written: u64,
    pub(super) created: u64,
    /// The writes that replaced a stored document.
    pub(super) replaced: CountedDocuments,
    /// The documents whose response was lost, and for which nothing is left to do.
    unconfirmed: CountedDocuments,
    /// The documents whose response was lost, and which the user must check.
    unknown: CountedDocuments,
    pub(super) rejects: Arc<Rejects>,
    /// Once the write has ended, the number of bad rows, and the file that they are saved in.
    bad_rows: u64,
    rejects_file: Option<String>,
    /// Whether a bad row is left out with a warning instead of ending the statement.
    pub(super) skips_bad_rows: bool,
    retry_policy: RetryPolicy,
    /// The first failure that ends the statement, with the id of its document if it has one.
    failure: Option<(Option<String>, Cause)>,
    column_check: ColumnCheck,
    /// Why the write was stopped before it had spent its cost cap.
    cap_refusal: Option<String>,
    /// The writes that have been sent and not answered.
    unanswered: usize,
    /// If it is set, it takes the writes in place of the service.
    pub(super) dry_run: Option<DryRun>,
    /// If it is set, each write is saved in it before it is sent.
    pub(super) undo_log: Option<UndoLog>,
    /// The documents that an undo has left alone, with their names for a message.
    pub(super) changed_since: IndexMap<String, String>,
}

impl WriteProgress {
    pub(super) fn new(
        client: &Arc<DocumentClient>,
        column_check: ColumnCheck,
        rejects: Arc<Rejects>,
    ) -> Self {
        let options = &client.options;
        Self {
            client: Arc::clone(client),
            written: 0,
            created: 0,
            replaced: CountedDocuments::default(),
            unconfirmed: CountedDocuments::default(),
            unknown: CountedDocuments::default(),
            rejects,
            bad_rows: 0,
            rejects_file: None,
            skips_bad_rows: options.write().on_bad_row == OnBadRow::Continue,
            retry_policy: RetryPolicy {
                max_retries: options.write().retries,
                ..client.retry_policy()
            },
            failure: None,
            column_check,
            cap_refusal: None,
            unanswered: 0,
            dry_run: None,
            undo_log: None,
            changed_since: IndexMap::new(),
        }
    }

    /// Compares what a job stores with the inferred columns.
    pub(super) fn check_columns(&mut self, job: &Job) {
        if self.dry_run.is_none() {
            self.column_check.add(job);
        }
    }

    /// Takes note of the jobs of a request that is about to be sent.
    pub(super) fn start_request(&mut self, jobs: &[Job]) {
        self.unanswered += jobs.iter().filter(|job| job.is_at_write()).count();
    }

    /// Takes note that the request with these jobs has ended.
    pub(super) fn end_request(&mut self, jobs: &[Job]) {
        self.unanswered -= jobs.iter().filter(|job| job.is_at_write()).count();
    }

    /// Gives up a job that is unfinished when the write stops.
    pub(super) fn abandon(&mut self, job: &Job) {
        self.abandon_in_flight(job);
        self.add_not_applied(job);
    }

    /// Gives up a job whose request has no reply that can be used, so that its undo record stays.
    pub(super) fn abandon_in_flight(&mut self, job: &Job) {
        if job.may_be_applied {
            self.client.meter.add(Counter::Unconfirmed, 1);
        }
    }

    /// Tells the undo log that a job's current step has not succeeded.
    pub(super) fn add_not_applied(&mut self, job: &Job) {
        if let Some(log) = &mut self.undo_log {
            log.add_not_applied(job);
        }
    }

    /// Keeps track of the documents that an undo leaves alone. One that several rows have written
    /// does not count if it turns out to be in any of their states.
    pub(super) fn note_restore(&mut self, job: &Job, job_status: &JobStatus) {
        let address = &job.address;
        match job_status {
            JobStatus::ChangedSince => {
                (self.changed_since).insert(address.document_key(), document_name(address));
            }
            _ if self.changed_since.is_empty() => {}
            _ => drop(self.changed_since.swap_remove(&address.document_key())),
        }
    }

    pub(super) fn add_written(&mut self, documents: usize) {
        self.written += documents as u64;
        self.client.meter.add(Counter::Written, documents as u64);
    }

    /// Counts the document of a job that has been applied.
    pub(super) fn add_applied(&mut self, job: &Job) {
        self.add_written(1);
        let is_create = job.operation.operation_type == OperationType::Create;
        let counter = match job.kind {
            _ if job.deletes() => Counter::Deleted,
            JobKind::Update { .. } | JobKind::Patch(_) if !is_create => Counter::Updated,
            // `count_created_or_replaced` counts the others.
            _ => return,
        };
        self.client.meter.add(counter, 1);
    }

    /// Counts a document as created or replaced, if the status of the job's step says so.
    pub(super) fn count_created_or_replaced(&mut self, job: &Job, status: Status) {
        let operation_type = job.operation.operation_type;
        let may_have_replaced_own_write = job.may_be_applied && matches!(job.kind, JobKind::Upsert);
        if status.code() == code::CREATED {
            self.created += 1;
            self.client.meter.add(Counter::Created, 1);
        } else if status.is_success()
            && job.overwrites()
            && operation_type != OperationType::Read
            && !may_have_replaced_own_write
        {
            self.replaced.add(job);
            self.client.meter.add(Counter::Replaced, 1);
        }
    }

    pub(super) fn add_unconfirmed(&mut self, job: &Job) {
        self.unconfirmed.add(job);
        self.client.meter.add(Counter::Unconfirmed, 1);
    }

    /// Records an update that may or may not have been applied.
    ///
    /// The statement goes on, and fails at its end. If it stopped here, it could not be run again
    /// for the remaining documents without changing the first ones twice.
    pub(super) fn add_unknown(&mut self, job: &Job) {
        self.unknown.add(job);
        self.client.meter.add(Counter::Unconfirmed, 1);
        let Address { id, key_json, .. } = &job.address;
        let message = format!(
            "the update of document '{}' with the key {} may or may not have been applied",
            id.escape_debug(),
            excerpt(key_json)
        );
        tracing::warn!(id, partition_key = key_json, "{message}");
        Warnings::current().add(message);
    }

    pub(super) fn add_skipped(&self) {
        self.client.meter.add(Counter::Skipped, 1);
    }

    /// Warns of a row that cannot be written, or ends the statement, as the options say.
    pub(super) fn add_bad_row(&mut self, row: BadRow) {
        self.client.meter.add(Counter::Failed, 1);
        let subject = row.id.as_ref().map_or("a row".to_owned(), |id| {
            format!("document '{}'", excerpt(id).escape_debug())
        });
        let location = &self.client.container.location;
        let input = row.input.unwrap_or_default();
        let origin = input.origin.as_deref().and_then(Origin::from_text);
        let place = (origin.as_ref()).map_or(String::new(), |Origin { file, line }| {
            format!(" from {file}, line {line},")
        });
        let reason = &row.cause.reason;
        let message = format!("cannot write {subject}{place} to {location}: {reason}");
        if self.skips_bad_rows {
            tracing::warn!(id = row.id, partition_key = row.key_json, "{message}");
            Warnings::current().add(message.clone());
        } else {
            self.stop(row.id.clone(), row.cause.with_reason(&message));
        }
        let rejected = RejectedRow {
            error: message,
            document: input.document,
            text: None,
            origin,
            id: row.id,
            key_json: row.key_json,
        };
        if let Err(error) = self.rejects.add(&rejected) {
            self.stop(rejected.id, error);
        }
    }

    /// Ends the statement, unless an earlier failure has.
    pub(super) fn stop(&mut self, id: Option<String>, cause: impl Into<Cause>) {
        self.failure.get_or_insert((id, cause.into()));
    }

    /// Ends the statement because its undo log cannot be saved.
    pub(super) fn stop_unsaved(&mut self, error: Error) {
        if let Some(log) = &mut self.undo_log {
            log.has_failed = true;
        }
        let hint = "No document is changed unless it has been saved: mend write.undoLocation";
        self.stop(None, error.with_hint(hint));
    }

    /// Ends the statement if its next `rows` rows, which cost at least `least` RU, cannot fit in
    /// what is left of `cap`.
    pub(super) fn stop_if_over_cap(&mut self, rows: usize, least: f64, cap: f64) {
        let spent = self.client.statement.spending.spent();
        if least > 0.0 && spent + least > cap && !self.has_stopped() {
            let rows = match rows {
                1 => "row".to_owned(),
                _ => format!("{rows} rows"),
            };
            self.cap_refusal = Some(format!(
                "writing the next {rows} to {} would cost at least {least:.1} RU",
                self.client.container.location
            ));
            let error = self.client.statement.spending.error_for(cap);
            self.stop(None, error);
        }
    }

    /// If the cost cap has ended the statement, waits for its requests in flight, and puts the
    /// final charge in its error.
    pub(super) async fn settle_charge(&mut self) {
        let Some((_, cause)) = &mut self.failure else {
            return;
        };
        let error = cause.source.as_ref().and_then(|error| error.downcast_ref());
        if let Some(&Error::CostCap { cap, .. }) = error {
            let spending = &self.client.statement.spending;
            spending.stop();
            *cause = spending.cap_error(cap).await.into();
            if let Some(refusal) = &self.cap_refusal {
                cause.reason = format!("{refusal}, so {}", cause.reason);
            }
        }
    }

    /// Whether no row has failed so far.
    pub(super) fn is_complete(&self) -> bool {
        !self.has_stopped() && self.rejects.count() == 0 && self.unknown.count == 0
    }

    /// Finishes the file of bad rows, and the undo log. The records of that are whole without its
    /// end, so a failure to add it is only a warning.
    pub(super) async fn finish_files(&mut self) {
        self.bad_rows = self.rejects.count();
        match self.rejects.finish().await {
            Ok(file) => self.rejects_file = file,
            Err(error) => self.stop(None, error),
        }
        let is_complete = !self.has_stopped() && self.unknown.count == 0;
        if let Some(log) = self.undo_log.take()
            && let Err(error) = log.finish(self.written, is_complete).await
        {
            warning!("the statement can be undone, but its end is not recorded: {error}");
        }
    }

    pub(super) fn has_stopped(&self) -> bool {
        self.failure.is_some()
    }

    /// Returns how long to wait before the job's step is sent again, or `None` if the outcome is
    /// final.
    ///
    /// A final failure that is not about the job's own document also ends the statement.
    pub(super) fn delay_before_retry(
        &mut self,
        job: &mut Job,
        outcome: &Outcome,
    ) -> Option<Duration> {
        let (status, error) = (outcome.status, &outcome.failure.as_ref()?.error);
        let operation_type = job.operation.operation_type;
        job.may_be_applied |= status.is_transient()
            && status.may_be_applied()
            && operation_type != OperationType::Read;
        let policy = RetryPolicy {
            retries_not_found: operation_type == OperationType::Upsert,
            ..self.retry_policy
        };
        let decision = policy.decide(
            &mut job.attempts,
            status,
            outcome.retry_after,
            fastrand::f64(),
        );
        if let Some(delay) = decision.delay() {
            self.client.meter.add(Counter::Retried, 1);
            self.client.report_pause(status, delay);
            return Some(delay);
        }
        if decision == Decision::Accept && status.is_document_error() {
            return None;
        }
        self.client.meter.add(Counter::Failed, 1);
        let mut message = format!("at document '{}', {error}", excerpt(&job.address.id));
        if let Decision::GiveUp(Limit::Retries(max)) = decision {
            message += &format!(". write.maxRetryCount allows no more than {max} retries");
        }
        if job.may_be_applied {
            message += ". The last rows sent may have been written too";
        }
        self.stop(
            Some(job.address.id.clone()),
            Cause::from(error.clone()).with_reason(message),
        );
        None
    }

    /// Counts what the writes of a preview would cost, and warns if a limit would stop them.
    fn report_preview(&self) {
        let Some(DryRun {
            charge, documents, ..
        }) = &self.dry_run
        else {
            return;
        };
        (self.client.meter).add(Counter::PreviewedMilliRu, (charge * 1000.0) as u64);
        let total = charge + self.client.statement.spending.spent();
        if let Some(cap) = self.client.cost_cap().filter(|cap| total > *cap)
            && !self.has_stopped()
        {
            warning!("the statement would cost about {total:.0} RU, and its cost cap is {cap} RU");
        }
        if let Some(max) = self.client.options.write().max_documents
            && *documents > max
        {
            warning!("the statement would change none, since write.maxDocuments is {max}");
        }
    }

    /// Returns the number of documents changed, or the error that ended the statement.
    pub(super) fn finish(mut self) -> Result<u64> {
        self.report_preview();
        if self.unconfirmed.count > 0 {
            warning!(
                "a reply was lost, so it is unknown whether this statement is what changed {}. \
                 Nothing is left to do for them, and they are not counted",
                self.unconfirmed
            );
        }
        if let Some(first) = self.unknown.examples.first() {
            let reason = format!(
                "a reply was lost, and only that could tell this statement's change from another \
                 writer's: check whether the update was applied to {}. The other documents are \
                 done, so do not run it again as it is",
                self.unknown
            );
            self.stop(
                Some(first.id.clone()),
                Cause::new(ErrorKind::OutcomeUnknown, reason),
            );
        }
        if let Some(file) = &self.rejects_file {
            warning!("the bad rows are saved in {file}");
        }
        match self.failure.take() {
            Some((id, cause)) => {
                // An invalid statement that has changed nothing is reported as invalid, not as a
                // failed write.
                if self.written == 0
                    && let Some(source) = &cause.source
                    && let Some(error @ Error::Invalid(_)) = source.downcast_ref()
                {
                    return Err(error.clone());
                }
                Err(Error::Write {
                    id,
                    reason: cause.reason,
                    written: self.written,
                    kind: cause.kind,
                    source: cause.source,
                })
            }
            None => {
                if self.bad_rows > 0 && self.dry_run.is_some() {
                    warning!("{} would be left out", counted(self.bad_rows, "bad row"));
                } else if self.bad_rows > 0 {
                    warning!(
                        "{} {} left out, and {} written",
                        counted(self.bad_rows, "bad row"),
                        if self.bad_rows == 1 { "was" } else { "were" },
                        counted(self.written, "document")
                    );
                }
                Ok(self.written)
            }
        }
    }
}

impl Drop for WriteProgress {
    fn drop(&mut self) {
        (self.client.meter).add(Counter::Unconfirmed, self.unanswered as u64);
    }
}
