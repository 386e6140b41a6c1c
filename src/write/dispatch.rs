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
use futures::stream::{BoxStream, FuturesUnordered};
use futures::{FutureExt, StreamExt};

use super::job::{Job, Verdict};
use super::lane::{BatchLimits, LINGER, Lane, Supply};
use super::tally::{BadRow, Tally};
use crate::cosmos::channel::{Channel, Freshness};
use crate::cosmos::direct::is_refusal;
use crate::cosmos::item::{Address, Outcome, Outcomes, Verb};
use crate::cosmos::pages::{Pages, Scope, is_addressable};
use crate::cosmos::range::Range;
use crate::cosmos::reply::Status;
use crate::cosmos::retry::backoff;
use crate::error::{Error, Result};
use crate::options::key;

const MAX_PENDING_BYTES: usize = 64 * 1024 * 1024;
const MAX_BATCHES_IN_FLIGHT: usize = 256;
/// With a batch's own members, a larger document could pass the 2 MB limit of a request.
const MAX_BATCHED_BYTES: usize = 2_000_000;

/// Rows as they become jobs. An error ends the statement.
pub(super) type Jobs = BoxStream<'static, Result<Result<Job, BadRow>>>;

enum Landing {
    Batch(Range, Vec<Job>, Result<Outcomes>),
    Single(Job, Result<Outcome>),
    Checked(Job, Result<Vec<serde_json::Value>>),
    /// Jobs whose pause is over, and the range whose turn they were keeping.
    Rested(Option<Range>, Vec<Job>),
}

pub(super) struct Dispatcher<'a> {
    channel: Arc<Channel>,
    tally: &'a mut Tally,
    memory: MemoryReservation,
    limits: BatchLimits,
    has_unique_keys: bool,
    uses_bulk: bool,
    has_bulk_worked: bool,
    lanes: Vec<Lane>,
    singles: VecDeque<Job>,
    singles_in_flight: usize,
    flights: FuturesUnordered<BoxFuture<'static, Landing>>,
    /// For each document with a job under way, the later jobs that wait for it.
    followers: HashMap<String, VecDeque<Job>>,
    pending: usize,
    pending_bytes: usize,
    /// Documents that were changed by someone else after their rows were computed.
    changed: Vec<Address>,
}

