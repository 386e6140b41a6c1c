//! Runs the tasks of one plan partition, and turns what they fetch into batches.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use futures::{StreamExt, TryStreamExt, stream};

use super::demand::Demand;
use super::pages::{
    FetchStream, Fetched, Reader, concurrently, deferred_stream, in_growing_rounds,
};
use super::{aggregate, custom, states, top_k};
use crate::cosmos::Page;
use crate::error::Result;
use crate::plan::decode::decode;
use crate::scan::partitioning::is_small_limit;
use crate::scan::spec::{EarlyStop, ScanMode};
use crate::scan::tasks::Task;

/// Runs the tasks, up to `concurrency` at a time.
pub(crate) fn fetch_all(
    reader: Arc<Reader>,
    mut tasks: Vec<Task>,
    concurrency: usize,
) -> FetchStream {
    let scan = Arc::clone(&reader.scan);
    // The queries of a top-k are read together, since each depends on what the others return.
    let mut sorted = stream::empty().boxed();
    if let ScanMode::TopK(top_k) = &scan.mode {
        let queries = tasks.extract_if(.., |task| matches!(task, Task::Query(_)));
        let queries = queries.filter_map(|task| match task {
            Task::Query(query) => Some(query),
            Task::Point { .. } => None,
        });
        sorted = top_k::fetch(Arc::clone(&reader), top_k, queries.collect(), concurrency);
    }
    let (demand, needs_few) = match scan.early_stop {
        EarlyStop::After(rows) => (Demand::filtered(rows), true),
        _ => (
            Demand::exactly(scan.limit),
            is_small_limit(scan.limit, scan.options()),
        ),
    };
    let streams =
        (tasks.into_iter()).map(move |task| fetch(Arc::clone(&reader), task, demand.clone()));
    let others = if needs_few {
        in_growing_rounds(streams, concurrency)
    } else {
        concurrently(streams, concurrency)
    };
    sorted.map_ok(Fetched::Page).chain(others).boxed()
}

/// Runs one task with the reader for the scan's mode.
fn fetch(reader: Arc<Reader>, task: Task, demand: Demand) -> FetchStream {
    let query = match task {
        Task::Query(query) => query,
        Task::Point { key, id } => {
            return deferred_stream(async move {
                if demand.remaining() == 0 {
                    return Ok(stream::empty().boxed());
                }
                let page = reader
                    .with_permit(reader.client.read_document(&key, &id))
                    .await?;
                demand.record(page.count);
                Ok(stream::iter([Ok(Fetched::Page(page))]).boxed())
            });
        }
    };
    match reader.scan.mode.clone() {
        ScanMode::Rows | ScanMode::TopK(_) => reader.rows(query, demand),
        ScanMode::Aggregate(aggregation) => {
            deferred_stream(aggregate::fetch(reader, aggregation, query))
        }
        ScanMode::Custom(custom) => custom::fetch(reader, &custom, query, demand),
    }
}

/// Decodes what was fetched into a batch of the scan's output schema.
pub(crate) fn to_batch(reader: &Reader, fetched: Fetched) -> Result<RecordBatch> {
    let decode_page = |page: &Page| decode(&reader.decoder, &reader.client, page, &reader.memory);
    match (fetched, &reader.scan.mode) {
        (Fetched::Batch(batch), _) => Ok(batch),
        (Fetched::Page(page), ScanMode::Aggregate(aggregation)) => {
            states::of_rows(aggregation, &decode_page(&page)?)
        }
        (Fetched::Page(page), _) => decode_page(&page),
    }
}
