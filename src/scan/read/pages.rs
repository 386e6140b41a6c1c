//! Fetches the pages of a query. The other readers build on this one.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::arrow::array::RecordBatch;
use datafusion::execution::memory_pool::MemoryReservation;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tokio::sync::Semaphore;

use crate::cosmos::{DocumentClient, Freshness, Page, Pages, RangeQuery, Step};
use crate::error::{Error, Result};
use crate::json::decode::Decoder;
use crate::query::sql;
use crate::scan::spec::Scan;
use crate::scan::tasks::QueryTask;

pub(in crate::scan) enum Fetched {
    Page(Page),
    /// Already in the scan's output schema.
    Batch(RecordBatch),
}

impl Fetched {
    pub(in crate::scan) fn size(&self) -> usize {
        match self {
            Self::Page(page) => page.documents.size(),
            Self::Batch(batch) => batch.get_array_memory_size(),
        }
    }
}

pub(in crate::scan) type FetchStream = BoxStream<'static, Result<Fetched>>;

pub(in crate::scan) struct Reader {
    pub(in crate::scan) scan: Arc<Scan>,
    pub(in crate::scan) client: Arc<DocumentClient>,
    pub(in crate::scan) decoder: Arc<Decoder>,
    pub(in crate::scan) select_list: String,
    pub(in crate::scan) memory: MemoryReservation,
    /// One for each request that the whole scan may have in flight.
    pub(in crate::scan) permits: Arc<Semaphore>,
}

/// How many more rows are wanted.
pub(in crate::scan) type Wanted = Arc<AtomicUsize>;

pub(in crate::scan) fn wanted(limit: Option<usize>) -> Wanted {
    Arc::new(AtomicUsize::new(limit.unwrap_or(usize::MAX)))
}

impl Reader {
    pub(in crate::scan) fn rows(self: Arc<Self>, query: QueryTask, wanted: Wanted) -> FetchStream {
        let reader = Arc::clone(&self);
        let body = move |query: &QueryTask| {
            sql::Query::select(&reader.select_list, &query.predicate).body()
        };
        self.pages(query, body, wanted)
            .map_ok(Fetched::Page)
            .boxed()
    }

    /// The pages of a query whose results need no merging.
    pub(in crate::scan) fn pages(
        self: Arc<Self>,
        query: QueryTask,
        body: impl Fn(&QueryTask) -> Vec<u8> + Send + Sync + 'static,
        wanted: Wanted,
    ) -> BoxStream<'static, Result<Page>> {
        let cursor = Cursor {
            reader: self,
            query,
            body: Box::new(body),
            wanted,
            direct: None,
            sdk: None,
        };
        stream::try_unfold(Box::new(cursor), |mut cursor| async move {
            Ok(cursor.next().await?.map(|page| (page, cursor)))
        })
        .boxed()
    }

    pub(in crate::scan) async fn with_permit<T>(&self, request: impl Future<Output = T>) -> T {
        // The semaphore is never closed.
        let _permit = self.permits.acquire().await;
        request.await
    }

    /// Says once that a cheap way has failed, since the other costs more.
    pub(in crate::scan) fn warn_of_fallback(&self, instead: &str, reason: &Error) {
        let subject = format!("{instead} {}", self.scan.target.location);
        self.client.statement.warn_once(subject, || {
            format!("{instead}, which costs more RU: {reason}")
        });
    }
}

/// Spells a query only when its turn comes, since a scan may have thousands waiting.
type BodyOf = dyn Fn(&QueryTask) -> Vec<u8> + Send + Sync;

struct Cursor {
    reader: Arc<Reader>,
    query: QueryTask,
    body: Box<BodyOf>,
    wanted: Wanted,
    direct: Option<RangeQuery>,
    sdk: Option<Pages>,
}

impl Cursor {
    async fn next(&mut self) -> Result<Option<Page>> {
        let reader = Arc::clone(&self.reader);
        let page = match self.wanted.load(Ordering::Relaxed) {
            0 => None,
            most => reader.with_permit(self.request(most)).await?,
        };
        page.iter()
            .for_each(|page| count_down(&self.wanted, page.count));
        Ok(page)
    }

    async fn request(&mut self, most: usize) -> Result<Option<Page>> {
        let Self {
            reader,
            query,
            body,
            ..
        } = self;
        while query.lists_keys {
            let direct = self.direct.get_or_insert_with(|| {
                RangeQuery::new(&reader.client, body(query), query.scope.hash_range())
            });
            match direct.next(most).await? {
                Step::Page(page) => return Ok(Some(page)),
                Step::Done => return Ok(None),
                Step::Repartitioned => {}
                Step::Refused(reason) => {
                    reader.warn_of_fallback("keys are looked up one by one", &reason);
                    query.lists_keys = false;
                }
            }
        }
        let pages = match &mut self.sdk {
            Some(pages) => pages,
            empty => empty.insert(
                Pages::open(&reader.client, body(query), &query.scope, Freshness::Chosen).await?,
            ),
        };
        pages.next(most).await
    }
}

pub(in crate::scan) fn count_down(wanted: &AtomicUsize, rows: usize) {
    // One task does all of a partition's fetching, so this is no race.
    wanted.store(
        wanted.load(Ordering::Relaxed).saturating_sub(rows),
        Ordering::Relaxed,
    );
}

pub(crate) fn lazily<T: Send + 'static>(
    start: impl Future<Output = Result<BoxStream<'static, Result<T>>>> + Send + 'static,
) -> BoxStream<'static, Result<T>> {
    stream::once(start).try_flatten().boxed()
}
