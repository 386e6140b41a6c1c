//! Counts documents through the index.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};

use crate::cosmos::{DocumentClient, PartialResults};
use crate::error::Result;
use crate::query::aggregate::as_count;
use crate::query::index_aggregate::count_query;
use crate::scan::tasks::Task;

/// Counts the documents that the tasks would return, at a page for each. Returns `None` if the
/// service refuses.
pub(in crate::scan) async fn count(
    client: &Arc<DocumentClient>,
    tasks: Vec<Task>,
) -> Result<Option<usize>> {
    let requests: Vec<_> = tasks
        .into_iter()
        .map(|task| count_task(client, task))
        .collect();
    let counts = stream::iter(requests).buffer_unordered(client.options.read().max_concurrency);
    let counts: Vec<Option<u64>> = counts.try_collect().await?;
    Ok(counts
        .into_iter()
        .sum::<Option<u64>>()
        .map(|total| total as usize))
}

async fn count_task(client: &Arc<DocumentClient>, task: Task) -> Result<Option<u64>> {
    let Task::Query(task) = task else {
        return Ok(Some(1));
    };
    let query = count_query(&task.predicate);
    let PartialResults::Pages(pages) = client
        .partial_results(&query, &task.scope, |_| true)
        .await?
    else {
        return Ok(None);
    };
    let rows: Result<Vec<_>> = pages.iter().map(|page| page.documents.parse()).collect();
    Ok(rows?.concat().iter().map(as_count).sum())
}
