//! Counters of requests, their cost and the documents that they read and write.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::lock::lock;
use crate::warning::Warnings;

/// A meter keeps no more suggestions than this, since a session may run for months.
const MAX_INDEX_ADVICE: usize = 1000;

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
    /// Documents that the service loaded to answer the reads, which is what it charges for. An
    /// aggregate from the index loads none, and a filter on a path without an index loads all. A
    /// reply that does not give the number counts as having loaded what it returned.
    pub documents_loaded: u64,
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
    /// Written documents that an `UPDATE` or a patch changed in part.
    pub documents_updated: u64,
    /// Written documents that were deleted.
    pub documents_deleted: u64,
    /// Documents that may have been written as well. Their reply was lost, or had not come when the
    /// statement ended.
    pub documents_unconfirmed: u64,
    /// Documents that `BACKUP`, `RESTORE` and `cosmos_diff` have expected to read or write. It rises
    /// as they start, so the documents read and written show how far they are.
    pub documents_expected: u64,
    /// The request units that the writes which `PREVIEW` has shown would cost, by a model.
    pub estimated_write_charge: f64,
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
            documents_loaded: self
                .documents_loaded
                .saturating_sub(earlier.documents_loaded),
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
            documents_updated: self
                .documents_updated
                .saturating_sub(earlier.documents_updated),
            documents_deleted: self
                .documents_deleted
                .saturating_sub(earlier.documents_deleted),
            documents_unconfirmed: self
                .documents_unconfirmed
                .saturating_sub(earlier.documents_unconfirmed),
            documents_expected: self
                .documents_expected
                .saturating_sub(earlier.documents_expected),
            estimated_write_charge: self.estimated_write_charge - earlier.estimated_write_charge,
            throttled: self.throttled.saturating_sub(earlier.throttled),
        }
    }
}

tokio::task_local! {
    /// The meter of the [`UsageMeter::measure`] that the current task is inside.
    static MEASURING: Arc<Meter>;
}

/// Counts the usage of some statements, and collects their warnings, apart from any others that
/// the session runs meanwhile.
///
/// ```
/// use datafusion_cosmosdb::datafusion::prelude::SessionContext;
/// use datafusion_cosmosdb::{CosmosSession, UsageMeter, emulator::Emulator};
///
/// # #[tokio::main]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let emulator = Emulator::start(0, 2).await?;
/// # let cosmos = CosmosSession::install(&SessionContext::new(), emulator.options())?;
/// # cosmos.sql("CREATE DATABASE cosmos.shop").await?;
/// # cosmos.sql("CREATE TABLE cosmos.shop.orders AS SELECT 'o1' AS id, 25 AS total").await?;
/// let meter = UsageMeter::new();
/// let query = async { cosmos.sql("SELECT * FROM cosmos.shop.orders").await?.collect().await };
/// meter.measure(query).await?;
/// assert!(meter.usage().request_charge > 0.0);
/// assert_eq!(meter.usage().documents_written, 0);
/// # Ok(())
/// # }
/// ```
#[derive(Debug, Clone)]
pub struct UsageMeter {
    meter: Arc<Meter>,
    warnings: Warnings,
}

impl Default for UsageMeter {
    fn default() -> Self {
        Self {
            meter: Arc::default(),
            warnings: Warnings::new(),
        }
    }
}

impl UsageMeter {
    /// Creates a meter that has counted nothing. Its clones share their counts.
    pub fn new() -> Self {
        Self::default()
    }

    /// Runs `work`, and counts the statements that it plans and runs. Their scans count on any
    /// task, but a statement that `work` itself spawns does not. If calls are nested, the innermost
    /// meter counts.
    pub fn measure<F: Future>(&self, work: F) -> impl Future<Output = F::Output> + use<F> {
        MEASURING.scope(Arc::clone(&self.meter), self.warnings.scope(work))
    }

    /// Returns what has been counted so far.
    pub fn usage(&self) -> Usage {
        self.meter.usage()
    }

    /// Removes and returns the warnings of the measured statements, oldest first. They are logged
    /// too. At most 1,000 wait to be taken.
    pub fn take_warnings(&self) -> Vec<String> {
        self.warnings.take()
    }
}

/// A quantity that a [`Meter`] counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Counter {
    /// The request charge, in thousandths of a request unit.
    MilliRu,
    /// The estimated charge of the writes that a PREVIEW has shown, in the same unit.
    PreviewedMilliRu,
    Requests,
    /// Documents read.
    Documents,
    /// Documents that the service loaded.
    Loaded,
    /// Bytes read.
    Bytes,
    ThrottledNanos,
    /// Values that did not fit their column's type.
    Misfits,
    Written,
    Created,
    Replaced,
    Updated,
    Deleted,
    /// Writes whose effect is not certain, because a reply was lost.
    Unconfirmed,
    /// Documents that a long statement expects to read or write.
    Expected,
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
    /// The indexes that the service has suggested.
    index_advice: Mutex<BTreeSet<String>>,
    parent: Option<Arc<Meter>>,
    /// The [`UsageMeter`] under which this one was created.
    measuring: Option<Arc<Meter>>,
}

impl Meter {
    /// Creates a meter that also adds its counts to `parent`, and to the current [`UsageMeter`].
    pub(crate) fn with_parent(parent: &Arc<Self>) -> Arc<Self> {
        Arc::new(Self {
            parent: Some(Arc::clone(parent)),
            measuring: MEASURING.try_with(Arc::clone).ok(),
            ..Self::default()
        })
    }

    /// This meter and those that it adds to.
    fn with_ancestors(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |meter| meter.parent.as_deref())
            .chain(self.measuring.as_deref())
    }

    pub(crate) fn add_index_advice(&self, advice: &str) {
        for meter in self.with_ancestors() {
            let mut known = lock(&meter.index_advice);
            if known.len() < MAX_INDEX_ADVICE {
                known.insert(advice.to_owned());
            }
        }
    }

    pub(crate) fn index_advice(&self) -> Vec<String> {
        lock(&self.index_advice).iter().cloned().collect()
    }

    pub(crate) fn add(&self, counter: Counter, amount: u64) {
        for meter in self.with_ancestors() {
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
            documents_loaded: self.get(Counter::Loaded),
            bytes_read: self.get(Counter::Bytes),
            documents_written: self.get(Counter::Written),
            documents_created: self.get(Counter::Created),
            documents_replaced: self.get(Counter::Replaced),
            documents_updated: self.get(Counter::Updated),
            documents_deleted: self.get(Counter::Deleted),
            documents_unconfirmed: self.get(Counter::Unconfirmed),
            documents_expected: self.get(Counter::Expected),
            estimated_write_charge: self.get(Counter::PreviewedMilliRu) as f64 / 1000.0,
            throttled: Duration::from_nanos(self.get(Counter::ThrottledNanos)),
        }
    }
}

/// Converts request units to thousandths, which can be summed in an atomic integer.
pub(super) fn to_milli_ru(charge: f64) -> u64 {
    (charge * 1000.0).round() as u64
}
