//! Counters of requests, their cost and the documents that they read and write.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

/// Running totals of the work done through an account or a session.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
#[non_exhaustive]
pub struct Usage {
    /// Request units, as the service reported them.
    pub request_charge: f64,
    /// Requests for documents, with their retries. Requests for metadata are not counted.
    pub requests: u64,
    /// Documents, or rows of partial aggregates, that the service returned.
    pub documents_read: u64,
    /// Bytes in the replies to reads.
    pub bytes_read: u64,
    /// Documents created, changed or deleted.
    pub documents_written: u64,
    /// Written documents that did not exist before.
    pub documents_created: u64,
    /// Written documents that replaced a whole document. A write that was retried after a lost
    /// reply counts as neither created nor replaced, because the document that it found may have
    /// come from its own first attempt.
    pub documents_replaced: u64,
    /// Time spent waiting out throttling, summed over concurrent requests.
    pub throttled: Duration,
}

impl Usage {
    /// Returns the work done since an earlier reading.
    #[must_use]
    pub fn since(self, earlier: Self) -> Self {
        Self {
            request_charge: self.request_charge - earlier.request_charge,
            requests: self.requests.saturating_sub(earlier.requests),
            documents_read: self.documents_read.saturating_sub(earlier.documents_read),
            bytes_read: self.bytes_read.saturating_sub(earlier.bytes_read),
            documents_written: self
                .documents_written
                .saturating_sub(earlier.documents_written),
            documents_created: self
                .documents_created
                .saturating_sub(earlier.documents_created),
            documents_replaced: self
                .documents_replaced
                .saturating_sub(earlier.documents_replaced),
            throttled: self.throttled.saturating_sub(earlier.throttled),
        }
    }
}

/// A quantity that a [`Meter`] counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Counter {
    /// The request charge, in thousandths of a request unit.
    MilliRu,
    Requests,
    /// Documents read.
    Documents,
    /// Bytes read.
    Bytes,
    ThrottledNanos,
    /// Values that did not fit their column's type.
    Misfits,
    Written,
    Created,
    Replaced,
    /// Writes whose effect is not certain, because a reply was lost.
    Unconfirmed,
    /// Rows that were skipped without an error, such as an existing document under `ItemAppend`.
    Skipped,
    /// Rows that could not be written.
    Failed,
    /// Retries of writes. This must stay the last variant, because it sizes the array in `Meter`.
    Retried,
}

/// A set of counters. What is added to a meter is also added to its parent, so that a plan node's
/// counts are included in its session's.
#[derive(Debug, Default)]
pub(crate) struct Meter {
    counts: [AtomicU64; Counter::Retried as usize + 1],
    parent: Option<Arc<Meter>>,
}

impl Meter {
    /// Creates a meter that also adds its counts to `parent`.
    pub(crate) fn with_parent(parent: &Arc<Self>) -> Arc<Self> {
        Arc::new(Self {
            counts: Default::default(),
            parent: Some(Arc::clone(parent)),
        })
    }

    pub(crate) fn add(&self, counter: Counter, amount: u64) {
        for meter in std::iter::successors(Some(self), |meter| meter.parent.as_deref()) {
            meter.counts[counter as usize].fetch_add(amount, Ordering::Relaxed);
        }
    }

    pub(crate) fn add_throttled(&self, time: Duration) {
        self.add(
            Counter::ThrottledNanos,
            u64::try_from(time.as_nanos()).unwrap_or(u64::MAX),
        );
    }

    pub(crate) fn get(&self, counter: Counter) -> u64 {
        self.counts[counter as usize].load(Ordering::Relaxed)
    }

    pub(crate) fn usage(&self) -> Usage {
        Usage {
            request_charge: self.get(Counter::MilliRu) as f64 / 1000.0,
            requests: self.get(Counter::Requests),
            documents_read: self.get(Counter::Documents),
            bytes_read: self.get(Counter::Bytes),
            documents_written: self.get(Counter::Written),
            documents_created: self.get(Counter::Created),
            documents_replaced: self.get(Counter::Replaced),
            throttled: Duration::from_nanos(self.get(Counter::ThrottledNanos)),
        }
    }
}

/// Converts request units to thousandths, which can be summed in an atomic integer.
pub(super) fn to_milli_ru(charge: f64) -> u64 {
    (charge * 1000.0).round() as u64
}
