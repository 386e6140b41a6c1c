//! Sends jobs until each is finished, in bulk batches to each range or as point requests.
//!
//! Only the oldest unfinished job of a document is ever queued or in flight. That keeps the rows of
//! each document in input order through batching, retries and splits, however many requests are in
//! flight.
//!
//! This file accepts, queues and sends the jobs. `before_write` holds a write back for a preview or
//! an undo, and `responses` handles what comes back.

mod before_write;
mod responses;

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use datafusion::execution::memory_pool::MemoryReservation;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use tokio::time::Instant;

use super::cost_cap::InFlightLimit;
use super::failure::Cause;
use super::input::{InputRow, JobStream};
use super::job::Job;
use super::progress::WriteProgress;
use super::range_queue::{BatchLimits, InputState, LINGER, QueueEnd, RangeQueue};
use super::requests::{Completion, send_batch, send_point};
use super::transitions::JobStatus;
use super::undo::log::UndoLog;
use crate::cosmos::{
    Address, DocumentClient, HashRange, OperationType, PartitionKeyRange, is_addressable,
};
use crate::error::Result;
use crate::query::feature::Feature;

/// The input is paused while the unfinished jobs hold this much memory.
const MAX_PENDING_BYTES: usize = 64 * 1024 * 1024;
/// The limit on concurrent batches over all ranges.
const MAX_BATCHES_IN_FLIGHT: usize = 256;
/// How many rows are accepted before responses are looked at again. It is one batch's worth.
const MAX_ROWS_PER_TURN: usize = 100;
/// A larger document is sent as a point request. With the JSON that a batch adds, it could pass the
/// 2 MB limit of a request.
const MAX_BATCHED_DOCUMENT_BYTES: usize = 2_000_000;

/// The event loop of one write. It accepts jobs, sends them, and handles the responses.
pub(super) struct Dispatcher<'a> {
    client: Arc<DocumentClient>,
    progress: &'a mut WriteProgress,
    memory: MemoryReservation,
    limits: BatchLimits,
    cap_limit: InFlightLimit,
    /// Whether the container has a unique key policy, so that a conflict need not be about the id.
    has_unique_keys: bool,
    /// Whether jobs are batched. It is turned off if bulk requests are rejected.
    uses_bulk: bool,
    /// Whether the service has accepted a batch. A later rejection then does not turn bulk off.
    has_bulk_succeeded: bool,
    /// One queue for each partition key range, in hash order.
    range_queues: Vec<RangeQueue>,
    /// The jobs that wait to be sent as point requests.
    point_queue: VecDeque<Job>,
    /// The point requests and filter queries that are in flight or waiting for a retry.
    points_in_flight: usize,
    /// All requests in flight, and the timers of delayed jobs.
    in_flight: FuturesUnordered<BoxFuture<'static, Completion>>,
    /// For each document with an unfinished job, the later jobs that wait for that one.
    waiting_by_document: HashMap<String, VecDeque<Job>>,
    /// The number of jobs that are accepted and not finished.
    pending_jobs: usize,
    pending_bytes: usize,
    /// The documents that another writer changed after their rows were computed.
    conflicted: Vec<Address>,
    unsaved: Unsaved,
}

/// The jobs whose writes are in the undo log, and not yet in its folder.
#[derive(Default)]
struct Unsaved {
    jobs: Vec<Job>,
    /// When the first of them came.
    since: Option<Instant>,
    /// Whether earlier ones are being saved.
    is_saving: bool,
}

impl<'a> Dispatcher<'a> {
    pub(super) async fn new(
        client: &Arc<DocumentClient>,
        progress: &'a mut WriteProgress,
        memory: MemoryReservation,
    ) -> Result<Self> {
        let options = &client.options;
        let unique_keys =
            &client.container.details().await?.definition["uniqueKeyPolicy"]["uniqueKeys"];
        // A bulk request needs the right to write, even if it holds only reads.
        let may_use_bulk =
            progress.dry_run.is_none() && !client.refused_features().contains(&Feature::Bulk);
        let mut dispatcher = Self {
            client: Arc::clone(client),
            progress,
            memory,
            limits: BatchLimits {
                initial_rows: options.write().initial_batch_size,
                min_rows: options.write().min_batch_size,
                max_rows: options.write().max_batch_size,
                max_bytes: options.write().payload_bytes,
            },
            cap_limit: InFlightLimit::new(client),
            has_unique_keys: unique_keys.as_array().is_some_and(|keys| !keys.is_empty()),
            uses_bulk: options.write().bulk && may_use_bulk,
            has_bulk_succeeded: false,
            range_queues: Vec::new(),
            point_queue: VecDeque::new(),
            points_in_flight: 0,
            in_flight: FuturesUnordered::new(),
            waiting_by_document: HashMap::new(),
            pending_jobs: 0,
            pending_bytes: 0,
            conflicted: Vec::new(),
            unsaved: Unsaved::default(),
        };
        dispatcher.rebuild_range_queues();
        Ok(dispatcher)
    }

