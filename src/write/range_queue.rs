//! Collects the jobs for one partition key range into batches, whose size adapts to throttling.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use super::job::Job;
use crate::cosmos::PartitionKeyRange;

/// How long a partial batch waits for more rows.
pub(super) const LINGER: Duration = Duration::from_millis(200);
/// The limit on concurrent batches to one range, once they are at full size. Until then it is 1.
const MAX_IN_FLIGHT: usize = 4;

/// The size limits of a batch, from the write options.
#[derive(Debug, Clone, Copy)]
pub(super) struct BatchLimits {
    pub(super) initial_rows: usize,
    pub(super) min_rows: usize,
    pub(super) max_rows: usize,
    pub(super) max_bytes: usize,
}

/// Whether more rows can be expected to fill a batch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum InputState {
    /// More rows may arrive.
    Open,
    /// No more rows are accepted until some are written.
    Paused,
    /// No more rows will arrive.
    Ended,
}

/// Where a job joins a queue.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum QueueEnd {
    /// For a job that has already waited: a retry, a later step, or the next job of a document.
    Front,
    /// For a new job.
    Back,
}

/// The jobs that wait to be sent to one range.
#[derive(Debug)]
pub(super) struct RangeQueue {
    pub(super) range: PartitionKeyRange,
    pub(super) queue: VecDeque<Job>,
    /// The batches that are in flight or waiting for a retry.
    pub(super) in_flight: usize,
    /// The current limit on the rows of a batch.
    batch_size: usize,
    limits: BatchLimits,
    /// When the next batch began to fill.
    waiting_since: Instant,
}

impl RangeQueue {
    pub(super) fn new(range: PartitionKeyRange, limits: BatchLimits) -> Self {
        let batch_size = limits
            .initial_rows
            .max(limits.min_rows)
            .min(limits.max_rows);
        Self {
            range,
            queue: VecDeque::new(),
            in_flight: 0,
            batch_size,
            limits,
            waiting_since: Instant::now(),
        }
    }

    pub(super) fn push(&mut self, job: Job, end: QueueEnd) {
        if self.queue.is_empty() {
            self.waiting_since = Instant::now();
        }
        match end {
            QueueEnd::Front => self.queue.push_front(job),
            QueueEnd::Back => self.queue.push_back(job),
        }
    }

    /// Returns the next batch if it is full or overdue, or the input has ended, and counts it as in
    /// flight. `budget_rows` is the number of rows that the RU budget and the cost cap allow in a
    /// batch.
    pub(super) fn take_batch(
        &mut self,
        input_state: InputState,
        budget_rows: usize,
    ) -> Option<Vec<Job>> {
        let is_at_full_size =
            self.batch_size == self.limits.max_rows && budget_rows >= self.batch_size;
        let max_in_flight = if is_at_full_size { MAX_IN_FLIGHT } else { 1 };
        if self.queue.is_empty() || self.in_flight >= max_in_flight {
            return None;
        }
        let batch_size = self.batch_size.min(budget_rows);
        let mut bytes = 0;
        let fits = |job: &&Job| {
            bytes += job.operation.size(&job.address);
            bytes <= self.limits.max_bytes
        };
        let rows = self.queue.iter().take(batch_size).take_while(fits).count();
        let is_full = rows == batch_size || rows < self.queue.len();
        let is_overdue = self.in_flight == 0
            && (input_state == InputState::Paused || self.waiting_since.elapsed() >= LINGER);
        if !is_full && !is_overdue && input_state != InputState::Ended {
            return None;
        }
        self.in_flight += 1;
        self.waiting_since = Instant::now();
        Some(self.queue.drain(..rows.max(1)).collect())
    }

    /// Halves the batch size, after a batch was throttled.
    pub(super) fn shrink_batches(&mut self) {
        self.batch_size = (self.batch_size / 2)
            .max(self.limits.min_rows)
            .min(self.limits.max_rows);
    }

    /// Raises the batch size, after a batch that was not throttled. It at most doubles, and grows
    /// by at most a seventh of the limit.
    pub(super) fn grow_batches(&mut self) {
        let step = self.batch_size.min(self.limits.max_rows.div_ceil(7));
        self.batch_size = (self.batch_size + step).min(self.limits.max_rows);
    }
}
