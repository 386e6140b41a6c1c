//! Runs the tasks of one plan partition, and turns what they fetch into batches.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use datafusion::arrow::array::RecordBatch;
use futures::StreamExt;
use futures::stream::{self, BoxStream};

use super::custom;
use super::pages::{FetchStream, Fetched, Reader, Wanted, count_down, lazily, wanted};
use crate::cosmos::Page;
use crate::error::Result;
use crate::plan::decode::decode;
use crate::scan::partitioning::is_small_limit;
use crate::scan::spec::ScanMode;
use crate::scan::tasks::Task;

/// Runs up to `width` tasks side by side.
pub(crate) fn fetch_all(reader: Arc<Reader>, tasks: Vec<Task>, width: usize) -> FetchStream {
    let wanted = wanted(reader.scan.limit);
    let is_small = is_small_limit(reader.scan.limit, reader.scan.options());
    let start = move |task: Task| fetch(Arc::clone(&reader), task, Arc::clone(&wanted));
    if !is_small {
        return side_by_side(stream::iter(tasks).map(start).boxed(), width);
    }
    // The first range may hold enough. If not, ever more are asked at once.
    let mut tasks = tasks.into_iter().map(start);
    let widths = std::iter::successors(Some(1), move |last: &usize| Some((last * 4).min(width)));
    let rounds = widths.map_while(move |width| {
        Some(tasks.by_ref().take(width).collect::<Vec<_>>()).filter(|round| !round.is_empty())
    });
    stream::iter(rounds).flat_map(stream::select_all).boxed()
}

/// Fetches what one task asks for, in the way that the scan's mode needs.
fn fetch(reader: Arc<Reader>, task: Task, wanted: Wanted) -> FetchStream {
    let query = match task {
        Task::Query(query) => query,
        Task::Point { key, id } => {
            return lazily(async move {
                if wanted.load(Ordering::Relaxed) == 0 {
                    return Ok(stream::empty().boxed());
                }
                let page = reader
                    .with_permit(reader.client.read_document(&key, &id))
                    .await?;
                count_down(&wanted, page.count);
                Ok(stream::iter([Ok(Fetched::Page(page))]).boxed())
            });
        }
    };
    match reader.scan.mode.clone() {
        ScanMode::Rows => reader.rows(query, wanted),
        ScanMode::TopK(top_k) => lazily(top_k.fetch(reader, query)),
        ScanMode::Aggregate(aggregation) => lazily(aggregation.fetch(reader, query)),
        ScanMode::Custom(custom) => custom::fetch(reader, &custom, query, wanted),
    }
}

/// Decodes what was fetched into a batch of the scan's output schema.
pub(crate) fn to_batch(reader: &Reader, fetched: Fetched) -> Result<RecordBatch> {
    let decode_page = |page: &Page| decode(&reader.decoder, &reader.client, page, &reader.memory);
    match (fetched, &reader.scan.mode) {
        (Fetched::Batch(batch), _) => Ok(batch),
        (Fetched::Page(page), ScanMode::Aggregate(aggregation)) => {
            aggregation.state_of_each_row(&decode_page(&page)?)
        }
        (Fetched::Page(page), _) => decode_page(&page),
    }
}

fn side_by_side<T: Send + 'static>(
    streams: BoxStream<'static, BoxStream<'static, T>>,
    width: usize,
) -> BoxStream<'static, T> {
    if width > 1 {
        streams.flatten_unordered(width).boxed()
    } else {
        streams.flatten().boxed()
    }
}