    /// Writes all the jobs, and returns the documents whose rows must be computed again because of
    /// an etag conflict.
    ///
    /// After a failure it still waits for the requests in flight, so that the count of written
    /// documents is correct.
    pub(super) async fn run(mut self, mut jobs: JobStream) -> Vec<Address> {
        let max_pending = self.client.options.write().max_pending;
        let mut has_ended = false;
        loop {
            if let Some(dry_run) = &mut self.progress.dry_run
                && let Err(error) = dry_run.flush().await
            {
                self.progress.stop(None, error);
            }
            let has_memory = self.memory.try_resize(self.pending_bytes).is_ok()
                && self.pending_bytes < MAX_PENDING_BYTES;
            let is_backed_up = (self.progress.undo_log.as_ref()).is_some_and(UndoLog::is_backed_up);
            let has_room = self.pending_jobs == 0
                || (self.pending_jobs < max_pending && has_memory && !is_backed_up);
            let input_state = if has_ended || self.progress.has_stopped() {
                InputState::Ended
            } else if has_room {
                InputState::Open
            } else {
                InputState::Paused
            };
            if !self.progress.has_stopped() {
                if !is_backed_up {
                    self.send_ready_jobs(input_state);
                }
                self.save_if_due(input_state);
            }
            if input_state == InputState::Ended && self.in_flight.is_empty() {
                // Dropping the input would cancel its requests before their charges are known.
                self.progress.settle_charge().await;
                let in_batches = self.range_queues.iter().flat_map(|range| &range.queue);
                for job in in_batches
                    .chain(&self.point_queue)
                    .chain(&self.unsaved.jobs)
                {
                    self.progress.abandon(job);
                }
                return self.conflicted;
            }
            tokio::select! {
                biased;
                Some(completion) = self.in_flight.next() => self.complete(completion).await,
                first = jobs.next(), if input_state == InputState::Open => {
                    let max_rows = (max_pending - self.pending_jobs).min(MAX_ROWS_PER_TURN);
                    has_ended = self.accept_ready_rows(first, &mut jobs, max_rows);
                }
                // Wakes the loop, so that a partial batch is sent once it is overdue.
                () = tokio::time::sleep(LINGER / 4), if self.pending_jobs > 0 => {}
            }
        }
    }

    /// Accepts `first`, and then the rows that are ready without waiting, up to `max_rows` in all.
    /// That saves a turn of the loop for each. Returns whether the input has ended.
    fn accept_ready_rows(
        &mut self,
        first: Option<InputRow>,
        jobs: &mut JobStream,
        max_rows: usize,
    ) -> bool {
        let (mut next, mut taken) = (Some(first), 0);
        while let Some(item) = next {
            let Some(row) = item else { return true };
            self.accept_row(row);
            taken += 1;
            let wants_more = taken < max_rows
                && !self.progress.has_stopped()
                && self.pending_bytes < MAX_PENDING_BYTES;
            next = if wants_more {
                jobs.next().now_or_never()
            } else {
                None
            };
        }
        false
    }

    /// Queues a row's job, or holds it back while an earlier job for its document is unfinished. A
    /// bad row or an input error is reported instead.
    fn accept_row(&mut self, row: InputRow) {
        let job = match row {
            Ok(Ok(job)) => job,
            Ok(Err(bad)) => return self.progress.add_bad_row(bad),
            Err(error) => return self.progress.stop(None, error),
        };
        self.progress.check_columns(&job);
        self.pending_jobs += 1;
        self.pending_bytes += job.memory_size;
        match self.waiting_by_document.entry(job.address.document_key()) {
            Entry::Occupied(mut waiting) => waiting.get_mut().push_back(job),
            Entry::Vacant(entry) => {
                entry.insert(VecDeque::new());
                self.enqueue(job, QueueEnd::Back);
            }
        }
    }