impl<'a> Dispatcher<'a> {
    pub(super) async fn new(
        channel: &Arc<Channel>,
        tally: &'a mut Tally,
        memory: MemoryReservation,
    ) -> Result<Self> {
        let options = &channel.options;
        let unique_keys =
            &channel.container.details().await?.definition["uniqueKeyPolicy"]["uniqueKeys"];
        let mut dispatcher = Self {
            channel: Arc::clone(channel),
            tally,
            memory,
            limits: BatchLimits {
                first_size: options.count(key::INITIAL_BATCH),
                most_rows: options.count(key::MAX_BATCH),
                most_bytes: options.count(key::PAYLOAD_BYTES),
            },
            has_unique_keys: unique_keys.as_array().is_some_and(|keys| !keys.is_empty()),
            uses_bulk: options.flag(key::BULK),
            has_bulk_worked: false,
            lanes: Vec::new(),
            singles: VecDeque::new(),
            singles_in_flight: 0,
            flights: FuturesUnordered::new(),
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
        let most_pending = self.channel.options.count(key::MAX_PENDING);
        let mut has_ended = false;
        loop {
            let has_memory = self.memory.try_resize(self.pending_bytes).is_ok()
                && self.pending_bytes < MAX_PENDING_BYTES;
            let supply = match self.pending == 0 || (self.pending < most_pending && has_memory) {
                _ if has_ended || self.tally.has_stopped() => Supply::Ended,
                true => Supply::Flowing,
                false => Supply::Held,
            };
            if !self.tally.has_stopped() {
                self.launch(supply);
            }
            if supply == Supply::Ended && self.flights.is_empty() {
                return self.changed;
            }
            tokio::select! {
                biased;
                Some(landing) = self.flights.next() => self.land(landing).await,
                first = jobs.next(), if supply == Supply::Flowing => {
                    // Those that are ready too, up to a batch's worth, spare the loop a turn each.
                    let (mut next, room) = (Some(first), (most_pending - self.pending).min(100));
                    for taken in 1.. {
                        match next {
                            Some(Some(job)) => self.admit(job),
                            Some(None) => has_ended = true,
                            None => break,
                        }
                        let wants_more = taken < room && !has_ended && !self.tally.has_stopped() && self.pending_bytes < MAX_PENDING_BYTES;
                        next = if wants_more { jobs.next().now_or_never() } else { None };
                    }
                }
                () = tokio::time::sleep(LINGER / 4), if self.pending > 0 => {}
            }
        }
    }

    fn admit(&mut self, job: Result<Result<Job, BadRow>>) {
        let job = match job {
            Ok(Ok(job)) => job,
            Ok(Err(bad)) => return self.tally.add_bad(bad),
            Err(error) => return self.tally.stop(None, error),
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
        let has_url = matches!(job.operation.verb, Verb::Create | Verb::Upsert)
            || is_addressable(&job.address.id);
        let is_alone = job.goes_alone
            || job.operation.body.len() > MAX_BATCHED_BYTES
            || (!self.uses_bulk && has_url);
        let lane = job
            .address
            .key
            .span
            .find_in(&self.lanes, |lane| &lane.range.span)
            .next();
        match lane.and_then(|at| self.lanes.get_mut(at)) {
            Some(lane) if !is_alone && job.check.is_none() => lane.push(job, is_urgent),
            _ if !has_url && job.check.is_none() => {
                self.conclude(
                    job,
                    Verdict::Refused(
                        "its id cannot be put in a URL, and bulk did not take it".to_owned(),
                    ),
                );
            }
            _ if is_urgent => self.singles.push_front(job),
            _ => self.singles.push_back(job),
        }
    }

    fn launch(&mut self, supply: Supply) {
        let affordable = self.channel.pacer.batch_size(self.limits.most_rows);
        for lane in &mut self.lanes {
            while self.flights.len() < MAX_BATCHES_IN_FLIGHT + self.singles_in_flight
                && let Some(jobs) = lane.take_batch(supply, affordable)
            {
                self.flights
                    .push(send_batch(Arc::clone(&self.channel), lane.range.clone(), jobs).boxed());
            }
        }
        let most_singles = self.channel.options.count(key::POINT_CONCURRENCY);
        while self.singles_in_flight < most_singles
            && let Some(job) = self.singles.pop_front()
        {
            self.singles_in_flight += 1;
            self.flights
                .push(send_single(Arc::clone(&self.channel), job).boxed());
        }
    }

    async fn land(&mut self, landing: Landing) {
        match landing {
            Landing::Batch(range, jobs, Ok(outcomes)) => {
                self.land_batch(range, jobs, outcomes).await
            }
            Landing::Single(mut job, Ok(outcome)) => {
                job.is_unsure |= outcome.is_repeat && job.operation.verb != Verb::Read;
                match self.tally.pause_before_retry(&mut job, &outcome) {
                    Some(pause) => self.rest(None, vec![job], pause, outcome.status.is_throttled()),
                    None => {
                        self.singles_in_flight -= 1;
                        self.advance(job, &outcome);
                    }
                }
            }
            Landing::Checked(mut job, Ok(answers)) => {
                self.singles_in_flight -= 1;
                let verdict = job.after_check(answers.first());
                self.conclude(job, verdict);
            }
            Landing::Rested(range, jobs) => {
                match range {
                    Some(range) => self
                        .lane(&range)
                        .into_iter()
                        .for_each(|lane| lane.flights = lane.flights.saturating_sub(1)),
                    None => self.singles_in_flight -= 1,
                }
                jobs.into_iter()
                    .rev()
                    .for_each(|job| self.enqueue(job, true));
            }
            Landing::Batch(.., Err(error))
            | Landing::Single(_, Err(error))
            | Landing::Checked(_, Err(error)) => self.tally.stop(None, error),
        }
    }

    async fn land_batch(&mut self, range: Range, jobs: Vec<Job>, outcomes: Outcomes) {
        let (outcomes, is_refused) = match outcomes {
            Outcomes::Each(each) => {
                self.has_bulk_worked = true;
                (each, false)
            }
            Outcomes::All(outcome) => {
                let is_refused = is_refusal(outcome.status) || outcome.status == Status(403, 3);
                if is_refused && outcome.status.0 != 413 && !self.has_bulk_worked {
                    self.give_up_bulk(outcome.error.as_ref());
                }
                (vec![outcome; jobs.len()], is_refused)
            }
        };
        let (mut again, mut longest) = (Vec::new(), Duration::ZERO);
        for (mut job, outcome) in jobs.into_iter().zip(&outcomes) {
            // Alone, it gets the SDK's routing, a reply of its own, and room for a large one.
            if is_refused || outcome.status == Status(413, 3402) {
                job.goes_alone = true;
                again.push(job);
            } else if let Some(pause) = self.tally.pause_before_retry(&mut job, outcome) {
                longest = longest.max(pause);
                again.push(job);
            } else {
                self.advance(job, outcome);
            }
        }
        let was_throttled = outcomes.iter().any(|outcome| outcome.status.is_throttled());
        self.lane(&range)
            .into_iter()
            .for_each(|lane| lane.adapt(was_throttled));
        self.rest(Some(range), again, longest, was_throttled);
        if outcomes.iter().any(|outcome| outcome.status.is_gone()) {
            match self.channel.container.load_ranges(true).await {
                Ok(()) => self.follow_ranges(),
                Err(error) => self.tally.stop(None, error),
            }
        }
    }

    fn give_up_bulk(&mut self, reason: Option<&Error>) {
        if std::mem::take(&mut self.uses_bulk) {
            let reason = reason.map(ToString::to_string).unwrap_or_default();
            tracing::warn!("documents are written one by one, which is slower. In bulk: {reason}");
            self.lanes
                .iter_mut()
                .flat_map(|lane| lane.queue.drain(..))
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|job| self.enqueue(job, false));
        }
    }

    /// The jobs keep their place among those in flight meanwhile, which slows their whole lane.
    fn rest(&mut self, range: Option<Range>, jobs: Vec<Job>, pause: Duration, is_throttling: bool) {
        let meter = Arc::clone(&self.channel.meter);
        self.flights.push(Box::pin(async move {
            if !pause.is_zero() {
                tokio::time::sleep(pause).await;
            }
            if is_throttling {
                meter.add_throttled(pause);
            }
            Landing::Rested(range, jobs)
        }));
    }

    fn advance(&mut self, mut job: Job, outcome: &Outcome) {
        if outcome.status.is_success() || !self.tally.has_stopped() {
            self.tally.note_effect(&job, outcome.status);
            let verdict = job.advance(outcome, self.has_unique_keys);
            self.conclude(job, verdict);
        }
    }

    fn conclude(&mut self, job: Job, verdict: Verdict) {
        match verdict {
            // Writers that keep colliding must fall out of step.
            Verdict::Continue
                if job.conflicts > 1 && job.operation.verb == Verb::Read && job.check.is_none() =>
            {
                let pause = backoff(job.conflicts.min(4));
                self.singles_in_flight += 1;
                return self.rest(None, vec![job], pause, false);
            }
            Verdict::Continue => return self.enqueue(job, true),
            Verdict::Written => self.tally.add_written(1),
            Verdict::Skipped => self.tally.add_skipped(),
            Verdict::Unconfirmed => self.tally.add_unconfirmed(&job),
            Verdict::Unknown => self.tally.add_unknown(&job),
            Verdict::Changed if job.is_recomputed => self.changed.push(job.address.clone()),
            Verdict::Changed => self.tally.add_skipped(),
            Verdict::Refused(reason) => self.tally.add_bad(BadRow::of(&job, reason)),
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

    fn lane(&mut self, range: &Range) -> Option<&mut Lane> {
        let at = range
            .span
            .find_in(&self.lanes, |lane| &lane.range.span)
            .next()?;
        self.lanes
            .get_mut(at)
            .filter(|lane| lane.range.id == range.id)
    }

    /// Keeps the lanes of ranges that remain, and moves the jobs of the others.
    fn follow_ranges(&mut self) {
        let mut old: HashMap<String, Lane> = self
            .lanes
            .drain(..)
            .map(|lane| (lane.range.id.clone(), lane))
            .collect();
        let lane = |range: &Range| {
            old.remove(&range.id)
                .unwrap_or_else(|| Lane::new(range.clone(), self.limits))
        };
        self.lanes = self.channel.container.ranges().iter().map(lane).collect();
        old.into_values()
            .flat_map(|lane| lane.queue)
            .for_each(|job| self.enqueue(job, false));
    }
}

async fn send_batch(channel: Arc<Channel>, range: Range, jobs: Vec<Job>) -> Landing {
    let operations: Vec<_> = jobs
        .iter()
        .map(|job| (&job.address, &job.operation))
        .collect();
    let outcomes = channel.send_bulk(&range, &operations).await;
    Landing::Batch(range, jobs, outcomes)
}

async fn send_single(channel: Arc<Channel>, job: Job) -> Landing {
    let Some(filter) = &job.check else {
        let outcome = channel.send_alone(&job.address, &job.operation).await;
        return Landing::Single(job, outcome);
    };
    let scope = Scope::Key(job.address.key.clone());
    let ask = async {
        Pages::open(
            &channel,
            filter.body(&job.address.id),
            &scope,
            Freshness::BeforeWrite,
        )
        .await?
        .values(1)
        .await
    };
    let answers = ask.await;
    Landing::Checked(job, answers)
}
