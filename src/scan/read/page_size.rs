//! Lets the pages of a query grow towards the service's limit of 4 MB.
//!
//! A range has one request in flight, so the size of a page sets the speed of a scan. The first
//! page stays small, so that the first rows come quickly.

use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::execution::memory_pool::{MemoryLimit, MemoryPool, MemoryReservation};

use crate::cosmos::{DocumentClient, Page};
use crate::query::cost::MAX_PAGE_BYTES;
use crate::scan::spec::{EarlyStop, Scan};

/// The memory for the pages of one scan, if the pool has no limit.
const DEFAULT_PAGE_MEMORY: usize = 512 * 1024 * 1024;
/// The pages of one scan may take one part in this many of a limited pool.
const POOL_SHARE: usize = 4;
/// A query can hold this many pages at once: arriving, waiting, being decoded, and as a batch.
const PAGES_HELD: usize = 4;
/// The least memory that a decoded value takes, even if its document lacks it.
const VALUE_BYTES: usize = 8;
/// The second page may have this many times the documents of the first.
const FIRST_GROWTH: usize = 8;
/// If a LIMIT may stop the scan, a page has one part in this many of the documents so far.
const SLOW_GROWTH: usize = 4;

/// What the page sizes of all the queries of a scan are limited by.
#[derive(Clone)]
pub(in crate::scan) struct PageLimits {
    pool: Arc<dyn MemoryPool>,
    /// The number of queries that the scan runs at once.
    queries: usize,
    /// The least memory that a row takes in a batch.
    row_bytes: usize,
    /// The pages that are fetched ahead may never be used.
    may_stop_early: bool,
}

impl PageLimits {
    pub(in crate::scan) fn new(scan: &Scan, pool: &Arc<dyn MemoryPool>, queries: usize) -> Self {
        let fields: Vec<_> = scan
            .outputs
            .iter()
            .map(|output| Arc::clone(&output.field))
            .collect();
        let values = Schema::new(fields).flattened_fields().len();
        // Each partition reads up to the whole limit, though together they need it only once.
        let shares_a_limit = scan.limit.is_some() && scan.layout.partitions.len() > 1;
        Self {
            pool: Arc::clone(pool),
            queries: queries.max(1),
            row_bytes: VALUE_BYTES * values,
            may_stop_early: scan.early_stop != EarlyStop::Never || shares_a_limit,
        }
    }

    /// The largest page that the memory pool has room for, beside the other work that it serves.
    fn max_page_bytes(&self) -> usize {
        let memory = match self.pool.memory_limit() {
            MemoryLimit::Finite(limit) if self.pool.reserved() > limit / 2 => 0,
            MemoryLimit::Finite(limit) => limit / POOL_SHARE,
            MemoryLimit::Infinite | MemoryLimit::Unknown => DEFAULT_PAGE_MEMORY,
        };
        // Documents vary in size, and asking for more than fits would gain nothing.
        (memory / (self.queries * PAGES_HELD)).min(MAX_PAGE_BYTES / 100 * 97)
    }
}

/// The page size of one query.
pub(super) struct PageSize {
    /// The number of documents to ask for next.
    pub(super) documents: usize,
    fetched: usize,
    /// The memory for the next page, if it is larger than the first.
    reservation: MemoryReservation,
}

impl PageSize {
    pub(super) fn new(client: &DocumentClient, reservation: MemoryReservation) -> Self {
        Self {
            documents: client.options.read().page_size,
            fetched: 0,
            reservation,
        }
    }

    /// Chooses the next size from the page that has just arrived. The client lowers it further, to
    /// a size that the user has set and to the RU budget.
    pub(super) fn grow(&mut self, page: &Page, client: &DocumentClient, limits: &PageLimits) {
        let Some(document_bytes) = page.documents.size().checked_div(page.count) else {
            return;
        };
        self.fetched += page.count;
        self.reservation.free();
        let first = client.options.read().page_size;
        let wanted = if limits.may_stop_early {
            self.fetched / SLOW_GROWTH
        } else {
            self.fetched.max(FIRST_GROWTH * first)
        };
        let row_bytes = (document_bytes + 1).max(limits.row_bytes);
        let size = client
            .page_size(wanted)
            .min(limits.max_page_bytes() / row_bytes)
            .min(client.affordable_documents(page, limits.queries));
        let has_room = size > first && self.reservation.try_resize(size * row_bytes).is_ok();
        self.documents = if has_room { size } else { first };
    }
}
