//! Reads the sorted queries of several ranges, each only as far as the first k rows can reach.
//!
//! Each range is first asked for a little more than its share of k. After that, only the ranges
//! whose last row still comes before the k-th of all are asked for more.

use std::sync::Arc;

use datafusion::common::ScalarValue;
use datafusion::execution::memory_pool::MemoryReservation;
use futures::{StreamExt, TryStreamExt, stream};

use super::pages::Reader;
use super::sort_keys::{Key, SortKeys};
use crate::cosmos::{Page, PartialPages, PartialStep, Refusal, Scope};
use crate::error::Result;
use crate::scan::tasks::QueryTask;

/// The outcome of reading the sorted queries.
pub(super) enum Merged {
    /// `cutoff` is the key of the k-th row, if there are that many.
    Ranges {
        ranges: Vec<SortedRange>,
        cutoff: Option<Key>,
    },
    Refused(Refusal),
    TooLarge,
}

/// The sorted query of one task in one range, and what it has returned.
pub(super) struct SortedRange {
    pub(super) task: QueryTask,
    pub(super) pages: Vec<Page>,
    /// The keys of the rows, in the service's order, without those that have a NULL.
    pub(super) keys: Vec<Key>,
    query: Option<PartialPages>,
    returned: usize,
    has_ended: bool,
    refusal: Option<Refusal>,
}

impl SortedRange {
    fn new(task: QueryTask) -> Self {
        Self {
            task,
            pages: Vec::new(),
            keys: Vec::new(),
            query: None,
            returned: 0,
            has_ended: false,
            refusal: None,
        }
    }

    /// Whether the range has no sortable rows but those in `pages`.
    pub(super) fn is_complete(&self, k: usize) -> bool {
        self.has_ended && self.returned <= k
    }

    /// Fetches `wanted` more rows, or all that are left.
    async fn advance(&mut self, reader: &Reader, sort: &SortKeys, wanted: usize) -> Result<()> {
        let query = match &mut self.query {
            Some(query) => query,
            empty => {
                let sorted = sort
                    .queries
                    .sorted(&reader.select_list, &self.task.predicate);
                empty.insert(PartialPages::open(&reader.client, &sorted, &self.task.scope).await?)
            }
        };
        let goal = (self.returned + wanted).min(sort.queries.top_k.k + 1);
        while self.returned < goal {
            match reader.with_permit(query.next(goal - self.returned)).await? {
                PartialStep::Page(page) => {
                    let keys = sort.of(&page)?.into_iter();
                    self.keys
                        .extend(keys.filter(|key| !key.iter().any(ScalarValue::is_null)));
                    self.returned += page.count;
                    self.pages.push(page);
                }
                PartialStep::Restarted => {
                    (self.pages, self.keys, self.returned) = (Vec::new(), Vec::new(), 0);
                    return Ok(());
                }
                PartialStep::Refused(refusal) => {
                    self.refusal = Some(refusal);
                    return Ok(());
                }
                PartialStep::Done => break,
            }
        }
        self.has_ended = self.returned < goal || self.returned > sort.queries.top_k.k;
        Ok(())
    }

    /// Returns this range, or a new one for each child if it has split. The children's results
    /// would follow one another, and so not be in order.
    fn or_children(self, reader: &Reader) -> Vec<Self> {
        let Scope::HashRange(hash_range) = &self.task.scope else {
            return vec![self];
        };
        let children = reader.client.container.split_by_range(hash_range);
        if children.len() <= 1 {
            return vec![self];
        }
        let child = |(part, _)| {
            Self::new(QueryTask {
                scope: Scope::HashRange(part),
                ..self.task.clone()
            })
        };
        children.into_iter().map(child).collect()
    }
}

/// Reads until no range can have another row before the k-th. `reservation` holds the pages'
/// memory.
pub(super) async fn merge(
    reader: &Arc<Reader>,
    sort: &SortKeys,
    tasks: &[QueryTask],
    reservation: &MemoryReservation,
    concurrency: usize,
) -> Result<Merged> {
    let k = sort.queries.top_k.k;
    let mut ranges: Vec<SortedRange> = tasks.iter().cloned().map(SortedRange::new).collect();
    loop {
        ranges = ranges
            .into_iter()
            .flat_map(|range| range.or_children(reader))
            .collect();
        let mut keys: Vec<&Key> = ranges.iter().flat_map(|range| &range.keys).collect();
        keys.sort_by(|a, b| sort.compare(a, b));
        // How many of the first k rows may still come from each range.
        let room_in = |range: &SortedRange| match range.keys.last() {
            _ if range.has_ended => 0,
            Some(last) => {
                k.saturating_sub(keys.partition_point(|key| sort.compare(key, last).is_le()))
            }
            None => k,
        };
        let rooms: Vec<usize> = ranges.iter().map(room_in).collect();
        let open_ranges = rooms.iter().filter(|room| **room > 0).count();
        if open_ranges == 0 {
            let cutoff = keys.get(k - 1).copied().cloned();
            return Ok(Merged::Ranges { ranges, cutoff });
        }
        let mut requests = Vec::new();
        for (range, room) in ranges.iter_mut().zip(rooms).filter(|(_, room)| *room > 0) {
            requests.push(range.advance(reader, sort, share_with_margin(room, open_ranges)));
        }
        stream::iter(requests)
            .buffer_unordered(concurrency)
            .try_collect::<()>()
            .await?;
        if let Some(refusal) = ranges.iter_mut().find_map(|range| range.refusal.take()) {
            return Ok(Merged::Refused(refusal));
        }
        let pages = ranges.iter().flat_map(|range| &range.pages);
        if reservation
            .try_resize(pages.map(|page| page.documents.size()).sum())
            .is_err()
        {
            return Ok(Merged::TooLarge);
        }
    }
}

/// One range's share of `rows` rows, and two standard deviations more. Few ranges then need another
/// page, which costs as much as about a hundred documents.
pub(in crate::scan) fn share_with_margin(rows: usize, ranges: usize) -> usize {
    let share = rows.div_ceil(ranges.max(1));
    (share + 2 * share.isqrt() + 2).min(rows + 1)
}
