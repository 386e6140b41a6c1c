//! The jobs that wait for one range, and the size of its batches.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use super::job::Job;
use crate::cosmos::range::Range;

/// How long a batch waits to fill while the input trickles.
pub(super) const LINGER: Duration = Duration::from_millis(200);
/// Batches in flight to a range that is not throttling.
const MAX_FLIGHTS: usize = 4;

#[derive(Debug, Clone, Copy)]
pub(super) struct BatchLimits {
    pub(super) first_size: usize,
    pub(super) most_rows: usize,
    pub(super) most_bytes: usize,
}

/// Whether more rows can be expected to fill a batch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Supply {
    Flowing,
    /// No more rows are taken in until some are written.
    Held,
    Ended,
}

#[derive(Debug)]
pub(super) struct Lane {
    pub(super) range: Range,
    pub(super) queue: VecDeque<Job>,
    /// Batches that are on their way, or resting before a retry.
    pub(super) flights: usize,
    size: usize,
    limits: BatchLimits,
    waiting_since: Instant,
}

impl Lane {
    pub(super) fn new(range: Range, limits: BatchLimits) -> Self {
        let size = limits.first_size.min(limits.most_rows);
        Self {
            range,
            queue: VecDeque::new(),
            flights: 0,
            size,
            limits,
            waiting_since: Instant::now(),
        }
    }

    pub(super) fn push(&mut self, job: Job, is_urgent: bool) {
        if self.queue.is_empty() {
            self.waiting_since = Instant::now();
        }
        if is_urgent {
            self.queue.push_front(job)
        } else {
            self.queue.push_back(job)
        }
    }

    /// The next batch, if one is due. `affordable` is the most rows that the RU budget allows.
    pub(super) fn take_batch(&mut self, supply: Supply, affordable: usize) -> Option<Vec<Job>> {
        let is_unhindered = self.size == self.limits.most_rows && affordable >= self.size;
        if self.queue.is_empty() || self.flights >= if is_unhindered { MAX_FLIGHTS } else { 1 } {
            return None;
        }
        let size = self.size.min(affordable);
        let mut bytes = 0;
        let fits = |job: &&Job| {
            bytes += job.operation.size(&job.address);
            bytes <= self.limits.most_bytes
        };
        let rows = self.queue.iter().take(size).take_while(fits).count();
        let is_full = rows == size || rows < self.queue.len();
        let is_overdue =
            self.flights == 0 && (supply == Supply::Held || self.waiting_since.elapsed() >= LINGER);
        if !is_full && !is_overdue && supply != Supply::Ended {
            return None;
        }
        self.flights += 1;
        self.waiting_since = Instant::now();
        Some(self.queue.drain(..rows.max(1)).collect())
    }

    /// Halves the batches under throttling, and grows them back in about seven steps.
    pub(super) fn adapt(&mut self, was_throttled: bool) {
        self.size = match was_throttled {
            true => (self.size / 2).max(1),
            false => (self.size + self.size.min(self.limits.most_rows.div_ceil(7)))
                .min(self.limits.most_rows),
        };
    }
}
