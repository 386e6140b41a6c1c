//! The jobs that wait for one range, and the size of its batches.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use super::job::Job;
use crate::cosmos::PartitionKeyRange;

/// How long a batch waits to fill while the input trickles.
pub(super) const LINGER: Duration = Duration::from_millis(200);
/// Batches in flight to a range that is not throttling.
const MAX_IN_FLIGHT: usize = 4;

#[derive(Debug, Clone, Copy)]
pub(super) struct BatchLimits {
    pub(super) initial_rows: usize,
    pub(super) max_rows: usize,
    pub(super) max_bytes: usize,
}

/// Whether more rows can be expected to fill a batch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum InputState {
    Open,
    /// No more rows are taken in until some are written.
    Paused,
    Ended,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum QueueEnd {
    Front,
    Back,
}

#[derive(Debug)]
pub(super) struct RangeQueue {
    pub(super) range: PartitionKeyRange,
    pub(super) queue: VecDeque<Job>,
    /// Batches that are on their way, or resting before a retry.
    pub(super) in_flight: usize,
    batch_size: usize,
    limits: BatchLimits,
    waiting_since: Instant,
}

impl RangeQueue {
    pub(super) fn new(range: PartitionKeyRange, limits: BatchLimits) -> Self {
        let batch_size = limits.initial_rows.min(limits.max_rows);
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

    /// The next batch, if one is due. `budget_rows` is the most rows that the RU budget allows.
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

    pub(super) fn shrink_batches(&mut self) {
        self.batch_size = (self.batch_size / 2).max(1);
    }

    pub(super) fn grow_batches(&mut self) {
        let step = self.batch_size.min(self.limits.max_rows.div_ceil(7));
        self.batch_size = (self.batch_size + step).min(self.limits.max_rows);
    }
}
