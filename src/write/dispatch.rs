//! Sends jobs, in batches to each range or one by one, until each has its verdict.
//!
//! Only the oldest job of a document is ever under way. That keeps its rows in input order through
//! batching, retries and splits, however many requests are in flight.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use datafusion::execution::memory_pool::MemoryReservation;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};

use super::failure::{BadRow, Cause};
use super::input::Jobs;
use super::job::{Job, Verdict};
use super::progress::WriteProgress;
use super::range_queue::{BatchLimits, InputState, LINGER, RangeQueue};
use crate::cosmos::{
    Address, DocumentClient, Freshness, OperationType, Outcome, Outcomes, Pages, PartitionKeyRange,
    Scope, Status, backoff, code, is_addressable,
};
use crate::error::{Error, Result};

const MAX_PENDING_BYTES: usize = 64 * 1024 * 1024;
const MAX_BATCHES_IN_FLIGHT: usize = 256;
/// With a batch's own members, a larger document could pass the 2 MB limit of a request.
const MAX_BATCHED_BYTES: usize = 2_000_000;

enum Completion {
    Batch(PartitionKeyRange, Vec<Job>, Result<Outcomes>),
    Single(Job, Result<Outcome>),
    Checked(Job, Result<Vec<serde_json::Value>>),
    /// Jobs whose pause is over, and the range whose turn they were keeping.
    Delayed(Option<PartitionKeyRange>, Vec<Job>),
}

