//! Fetches the pages of a query. The readers of the other scan modes build on this file.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::execution::memory_pool::MemoryReservation;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tokio::sync::Semaphore;

use super::demand::Demand;
use super::page_size::{PageLimits, PageSize};
use super::row_query::RowQuery;
use crate::cosmos::{DocumentClient, Page, PartialResults, Scope};
use crate::error::Result;
use crate::json::decode::Decoder;
use crate::query::predicate::Predicate;
use crate::query::sql;
use crate::scan::spec::Scan;
use crate::scan::tasks::QueryTask;

/// One item that a reader has fetched.
pub(in crate::scan) enum Fetched {
    /// Documents that have yet to be decoded.
    Page(Page),
    /// Rows that are already in the scan's output schema.
    Batch(RecordBatch),
}

impl Fetched {
    /// Returns the bytes of memory that the item holds.
    pub(in crate::scan) fn size(&self) -> usize {
        match self {
            Self::Page(page) => page.documents.size(),
            Self::Batch(batch) => batch.get_array_memory_size(),
        }
    }
}

/// The items that one or more tasks fetch.
pub(in crate::scan) type FetchStream = BoxStream<'static, Result<Fetched>>;

/// The pages of one or more queries.
pub(super) type PageStream = BoxStream<'static, Result<Page>>;

/// What the tasks of one plan partition share.
pub(in crate::scan) struct Reader {
    pub(in crate::scan) scan: Arc<Scan>,
    pub(in crate::scan) client: Arc<DocumentClient>,
    pub(in crate::scan) decoder: Arc<Decoder>,
    pub(in crate::scan) select_list: String,
    pub(in crate::scan) memory: MemoryReservation,
    /// One permit for each request that the whole scan may have in flight.
    pub(in crate::scan) permits: Arc<Semaphore>,
    pub(in crate::scan) page_limits: PageLimits,
}

impl Reader {
    /// Returns a reader for the rows of just one of the scan's outputs.
    pub(super) fn of_column(&self, column: usize) -> Result<Arc<Self>> {
        let scan = self.scan.of_column(column);
        Ok(Arc::new(Self {
            client: Arc::clone(&self.client),
            decoder: Arc::new(scan.decoder(scan.outputs.clone())?),
            select_list: scan.select_list(),
            memory: self.memory.new_empty(),
            permits: Arc::clone(&self.permits),
            page_limits: self.page_limits.clone(),
            scan: Arc::new(scan),
        }))
    }

    /// Like [`Self::documents`], as the items of a scan.
    pub(super) fn rows(self: Arc<Self>, query: QueryTask, demand: Demand) -> FetchStream {
        self.documents(query, demand).map_ok(Fetched::Page).boxed()
    }

    /// Fetches the documents that match a task's predicate, with the scan's SELECT list.
    pub(super) fn documents(self: Arc<Self>, query: QueryTask, demand: Demand) -> PageStream {
        if *query.predicate == Predicate::FALSE {
            return stream::empty().boxed();
        }
        let reader = Arc::clone(&self);
        let build_query =
            move |predicate: &Predicate| sql::Query::select(&reader.select_list, predicate);
        self.pages(query, build_query, demand)
    }

    /// Fetches a task's documents, or returns `None` as soon as there are more than `most`.
    pub(super) async fn documents_if_at_most(
        self: &Arc<Self>,
        query: QueryTask,
        most: usize,
    ) -> Result<Option<Vec<Page>>> {
        let pages = Arc::clone(self).documents(query, Demand::exactly(Some(most + 1)));
        let pages: Vec<Page> = pages.try_collect().await?;
        let found: usize = pages.iter().map(|page| page.count).sum();
        Ok((found <= most).then_some(pages))
    }

    /// Reads all the results of a query that aggregates in one scope, within `reservation`.
    pub(super) async fn partial_results(
        &self,
        query: &sql::Query,
        scope: &Scope,
        reservation: &MemoryReservation,
    ) -> Result<PartialResults> {
        let has_room = |bytes| reservation.try_resize(bytes).is_ok();
        self.with_permit(self.client.partial_results(query, scope, has_room))
            .await
    }

