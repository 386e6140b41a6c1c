//! Counts documents through the index for a decision, such as the choice of a join's sides.

use std::sync::Arc;

use super::estimate::listed_ids;
use super::read::count::count;
use super::spec::Scan;
use super::tasks::tasks_by_hash_range;
use crate::cosmos::{DocumentClient, Meter, Spending, StatementState};
use crate::error::Result;
use crate::query::predicate::Predicate;

/// The number of documents that the index finds for a scan, and what it cost to learn.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Counted {
    pub(crate) documents: usize,
    pub(crate) request_charge: f64,
}

/// The part of a scan's filter that the index can count, if a count would improve its estimate.
pub(crate) fn countable_filter(scan: &Scan) -> Option<Predicate> {
    let is_unknown = scan.accepts_pushdown() && listed_ids(&scan.predicate).is_none();
    Some(scan.indexing.countable_part(&scan.predicate))
        .filter(|filter| is_unknown && !scan.indexing.is_building && *filter != Predicate::TRUE)
}

/// Counts the documents that match `filter`, at a page for each range. Returns `None` if the
/// service refuses.
pub(crate) async fn count_matches(
    scan: &Scan,
    filter: &Predicate,
    spending: &Arc<Spending>,
) -> Result<Option<Counted>> {
    let (account, container) = (&scan.target.account, scan.target.open().await?);
    let meter = Meter::with_parent(&account.pool.meter);
    let statement = StatementState::for_planning(Arc::clone(spending));
    let client = account
        .document_client(container, Arc::clone(&meter), statement)
        .await?;
    let hash_ranges = scan.layout.hash_ranges();
    let tasks =
        tasks_by_hash_range(container, filter, &hash_ranges, scan.options(), true)?.concat();
    Ok(count(&client, tasks).await?.map(|documents| Counted {
        documents,
        request_charge: meter.usage().request_charge,
    }))
}

/// Counts all of a container's documents. Returns `None` if a query fails.
pub(crate) async fn count_all(client: &Arc<DocumentClient>) -> Option<usize> {
    let (container, all) = (&client.container, Predicate::TRUE);
    let ranges = container.ranges();
    let hash_ranges: Vec<_> = ranges
        .iter()
        .map(|range| range.hash_range.clone())
        .collect();
    let tasks = tasks_by_hash_range(container, &all, &hash_ranges, &client.options, true).ok()?;
    count(client, tasks.concat()).await.ok()?
}
