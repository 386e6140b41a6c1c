//! Fetches a superset of the first k rows of several tasks.
//!
//! By its first key, a document is NULL, sortable, or a non-string in a text column. Each group has
//! its own queries, so no document is returned twice.

use std::sync::Arc;

use datafusion::common::ScalarValue;
use futures::{StreamExt, TryStreamExt, future, stream};

use super::count::count;
use super::demand::Demand;
use super::merge::{Merged, SortedRange, merge};
use super::pages::{PageStream, Reader, concurrently, deferred_stream, in_growing_rounds};
use super::sort_keys::{Key, SortKeys, is_null};
use crate::error::Result;
use crate::query::predicate::Predicate;
use crate::scan::tasks::{QueryTask, Task};
use crate::scan::top_k::TopK;

/// The most documents that one query for both the NULLs and the non-strings may find.
const MAX_UNSORTABLE: usize = 20;

/// Fetches the documents, with up to `concurrency` queries at a time.
pub(super) fn fetch(
    reader: Arc<Reader>,
    top_k: &TopK,
    tasks: Vec<QueryTask>,
    concurrency: usize,
) -> PageStream {
    let top_k = top_k.clone();
    deferred_stream(async move {
        if has_few_matches(&reader, &top_k, &tasks).await? {
            let all = tasks
                .into_iter()
                .map(move |task| Arc::clone(&reader).documents(task, Demand::unlimited()));
            return Ok(concurrently(all, concurrency));
        }
        let fetcher = Fetcher {
            sort: Arc::new(SortKeys::new(&reader.scan, &top_k)?),
            reader,
            tasks: tasks.into(),
            concurrency,
        };
        if !top_k.has_nulls_first {
            let (values, found) = fetcher.clone().sortable(top_k.k).await?;
            let others = fetcher.unsortable(Demand::filtered(top_k.k.saturating_sub(found)));
            return Ok(values.chain(others).boxed());
        }
        let demand = Demand::filtered(top_k.k);
        let others = fetcher.unsortable(demand.clone());
        let values =
            deferred_stream(async move { Ok(fetcher.sortable(demand.remaining()).await?.0) });
        Ok(others.chain(values).boxed())
    })
}

/// Whether so few documents match that fetching them all is cheaper than sorting.
async fn has_few_matches(reader: &Reader, top_k: &TopK, tasks: &[QueryTask]) -> Result<bool> {
    let to_count = |task: &QueryTask| {
        let filter = reader.scan.count_before_sorting(top_k, &task.predicate)?;
        Some(Task::Query(task.with_predicate(filter)))
    };
    let Some(counts) = tasks.iter().map(to_count).collect() else {
        return Ok(false);
    };
    let matches = count(&reader.client, counts).await?;
    // Sorting takes up to two more queries for each task.
    let cost = reader.scan.estimate.cost_model();
    let is_cheap = |matches| cost.charge(0, matches) < cost.charge(2 * tasks.len(), 0);
    Ok(matches.is_some_and(|matches| is_cheap(matches) || !top_k.is_few_of(matches)))
}

/// The tasks of one top-k.
#[derive(Clone)]
struct Fetcher {
    reader: Arc<Reader>,
    sort: Arc<SortKeys>,
    tasks: Arc<[QueryTask]>,
    concurrency: usize,
}

impl Fetcher {
    /// Fetches all the non-strings, and NULLs until `demand` is met.
    fn unsortable(&self, demand: Demand) -> PageStream {
        let needs_nulls = demand.remaining() > 0;
        let (fetcher, takes_any) = (self.clone(), self.sort.queries.top_k.takes_any_nulls());
        let streams = (0..self.tasks.len()).map(move |at| {
            let (fetcher, demand) = (fetcher.clone(), demand.clone());
            deferred_stream(async move {
                let needs_nulls = if takes_any {
                    demand.remaining() > 0
                } else {
                    needs_nulls
                };
                fetcher
                    .unsortable_in(&fetcher.tasks[at], needs_nulls.then_some(demand))
                    .await
            })
        });
        if needs_nulls && takes_any {
            in_growing_rounds(streams, self.concurrency)
        } else {
            concurrently(streams, self.concurrency)
        }
    }

    /// Fetches one task's non-strings, and its NULLs if there is a demand for them.
    async fn unsortable_in(&self, task: &QueryTask, demand: Option<Demand>) -> Result<PageStream> {
        let (queries, column) = (&self.sort.queries, self.sort.queries.first());
        let non_strings = self.documents(task, column.non_strings(), Demand::unlimited());
        let nulls = queries.nulls(&task.predicate);
        let Some(demand) = demand.filter(|_| nulls != Predicate::FALSE) else {
            return Ok(non_strings);
        };
        // Usually there are none of either kind, which one query can tell.
        if column.non_strings() != Predicate::FALSE && self.reader.scan.is_filter_indexed() {
            let few = MAX_UNSORTABLE.min(demand.remaining());
            let both = task.and(column.unsortable());
            if let Some(pages) = self.reader.documents_if_at_most(both, few).await? {
                for page in &pages {
                    demand.subtract(self.sort.of(page)?.into_iter().filter(is_null).count());
                }
                return Ok(stream::iter(pages).map(Ok).boxed());
            }
        }
        let own_demand = if !queries.top_k.takes_any_nulls() {
            Demand::unlimited()
        } else if column.has_exact_order() {
            Demand::exactly(Some(demand.remaining()))
        } else {
            demand.clone()
        };
        let nulls = self.documents(task, nulls, own_demand);
        let nulls = if column.has_exact_order() {
            nulls
        } else {
            self.retain(nulls, is_null)
        };
        let nulls = nulls.inspect_ok(move |page| demand.subtract(page.count));
        Ok(non_strings.chain(nulls).boxed())
    }