    /// Fetches the pages of a query whose results need no merging, until no more rows are needed.
    pub(super) fn pages(
        self: Arc<Self>,
        query: QueryTask,
        build_query: impl Fn(&Predicate) -> sql::Query + Send + Sync + 'static,
        demand: Demand,
    ) -> PageStream {
        let pager = QueryPager {
            page_size: PageSize::new(&self.client, self.memory.new_empty()),
            query: RowQuery::new(&self.client, query, Box::new(build_query)),
            reader: self,
            demand,
        };
        stream::try_unfold(Box::new(pager), |mut pager| async move {
            Ok(pager.next().await?.map(|page| (page, pager)))
        })
        .boxed()
    }

    /// Runs a request once the scan's concurrency limit allows it.
    pub(super) async fn with_permit<T>(&self, request: impl Future<Output = T>) -> T {
        // The semaphore is never closed.
        let _permit = self.permits.acquire().await;
        request.await
    }
}

/// Fetches the pages of one query, one request at a time.
struct QueryPager {
    reader: Arc<Reader>,
    query: RowQuery,
    demand: Demand,
    page_size: PageSize,
}

impl QueryPager {
    /// Fetches the next page. Returns `None` at the end, or once no more rows are needed.
    async fn next(&mut self) -> Result<Option<Page>> {
        let reader = &self.reader;
        let max_rows = self.demand.page_size().min(self.page_size.documents);
        if max_rows == 0 {
            return Ok(None);
        }
        let page = reader.with_permit(self.query.next(max_rows)).await?;
        if let Some(page) = &page {
            self.demand.record(page.count);
            self.page_size
                .grow(page, &reader.client, &reader.page_limits);
        }
        Ok(page)
    }
}

/// Streams items that are already in memory, and keeps their reservation until the stream is
/// dropped.
pub(super) fn stream_with_reservation(
    items: impl Iterator<Item = Fetched> + Send + 'static,
    reservation: MemoryReservation,
) -> FetchStream {
    let yield_item = move |item| {
        // Naming the reservation moves it into the closure, which the stream owns.
        let _reservation = &reservation;
        Ok(item)
    };
    stream::iter(items).map(yield_item).boxed()
}

/// Returns a stream that runs `start` when it is first polled, and then yields the items of the
/// stream that `start` returns.
pub(super) fn deferred_stream<T: Send + 'static>(
    start: impl Future<Output = Result<BoxStream<'static, Result<T>>>> + Send + 'static,
) -> BoxStream<'static, Result<T>> {
    stream::once(start).try_flatten().boxed()
}

/// Merges the streams, polling up to `concurrency` of them at a time.
pub(super) fn concurrently<T: Send + 'static>(
    streams: impl Iterator<Item = BoxStream<'static, T>> + Send + 'static,
    concurrency: usize,
) -> BoxStream<'static, T> {
    if concurrency > 1 {
        stream::iter(streams).flatten_unordered(concurrency).boxed()
    } else {
        stream::iter(streams).flatten().boxed()
    }
}

/// Merges streams of which the first few may give enough rows. The first runs alone, and each later
/// round runs four times as many, up to `concurrency`.
pub(super) fn in_growing_rounds<T: Send + 'static>(
    mut streams: impl Iterator<Item = BoxStream<'static, T>> + Send + 'static,
    concurrency: usize,
) -> BoxStream<'static, T> {
    let round_sizes = std::iter::successors(Some(1), move |last: &usize| {
        Some((last * 4).min(concurrency))
    });
    let rounds = round_sizes.map_while(move |size| {
        Some(streams.by_ref().take(size).collect::<Vec<_>>()).filter(|round| !round.is_empty())
    });
    stream::iter(rounds).flat_map(stream::select_all).boxed()
}
