//! What the dispatcher does when a request ends: it advances or retries the jobs, follows a split,
//! or gives up on bulk requests.

use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::time::Duration;

use futures::{FutureExt, StreamExt, future};

use super::Dispatcher;
use crate::cosmos::{
    BatchOutcome, OperationType, Outcome, PartitionKeyRange, Status, backoff, code,
};
use crate::error::Error;
use crate::query::feature::Feature;
use crate::warning::warning;
use crate::write::job::Job;
use crate::write::range_queue::QueueEnd;
use crate::write::requests::Completion;
use crate::write::transitions::JobStatus;

/// Why jobs wait before they are sent again. Time spent on throttling is reported in the metrics.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum DelayReason {
    Throttling,
    Other,
}

impl DelayReason {
    /// The reason to wait after a response with these outcomes.
    fn of(outcomes: &[Outcome]) -> Self {
        if outcomes.iter().any(|outcome| outcome.status.is_throttled()) {
            Self::Throttling
        } else {
            Self::Other
        }
    }
}

impl Dispatcher<'_> {
    /// Handles a finished request or delay.
    pub(super) async fn complete(&mut self, completion: Completion) {
        let (jobs, outcomes) = completion.answered();
        self.cap_limit.finish(jobs, outcomes);
        self.progress.end_request(jobs);
        if completion.has_failed() {
            for job in jobs {
                self.progress.abandon_in_flight(job);
            }
        }
        match completion {
            Completion::Batch(range, jobs, Ok(outcomes)) => {
                self.complete_batch(range, jobs, outcomes).await
            }
            Completion::Point(mut job, Ok(outcome)) => {
                job.may_be_applied |=
                    outcome.was_resent && job.operation.operation_type != OperationType::Read;
                match self.progress.delay_before_retry(&mut job, &outcome) {
                    Some(pause) => {
                        let reason = DelayReason::of(std::slice::from_ref(&outcome));
                        self.delay(None, vec![job], pause, reason);
                    }
                    None => {
                        self.points_in_flight -= 1;
                        self.advance(job, &outcome);
                    }
                }
            }
            Completion::FilterCheck(mut job, Ok(answers)) => {
                self.points_in_flight -= 1;
                let job_status = job.after_filter_check(answers.first());
                self.handle_job_status(job, job_status);
            }
            Completion::Delayed(range, jobs) => {
                match range {
                    Some(range) => {
                        if let Some(range_queue) = self.range_queue(&range) {
                            range_queue.in_flight = range_queue.in_flight.saturating_sub(1);
                        }
                    }
                    None => self.points_in_flight -= 1,
                }
                for job in jobs.into_iter().rev() {
                    self.enqueue(job, QueueEnd::Front);
                }
            }
            Completion::Saved(jobs, saved) => self.complete_saving(jobs, saved),
            Completion::Batch(.., Err(error))
            | Completion::Point(_, Err(error))
            | Completion::FilterCheck(_, Err(error)) => self.progress.stop(None, error),
        }
    }

    /// Handles the response to a batch: it advances or retries each job, adjusts the range's batch
    /// size, and reloads the ranges after a split or a merge.
    async fn complete_batch(
        &mut self,
        range: PartitionKeyRange,
        jobs: Vec<Job>,
        outcomes: BatchOutcome,
    ) {
        let (outcomes, is_batch_rejected) = match outcomes {
            BatchOutcome::PerOperation(each) => {
                self.has_bulk_succeeded = true;
                (each, false)
            }
            BatchOutcome::RequestFailed(outcome) => {
                let is_batch_rejected = outcome.status.needs_driver_fallback()
                    || outcome.status == Status::WRITE_FORBIDDEN;
                if is_batch_rejected
                    && outcome.status.code() != code::PAYLOAD_TOO_LARGE
                    && !self.has_bulk_succeeded
                {
                    self.disable_bulk(outcome.failure.as_ref().map(|failure| &failure.error))
                        .await;
                }
                (vec![outcome; jobs.len()], is_batch_rejected)
            }
        };
        let (mut retries, mut max_delay) = (Vec::new(), Duration::ZERO);
        for (mut job, outcome) in jobs.into_iter().zip(&outcomes) {
            // A point request gets the driver's routing and a response of its own, which can be
            // large.
            let is_passing =
                outcome.status.is_transient() || outcome.status.code() == code::UNAUTHORIZED;
            let must_stay_in_bulk = job.address.key.is_empty && is_passing;
            if (is_batch_rejected && !must_stay_in_bulk)
                || outcome.status == Status::BATCH_RESPONSE_TOO_LARGE
            {
                job.needs_point_request = true;
                retries.push(job);
            } else if let Some(pause) = self.progress.delay_before_retry(&mut job, outcome) {
                max_delay = max_delay.max(pause);
                retries.push(job);
            } else {
                self.advance(job, outcome);
            }
        }
        let reason = DelayReason::of(&outcomes);
        if let Some(range_queue) = self.range_queue(&range) {
            if reason == DelayReason::Throttling {
                range_queue.shrink_batches();
            } else {
                range_queue.grow_batches();
            }
        }
        // This also releases the batch's slot, so it is needed even if there are no retries.
        self.delay(Some(range), retries, max_delay, reason);
        if outcomes
            .iter()
            .any(|outcome| outcome.status.is_range_gone())
        {
            let container = Arc::clone(&self.client.container);
            match self.beside_requests(container.refresh_ranges()).await {
                Ok(()) => self.rebuild_range_queues(),
                Err(error) => self.progress.stop(None, error),
            }
        }
    }

    /// Awaits `work`, and meanwhile keeps the requests in flight running. One of them may hold a
    /// rate limiter or a token's lock that `work` needs. Those that finish are handled later.
    async fn beside_requests<T>(&mut self, work: impl Future<Output = T>) -> T {
        let (mut work, mut finished) = (std::pin::pin!(work), Vec::new());
        let output = loop {
            tokio::select! {
                output = &mut work => break output,
                Some(completion) = self.in_flight.next() => finished.push(completion),
            }
        };
        self.in_flight.extend(
            finished
                .into_iter()
                .map(|completion| future::ready(completion).boxed()),
        );
        output
    }

    /// Switches to point requests with a warning, and moves the queued jobs over.
    async fn disable_bulk(&mut self, reason: Option<&Error>) {
        if std::mem::take(&mut self.uses_bulk) {
            let client = Arc::clone(&self.client);
            let probed = self
                .beside_requests(client.find_refusal(&[Feature::Bulk]))
                .await;
            if !matches!(probed, Ok(Some(_))) {
                let reason = reason.map(ToString::to_string).unwrap_or_default();
                warning!("{}. In bulk: {reason}", Feature::Bulk.fallback());
            }
            let queued: Vec<Job> = self
                .range_queues
                .iter_mut()
                .flat_map(|range_queue| range_queue.queue.drain(..))
                .collect();
            for job in queued {
                self.enqueue(job, QueueEnd::Back);
            }
        }
    }

    /// Queues the jobs again after `pause`. `range` is that of their batch, or `None` for a point
    /// request.
    ///
    /// They keep their slot among the requests in flight meanwhile, which slows their whole queue.
    fn delay(
        &mut self,
        range: Option<PartitionKeyRange>,
        jobs: Vec<Job>,
        pause: Duration,
        reason: DelayReason,
    ) {
        let client = Arc::clone(&self.client);
        self.in_flight.push(Box::pin(async move {
            if !pause.is_zero() {
                // After a cancellation, the jobs' next request is refused.
                let _ = (client.statement)
                    .unless_cancelled(tokio::time::sleep(pause))
                    .await;
            }
            if reason == DelayReason::Throttling {
                client.meter.add_throttled(pause);
            }
            Completion::Delayed(range, jobs)
        }));
    }

    /// Passes a step's final outcome to its job. Once the write has stopped, only a success is
    /// passed on, so that it is counted.
    fn advance(&mut self, mut job: Job, outcome: &Outcome) {
        let simulated = (self.progress.dry_run.as_ref()).and_then(|run| run.read_for(&job));
        let outcome = simulated.as_ref().unwrap_or(outcome);
        if outcome.status.is_success() || !self.progress.has_stopped() {
            self.progress
                .count_created_or_replaced(&job, outcome.status);
            if !outcome.status.is_success() {
                self.progress.add_not_applied(&job);
            }
            job.undo_record = None;
            let job_status = job.advance(outcome, self.has_unique_keys);
            self.handle_job_status(job, job_status);
        } else {
            self.progress.abandon(&job);
        }
    }

    /// Queues a job's next step. If the job is finished, it counts the result.
    pub(super) fn handle_job_status(&mut self, job: Job, job_status: JobStatus) {
        self.progress.note_restore(&job, &job_status);
        match job_status {
            // A random delay keeps competing writers from colliding again and again.
            JobStatus::Continue
                if job.conflicts > 1
                    && job.operation.operation_type == OperationType::Read
                    && job.filter_to_check.is_none() =>
            {
                let pause = backoff(job.conflicts.min(4), fastrand::f64());
                self.points_in_flight += 1;
                return self.delay(None, vec![job], pause, DelayReason::Other);
            }
            JobStatus::Continue => return self.enqueue(job, QueueEnd::Front),
            JobStatus::Written => self.progress.add_applied(&job),
            JobStatus::Skipped | JobStatus::ChangedSince => self.progress.add_skipped(),
            JobStatus::LostReplyHarmless => self.progress.add_unconfirmed(&job),
            JobStatus::LostReplyNeedsCheck => self.progress.add_unknown(&job),
            JobStatus::EtagConflict if job.recomputes_on_conflict => {
                self.conflicted.push(job.address.clone())
            }
            JobStatus::EtagConflict => self.progress.add_skipped(),
            JobStatus::Failed(cause) => self.progress.add_bad_row(job.bad_row(cause)),
        }
        self.release(&job);
    }

    /// Forgets a finished job, and queues the next one for its document.
    pub(super) fn release(&mut self, job: &Job) {
        self.pending_jobs -= 1;
        self.pending_bytes -= job.memory_size;
        if let Entry::Occupied(mut waiting) =
            self.waiting_by_document.entry(job.address.document_key())
        {
            match waiting.get_mut().pop_front() {
                Some(next) => self.enqueue(next, QueueEnd::Front),
                None => drop(waiting.remove()),
            }
        }
    }
}