    /// Queues a job's next step, for a batch to its range if possible and otherwise as a point
    /// request.
    fn enqueue(&mut self, job: Job, end: QueueEnd) {
        let Some(job) = self.before_write(job) else {
            return;
        };
        // A point request has the id in its URL, except for a create or an upsert.
        let can_use_url = matches!(
            job.operation.operation_type,
            OperationType::Create | OperationType::Upsert
        ) || is_addressable(&job.address.id);
        let has_empty_key = job.address.key.is_empty;
        let needs_point_request = job.needs_point_request
            || job.operation.body.len() > MAX_BATCHED_DOCUMENT_BYTES
            || (!self.uses_bulk && can_use_url && !has_empty_key);
        match self.queue_overlapping(&job.address.key.hash_range) {
            Some(range_queue) if !needs_point_request && job.filter_to_check.is_none() => {
                range_queue.push(job, end)
            }
            _ if has_empty_key => {
                let reason = "it has no partition key in a container that was once not \
                              partitioned, so only a bulk request without write.patch.filter can \
                              reach it, and none did";
                self.handle_job_status(job, JobStatus::Failed(Cause::invalid_data(reason)));
            }
            _ if !can_use_url && job.filter_to_check.is_none() => {
                self.handle_job_status(
                    job,
                    JobStatus::Failed(Cause::invalid_data(
                        "its id cannot be put in a URL, and bulk did not take it",
                    )),
                );
            }
            _ if end == QueueEnd::Front => self.point_queue.push_front(job),
            _ => self.point_queue.push_back(job),
        }
    }

    /// Starts as many batches and point requests as the limits allow.
    fn send_ready_jobs(&mut self, input_state: InputState) {
        let budget_rows = self.client.pacer.batch_size(self.limits.max_rows);
        let max_ranges = self.client.options.write().max_ranges;
        let mut ranges_left = max_ranges.map_or(usize::MAX, |most| {
            let busy = self.range_queues.iter().filter(|queue| queue.in_flight > 0);
            most.saturating_sub(busy.count())
        });
        for range_queue in &mut self.range_queues {
            let was_idle = range_queue.in_flight == 0;
            if was_idle && ranges_left == 0 {
                continue;
            }
            while self.in_flight.len() < MAX_BATCHES_IN_FLIGHT + self.points_in_flight
                && let next = range_queue.queue.iter().take(budget_rows)
                && let max_rows @ 1.. = self.cap_limit.affordable(next).min(budget_rows)
                && let Some(jobs) = range_queue.take_batch(input_state, max_rows)
            {
                self.cap_limit.start(&jobs);
                self.progress.start_request(&jobs);
                self.in_flight.push(
                    send_batch(Arc::clone(&self.client), range_queue.range.clone(), jobs).boxed(),
                );
            }
            ranges_left -= usize::from(was_idle && range_queue.in_flight > 0);
        }
        let max_points = self.client.options.write().point_concurrency;
        while self.points_in_flight < max_points
            && self.cap_limit.affordable(self.point_queue.iter().take(1)) > 0
            && let Some(job) = self.point_queue.pop_front()
        {
            self.cap_limit.start(std::slice::from_ref(&job));
            self.progress.start_request(std::slice::from_ref(&job));
            self.points_in_flight += 1;
            self.in_flight
                .push(send_point(Arc::clone(&self.client), job).boxed());
        }
    }

    /// Returns the queue of a range, or `None` if the range has since split or merged.
    fn range_queue(&mut self, range: &PartitionKeyRange) -> Option<&mut RangeQueue> {
        self.queue_overlapping(&range.hash_range)
            .filter(|range_queue| range_queue.range.id == range.id)
    }

    /// Returns the first queue whose range overlaps `hash_range`.
    fn queue_overlapping(&mut self, hash_range: &HashRange) -> Option<&mut RangeQueue> {
        let at = hash_range
            .overlapping_indexes(&self.range_queues, |queue| &queue.range.hash_range)
            .next()?;
        self.range_queues.get_mut(at)
    }

    /// Matches the queues to the container's current ranges. A range that remains keeps its queue,
    /// and the jobs of the others are queued again.
    fn rebuild_range_queues(&mut self) {
        let mut old: HashMap<String, RangeQueue> = self
            .range_queues
            .drain(..)
            .map(|range_queue| (range_queue.range.id.clone(), range_queue))
            .collect();
        let range_queue = |range: &PartitionKeyRange| {
            old.remove(&range.id)
                .unwrap_or_else(|| RangeQueue::new(range.clone(), self.limits))
        };
        self.range_queues = self
            .client
            .container
            .ranges()
            .iter()
            .map(range_queue)
            .collect();
        for job in old.into_values().flat_map(|range_queue| range_queue.queue) {
            self.enqueue(job, QueueEnd::Back);
        }
    }
}