    /// Fetches a superset of the first `k` sortable rows, and says how many it is sure to have. If
    /// the sorted query is refused or does not fit in memory, it fetches all of them.
    async fn sortable(mut self, k: usize) -> Result<(PageStream, usize)> {
        if k == 0 {
            return Ok((stream::empty().boxed(), 0));
        }
        let reservation = self.reader.memory.new_empty();
        let mut top_k = TopK {
            k,
            ..self.sort.queries.top_k.clone()
        };
        let (ranges, cutoff) = loop {
            self.sort = Arc::new(SortKeys::new(&self.reader.scan, &top_k)?);
            match merge(
                &self.reader,
                &self.sort,
                &self.tasks,
                &reservation,
                self.concurrency,
            )
            .await?
            {
                Merged::Ranges { ranges, cutoff } => break (ranges, cutoff),
                Merged::Refused(_) if let Some(plain) = top_k.without_composite_index() => {
                    top_k = plain;
                    continue;
                }
                Merged::Refused(reason) => {
                    self.reader
                        .client
                        .warn_of_fallback("documents are fetched for ORDER BY", &reason);
                }
                Merged::TooLarge => {}
            }
            let all: Vec<PageStream> = self
                .tasks
                .iter()
                .map(|task| self.all_up_to(task, None))
                .collect();
            return Ok((concurrently(all.into_iter(), self.concurrency), 0));
        };
        let found = ranges.iter().map(|range| range.keys.len()).sum();
        let concurrency = self.concurrency;
        let streams = ranges.into_iter().map(move |range| {
            // Naming the reservation moves it into the closure, which the stream owns.
            let _reservation = &reservation;
            self.complete(range, cutoff.as_ref())
        });
        Ok((concurrently(streams, concurrency), found))
    }

    /// Returns a range's sorted rows, with any others that may belong before or at `cutoff`.
    fn complete(&self, range: SortedRange, cutoff: Option<&Key>) -> PageStream {
        let (queries, bound) = (&self.sort.queries, cutoff.map(Vec::as_slice));
        // The order of the range's last row and the cutoff, if no later row can come before it.
        let reached = (range.keys.last().zip(cutoff))
            .filter(|(last, _)| self.sort.sorts_same_in_service(last))
            .map(|(last, cutoff)| (self.sort.compare(last, cutoff), cutoff.clone()));
        let is_complete = range.is_complete(queries.top_k.k);
        let SortedRange { task, pages, .. } = range;
        let pages = stream::iter(pages).map(Ok).boxed();
        let sorted = match reached {
            _ if is_complete => self.without_nulls(pages),
            Some((order, cutoff)) if order.is_eq() && queries.top_k.needs_ties => {
                let ties = self.documents(&task, queries.ties(&cutoff), Demand::unlimited());
                let tied = cutoff.clone();
                let ties = self.retain(ties, move |key| *key == tied);
                self.retain(pages, move |key| *key != cutoff)
                    .chain(ties)
                    .boxed()
            }
            Some((order, _)) if order.is_ge() => pages,
            _ => return self.all_up_to(&task, bound),
        };
        let others = self.documents(
            &task,
            queries.with_unsortable_key(bound),
            Demand::unlimited(),
        );
        sorted.chain(others).boxed()
    }

    /// Fetches the sortable rows up to a bound, in no order.
    fn all_up_to(&self, task: &QueryTask, bound: Option<&[ScalarValue]>) -> PageStream {
        self.without_nulls(self.documents(
            task,
            self.sort.queries.up_to(bound),
            Demand::unlimited(),
        ))
    }

    /// Drops the values that the service sorts but that read as NULL. The query for NULLs has them.
    fn without_nulls(&self, pages: PageStream) -> PageStream {
        if self.sort.queries.first().has_exact_order() {
            return pages;
        }
        self.retain(pages, |key| !is_null(key))
    }

    fn documents(&self, task: &QueryTask, condition: Predicate, demand: Demand) -> PageStream {
        Arc::clone(&self.reader).documents(task.and(condition), demand)
    }

    /// Keeps the documents whose key passes a test.
    fn retain(
        &self,
        pages: PageStream,
        passes: impl Fn(&Key) -> bool + Send + 'static,
    ) -> PageStream {
        let sort = Arc::clone(&self.sort);
        pages
            .and_then(move |page| future::ready(sort.retain(page, &passes)))
            .boxed()
    }
}
