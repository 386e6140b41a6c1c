//! Runs the tasks of one plan partition, and turns what they fetch into batches.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use futures::StreamExt;
use futures::stream::{self, BoxStream};

use super::pages::{FetchStream, Fetched, Reader, RemainingRows, deferred_stream};
use super::{aggregate, custom, top_k};
use crate::cosmos::Page;
use crate::error::Result;
use crate::plan::decode::decode;
use crate::scan::partitioning::is_small_limit;
use crate::scan::spec::ScanMode;
use crate::scan::tasks::Task;

/// Runs the tasks, up to `concurrency` at a time.
pub(crate) fn fetch_all(reader: Arc<Reader>, tasks: Vec<Task>, concurrency: usize) -> FetchStream {
    let remaining = RemainingRows::new(reader.scan.limit);
    let has_small_limit = is_small_limit(reader.scan.limit, reader.scan.options());
    let start = move |task: Task| fetch(Arc::clone(&reader), task, remaining.clone());
    if !has_small_limit {
        return flatten_concurrently(stream::iter(tasks).map(start).boxed(), concurrency);
    }
    // The first task may satisfy a small limit, so it runs alone. Each later round runs four times
    // as many tasks, up to `concurrency`.
    let mut tasks = tasks.into_iter().map(start);
    let round_sizes = std::iter::successors(Some(1), move |last: &usize| {
        Some((last * 4).min(concurrency))
    });
    let rounds = round_sizes.map_while(move |size| {
        Some(tasks.by_ref().take(size).collect::<Vec<_>>()).filter(|round| !round.is_empty())
    });
    stream::iter(rounds).flat_map(stream::select_all).boxed()
}

/// Runs one task with the reader for the scan's mode.
fn fetch(reader: Arc<Reader>, task: Task, remaining: RemainingRows) -> FetchStream {
    let query = match task {
        Task::Query(query) => query,
        Task::Point { key, id } => {
            return deferred_stream(async move {
                if remaining.get() == 0 {
                    return Ok(stream::empty().boxed());
                }
                let page = reader
                    .with_permit(reader.client.read_document(&key, &id))
                    .await?;
                remaining.subtract(page.count);
                Ok(stream::iter([Ok(Fetched::Page(page))]).boxed())
            });
        }
    };
    match reader.scan.mode.clone() {
        ScanMode::Rows => reader.rows(query, remaining),
        ScanMode::TopK(top_k) => deferred_stream(top_k::fetch(reader, top_k, query)),
        ScanMode::Aggregate(aggregation) => {
            deferred_stream(aggregate::fetch(reader, aggregation, query))
        }
        ScanMode::Custom(custom) => custom::fetch(reader, &custom, query, remaining),
    }
}

/// Decodes what was fetched into a batch of the scan's output schema.
pub(crate) fn to_batch(reader: &Reader, fetched: Fetched) -> Result<RecordBatch> {
    let decode_page = |page: &Page| decode(&reader.decoder, &reader.client, page, &reader.memory);
    match (fetched, &reader.scan.mode) {
        (Fetched::Batch(batch), _) => Ok(batch),
        (Fetched::Page(page), ScanMode::Aggregate(aggregation)) => {
            aggregate::rows_to_states(aggregation, &decode_page(&page)?)
        }
        (Fetched::Page(page), _) => decode_page(&page),
    }
}

/// Merges the streams, polling up to `concurrency` of them at a time.
fn flatten_concurrently<T: Send + 'static>(
    streams: BoxStream<'static, BoxStream<'static, T>>,
    concurrency: usize,
) -> BoxStream<'static, T> {
    if concurrency > 1 {
        streams.flatten_unordered(concurrency).boxed()
    } else {
        streams.flatten().boxed()
    }
}