pub(super) struct Dispatcher<'a> {
    client: Arc<DocumentClient>,
    progress: &'a mut WriteProgress,
    memory: MemoryReservation,
    limits: BatchLimits,
    has_unique_keys: bool,
    uses_bulk: bool,
    has_bulk_worked: bool,
    range_queues: Vec<RangeQueue>,
    singles: VecDeque<Job>,
    singles_in_flight: usize,
    in_flight: FuturesUnordered<BoxFuture<'static, Completion>>,
    /// For each document with a job under way, the later jobs that wait for it.
    followers: HashMap<String, VecDeque<Job>>,
    pending: usize,
    pending_bytes: usize,
    /// Documents that were changed by someone else after their rows were computed.
    changed: Vec<Address>,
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
        let mut dispatcher = Self {
            client: Arc::clone(client),
            progress,
            memory,
            limits: BatchLimits {
                first_size: options.write().initial_batch_size,
                max_rows: options.write().max_batch_size,
                max_bytes: options.write().payload_bytes,
            },
            has_unique_keys: unique_keys.as_array().is_some_and(|keys| !keys.is_empty()),
            uses_bulk: options.write().bulk,
            has_bulk_worked: false,
            range_queues: Vec::new(),
            singles: VecDeque::new(),
            singles_in_flight: 0,
            in_flight: FuturesUnordered::new(),
            followers: HashMap::new(),
            pending: 0,
            pending_bytes: 0,
            changed: Vec::new(),
        };
        dispatcher.follow_ranges();
        Ok(dispatcher)
    }

    /// Returns the documents that had changed under their etags. After a failure it still waits
    /// for the requests in flight, so that the count of written documents is true.
    pub(super) async fn run(mut self, mut jobs: Jobs) -> Vec<Address> {
        let max_pending = self.client.options.write().max_pending;
        let mut has_ended = false;
        loop {
            let has_memory = self.memory.try_resize(self.pending_bytes).is_ok()
                && self.pending_bytes < MAX_PENDING_BYTES;
            let input_state = match self.pending == 0 || (self.pending < max_pending && has_memory)
            {
                _ if has_ended || self.progress.has_stopped() => InputState::Ended,
                true => InputState::Open,
                false => InputState::Paused,
            };
            if !self.progress.has_stopped() {
                self.launch(input_state);
            }
            if input_state == InputState::Ended && self.in_flight.is_empty() {
                return self.changed;
            }
            tokio::select! {
                biased;
                Some(completion) = self.in_flight.next() => self.complete(completion).await,
                first = jobs.next(), if input_state == InputState::Open => {
                    // Those that are ready too, up to a batch's worth, spare the loop a turn each.
                    let (mut next, room) = (Some(first), (max_pending - self.pending).min(100));
                    for taken in 1.. {
                        match next {
                            Some(Some(job)) => self.admit(job),
                            Some(None) => has_ended = true,
                            None => break,
                        }
                        let wants_more = taken < room && !has_ended && !self.progress.has_stopped() && self.pending_bytes < MAX_PENDING_BYTES;
                        next = if wants_more { jobs.next().now_or_never() } else { None };
                    }
                }
                () = tokio::time::sleep(LINGER / 4), if self.pending > 0 => {}
            }
        }
    }

    fn admit(&mut self, job: Result<Result<Job, BadRow>, Cause>) {
        let job = match job {
            Ok(Ok(job)) => job,
            Ok(Err(bad)) => return self.progress.add_bad(bad),
            Err(error) => return self.progress.stop(None, error),
        };
        self.pending += 1;
        self.pending_bytes += job.weight;
        match self.followers.entry(job.identity()) {
            Entry::Occupied(mut waiting) => waiting.get_mut().push_back(job),
            Entry::Vacant(free) => {
                free.insert(VecDeque::new());
                self.enqueue(job, false);
            }
        }
    }

    fn enqueue(&mut self, job: Job, is_urgent: bool) {
        let has_url = matches!(
            job.operation.operation_type,
            OperationType::Create | OperationType::Upsert
        ) || is_addressable(&job.address.id);
        let is_alone = job.goes_alone
            || job.operation.body.len() > MAX_BATCHED_BYTES
            || (!self.uses_bulk && has_url);
        let range_queue = job
            .address
            .key
            .hash_range
            .find_in(&self.range_queues, |range_queue| {
                &range_queue.range.hash_range
            })
            .next();
        match range_queue.and_then(|at| self.range_queues.get_mut(at)) {
            Some(range_queue) if !is_alone && job.check.is_none() => {
                range_queue.push(job, is_urgent)
            }
            _ if !has_url && job.check.is_none() => {
                self.conclude(
                    job,
                    Verdict::Refused(Cause::invalid_data(
                        "its id cannot be put in a URL, and bulk did not take it",
                    )),
                );
            }
            _ if is_urgent => self.singles.push_front(job),
            _ => self.singles.push_back(job),
        }
    }

    fn launch(&mut self, input_state: InputState) {
        let affordable = self.client.pacer.batch_size(self.limits.max_rows);
        for range_queue in &mut self.range_queues {
            while self.in_flight.len() < MAX_BATCHES_IN_FLIGHT + self.singles_in_flight
                && let Some(jobs) = range_queue.take_batch(input_state, affordable)
            {
                self.in_flight.push(
                    send_batch(Arc::clone(&self.client), range_queue.range.clone(), jobs).boxed(),
                );
            }
        }
        let max_singles = self.client.options.write().point_concurrency;
        while self.singles_in_flight < max_singles
            && let Some(job) = self.singles.pop_front()
        {
            self.singles_in_flight += 1;
            self.in_flight
                .push(send_single(Arc::clone(&self.client), job).boxed());
        }
    }

    async fn complete(&mut self, completion: Completion) {
        match completion {
            Completion::Batch(range, jobs, Ok(outcomes)) => {
                self.complete_batch(range, jobs, outcomes).await
            }
            Completion::Single(mut job, Ok(outcome)) => {
                job.may_be_applied |=
                    outcome.is_repeat && job.operation.operation_type != OperationType::Read;
                match self.progress.delay_before_retry(&mut job, &outcome) {
                    Some(pause) => {
                        self.delay(None, vec![job], pause, outcome.status.is_throttled())
                    }
                    None => {
                        self.singles_in_flight -= 1;
                        self.advance(job, &outcome);
                    }
                }
            }
            Completion::Checked(mut job, Ok(answers)) => {
                self.singles_in_flight -= 1;
                let verdict = job.after_check(answers.first());
                self.conclude(job, verdict);
            }
            Completion::Delayed(range, jobs) => {
                match range {
                    Some(range) => self
                        .range_queue(&range)
                        .into_iter()
                        .for_each(|range_queue| {
                            range_queue.in_flight = range_queue.in_flight.saturating_sub(1)
                        }),
                    None => self.singles_in_flight -= 1,
                }
                jobs.into_iter()
                    .rev()
                    .for_each(|job| self.enqueue(job, true));
            }
            Completion::Batch(.., Err(error))
            | Completion::Single(_, Err(error))
            | Completion::Checked(_, Err(error)) => self.progress.stop(None, error),
        }
    }

    async fn complete_batch(
        &mut self,
        range: PartitionKeyRange,
        jobs: Vec<Job>,
        outcomes: Outcomes,
    ) {
        let (outcomes, is_refused) = match outcomes {
            Outcomes::Each(each) => {
                self.has_bulk_worked = true;
                (each, false)
            }
            Outcomes::All(outcome) => {
                let is_refused = outcome.status.needs_sdk_fallback()
                    || outcome.status == Status::WRITE_FORBIDDEN;
                if is_refused
                    && outcome.status.code() != code::PAYLOAD_TOO_LARGE
                    && !self.has_bulk_worked
                {
                    self.give_up_bulk(outcome.failure.as_ref().map(|failure| &failure.error));
                }
                (vec![outcome; jobs.len()], is_refused)
            }
        };
        let (mut again, mut max_delay) = (Vec::new(), Duration::ZERO);
        for (mut job, outcome) in jobs.into_iter().zip(&outcomes) {
            // Alone, it gets the SDK's routing, a reply of its own, and room for a large one.
            if is_refused || outcome.status == Status::BATCH_RESPONSE_TOO_LARGE {
                job.goes_alone = true;
                again.push(job);
            } else if let Some(pause) = self.progress.delay_before_retry(&mut job, outcome) {
                max_delay = max_delay.max(pause);
                again.push(job);
            } else {
                self.advance(job, outcome);
            }
        }
        let was_throttled = outcomes.iter().any(|outcome| outcome.status.is_throttled());
        self.range_queue(&range)
            .into_iter()
            .for_each(|range_queue| range_queue.adapt(was_throttled));
        self.delay(Some(range), again, max_delay, was_throttled);
        if outcomes
            .iter()
            .any(|outcome| outcome.status.is_range_gone())
        {
            match self.client.container.load_ranges(true).await {
                Ok(()) => self.follow_ranges(),
                Err(error) => self.progress.stop(None, error),
            }
        }
    }

    fn give_up_bulk(&mut self, reason: Option<&Error>) {
        if std::mem::take(&mut self.uses_bulk) {
            let reason = reason.map(ToString::to_string).unwrap_or_default();
            tracing::warn!("documents are written one by one, which is slower. In bulk: {reason}");
            self.range_queues
                .iter_mut()
                .flat_map(|range_queue| range_queue.queue.drain(..))
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|job| self.enqueue(job, false));
        }
    }

    /// The jobs keep their place among those in flight meanwhile, which slows their whole lane.
    fn delay(
        &mut self,
        range: Option<PartitionKeyRange>,
        jobs: Vec<Job>,
        pause: Duration,
        is_throttling: bool,
    ) {
        let meter = Arc::clone(&self.client.meter);
        self.in_flight.push(Box::pin(async move {
            if !pause.is_zero() {
                tokio::time::sleep(pause).await;
            }
            if is_throttling {
                meter.add_throttled(pause);
            }
            Completion::Delayed(range, jobs)
        }));
    }

    fn advance(&mut self, mut job: Job, outcome: &Outcome) {
        if outcome.status.is_success() || !self.progress.has_stopped() {
            self.progress.note_effect(&job, outcome.status);
            let verdict = job.advance(outcome, self.has_unique_keys);
            self.conclude(job, verdict);
        }
    }

    fn conclude(&mut self, job: Job, verdict: Verdict) {
        match verdict {
            // Writers that keep colliding must fall out of step.
            Verdict::Continue
                if job.conflicts > 1
                    && job.operation.operation_type == OperationType::Read
                    && job.check.is_none() =>
            {
                let pause = backoff(job.conflicts.min(4), fastrand::f64());
                self.singles_in_flight += 1;
                return self.delay(None, vec![job], pause, false);
            }
            Verdict::Continue => return self.enqueue(job, true),
            Verdict::Written => self.progress.add_written(1),
            Verdict::Skipped => self.progress.add_skipped(),
            Verdict::Unconfirmed => self.progress.add_unconfirmed(&job),
            Verdict::Unknown => self.progress.add_unknown(&job),
            Verdict::Changed if job.is_recomputed => self.changed.push(job.address.clone()),
            Verdict::Changed => self.progress.add_skipped(),
            Verdict::Refused(cause) => self.progress.add_bad(job.bad_row(cause)),
        }
        self.pending -= 1;
        self.pending_bytes -= job.weight;
        if let Entry::Occupied(mut waiting) = self.followers.entry(job.identity()) {
            match waiting.get_mut().pop_front() {
                Some(next) => self.enqueue(next, true),
                None => drop(waiting.remove()),
            }
        }
    }

    fn range_queue(&mut self, range: &PartitionKeyRange) -> Option<&mut RangeQueue> {
        let at = range
            .hash_range
            .find_in(&self.range_queues, |range_queue| {
                &range_queue.range.hash_range
            })
            .next()?;
        self.range_queues
            .get_mut(at)
            .filter(|range_queue| range_queue.range.id == range.id)
    }

    /// Keeps the lanes of ranges that remain, and moves the jobs of the others.
    fn follow_ranges(&mut self) {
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
        old.into_values()
            .flat_map(|range_queue| range_queue.queue)
            .for_each(|job| self.enqueue(job, false));
    }
}

async fn send_batch(
    client: Arc<DocumentClient>,
    range: PartitionKeyRange,
    jobs: Vec<Job>,
) -> Completion {
    let operations: Vec<_> = jobs
        .iter()
        .map(|job| (&job.address, &job.operation))
        .collect();
    let outcomes = client.send_bulk(&range, &operations).await;
    Completion::Batch(range, jobs, outcomes)
}

async fn send_single(client: Arc<DocumentClient>, job: Job) -> Completion {
    let Some(filter) = &job.check else {
        let outcome = client.send_alone(&job.address, &job.operation).await;
        return Completion::Single(job, outcome);
    };
    let scope = Scope::PartitionKey(job.address.key.clone());
    let ask = async {
        Pages::open(
            &client,
            filter.body(&job.address.id),
            &scope,
            Freshness::BeforeWrite,
        )
        .await?
        .values(1)
        .await
    };
    let answers = ask.await;
    Completion::Checked(job, answers)
}
