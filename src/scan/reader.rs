//! Runs the tasks of one partition, and decodes what they fetch.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use datafusion::arrow::array::RecordBatch;
use datafusion::execution::memory_pool::MemoryReservation;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tokio::sync::Semaphore;

use super::spec::{Scan, ScanMode};
use super::tasks::{QueryTask, Task};
use super::{custom, partitioning};
use crate::cosmos::{Counter, DocumentClient, Freshness, Page, Pages, RangeQuery, Step};
use crate::error::{Error, Result};
use crate::json::decode::Decoder;
use crate::query::sql;

pub(super) enum Fetched {
    Page(Page),
    /// Already in the scan's output schema.
    Batch(RecordBatch),
}

impl Fetched {
    pub(super) fn size(&self) -> usize {
        match self {
            Self::Page(page) => page.documents.size(),
            Self::Batch(batch) => batch.get_array_memory_size(),
        }
    }
}

pub(super) type FetchStream = BoxStream<'static, Result<Fetched>>;

pub(super) struct Reader {
    pub(super) scan: Arc<Scan>,
    pub(super) client: Arc<DocumentClient>,
    pub(super) decoder: Arc<Decoder>,
    pub(super) select_list: String,
    pub(super) memory: MemoryReservation,
    /// One for each request that the whole scan may have in flight.
    pub(super) permits: Arc<Semaphore>,
}

/// How many more rows are wanted.
pub(super) type Wanted = Arc<AtomicUsize>;

pub(super) fn wanted(limit: Option<usize>) -> Wanted {
    Arc::new(AtomicUsize::new(limit.unwrap_or(usize::MAX)))
}

impl Reader {
    /// Runs up to `width` tasks side by side.
    pub(super) fn fetch(self: Arc<Self>, tasks: Vec<Task>, width: usize) -> FetchStream {
        let wanted = wanted(self.scan.limit);
        let is_small = partitioning::is_small(self.scan.limit, self.scan.options());
        let start = move |task: Task| Arc::clone(&self).run(task, Arc::clone(&wanted));
        if !is_small {
            return side_by_side(stream::iter(tasks).map(start).boxed(), width);
        }
        // The first range may hold enough. If not, ever more are asked at once.
        let mut tasks = tasks.into_iter().map(start);
        let widths =
            std::iter::successors(Some(1), move |last: &usize| Some((last * 4).min(width)));
        let rounds = widths.map_while(move |width| {
            Some(tasks.by_ref().take(width).collect::<Vec<_>>()).filter(|round| !round.is_empty())
        });
        stream::iter(rounds).flat_map(stream::select_all).boxed()
    }

    fn run(self: Arc<Self>, task: Task, wanted: Wanted) -> FetchStream {
        let query = match task {
            Task::Query(query) => query,
            Task::Point { key, id } => {
                return lazily(async move {
                    if wanted.load(Ordering::Relaxed) == 0 {
                        return Ok(stream::empty().boxed());
                    }
                    let page = self
                        .with_permit(self.client.read_document(&key, &id))
                        .await?;
                    count_down(&wanted, page.count);
                    Ok(stream::iter([Ok(Fetched::Page(page))]).boxed())
                });
            }
        };
        match self.scan.mode.clone() {
            ScanMode::Rows => self.rows(query, wanted),
            ScanMode::TopK(top_k) => lazily(top_k.fetch(self, query)),
            ScanMode::Aggregate(aggregation) => lazily(aggregation.fetch(self, query)),
            ScanMode::Custom(custom) => custom::fetch(self, &custom, query, wanted),
        }
    }

    pub(super) fn rows(self: Arc<Self>, query: QueryTask, wanted: Wanted) -> FetchStream {
        let reader = Arc::clone(&self);
        let body = move |query: &QueryTask| {
            sql::Query::select(&reader.select_list, &query.predicate).body()
        };
        self.pages(query, body, wanted)
            .map_ok(Fetched::Page)
            .boxed()
    }

    /// The pages of a query whose results need no merging.
    pub(super) fn pages(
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

    pub(super) async fn with_permit<T>(&self, request: impl Future<Output = T>) -> T {
        // The semaphore is never closed.
        let _permit = self.permits.acquire().await;
        request.await
    }

    /// Says once that a cheap way has failed, since the other costs more.
    pub(super) fn warn_of_fallback(&self, instead: &str, reason: &Error) {
        let subject = format!("{instead} {}", self.scan.target.location);
        self.client.statement.warn_once(subject, || {
            format!("{instead}, which costs more RU: {reason}")
        });
    }

    pub(super) fn convert(&self, fetched: Fetched) -> Result<RecordBatch> {
        let decode = |page: &Page| decode(&self.decoder, &self.client, page, &self.memory);
        match (fetched, &self.scan.mode) {
            (Fetched::Batch(batch), _) => Ok(batch),
            (Fetched::Page(page), ScanMode::Aggregate(aggregation)) => {
                aggregation.state_of_each_row(&decode(&page)?)
            }
            (Fetched::Page(page), _) => decode(&page),
        }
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

fn count_down(wanted: &AtomicUsize, rows: usize) {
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

pub(crate) fn side_by_side<T: Send + 'static>(
    streams: BoxStream<'static, BoxStream<'static, T>>,
    width: usize,
) -> BoxStream<'static, T> {
    if width > 1 {
        streams.flatten_unordered(width).boxed()
    } else {
        streams.flatten().boxed()
    }
}

/// Decodes a page, and reports the values that did not read as they should.
pub(crate) fn decode(
    decoder: &Decoder,
    client: &DocumentClient,
    page: &Page,
    memory: &MemoryReservation,
) -> Result<RecordBatch> {
    let location = &client.container.location;
    let held = memory.new_empty();
    let has_room = |bytes: usize| held.try_resize(bytes).is_ok();
    let decoded = decoder.decode_within(&page.documents, page.count, &has_room);
    let (batch, found) = decoded.map_err(|error| Error::Data(format!("in {location}, {error}")))?;
    for misfit in &found.misfits {
        report_misfits(client, &misfit.column, misfit.count, || {
            misfit.describe(&page.documents)
        });
    }
    for oddity in &found.other_units {
        client.statement.warn_once(format!("unit {location} {}", oddity.column), || {
            format!(
                "in {location}, {}, which as microseconds is in January 1970. For milliseconds, set \
                 serialization.dateTimeConversionMode to AlwaysEpochMilliseconds; for seconds, \
                 declare the column as BIGINT and use to_timestamp",
                oddity.describe(&page.documents)
            )
        });
    }
    Ok(batch)
}

pub(super) fn report_misfits(
    client: &DocumentClient,
    column: &str,
    count: u64,
    example: impl FnOnce() -> String,
) {
    let location = &client.container.location;
    client.meter.add(Counter::Misfits, count);
    client.statement.warn_once(format!("misfit {location} {column}"), || {
        format!(
            "in {location}, {}. Such values read as NULL: declare the column as VARCHAR to keep \
             them, or set read.schemaConversionMode to Strict to fail",
            example()
        )
    });
}
