//! Has the index compute the partial aggregate of one range, with a few queries for each column.
//!
//! The counts come first, and decide whether going on is cheaper than loading the documents. Only
//! the values that the index cannot judge are fetched, and only after that decision.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, future, stream};
use serde_json::Value;

use super::demand::Demand;
use super::merge::{Merged, merge};
use super::pages::{FetchStream, Fetched, PageStream, Reader};
use super::sort_keys::SortKeys;
use super::states;
use crate::cosmos::{Counter, PartialResults, Refusal};
use crate::error::{Error, Result};
use crate::plan::decode::{decode, has_reported_misfits};
use crate::query::aggregate::{Measure, as_count};
use crate::query::index_aggregate::{Answer, ColumnQuery, count_query};
use crate::query::predicate::Predicate;
use crate::query::rewrite::IntegerSplit;
use crate::query::sql::Query;
use crate::scan::aggregation::{Aggregation, extreme_as_top_k, is_cheaper};
use crate::scan::tasks::QueryTask;

/// So many values around a minimum or a maximum are fetched without being counted first.
const FEW_VALUES: usize = 30;

/// Why the index did not give a range's aggregate.
pub(super) enum Declined {
    /// One query that loads the documents costs less.
    LoadingIsCheaper,
    /// The service refused a query, or its result cannot be trusted.
    NeedsDocuments,
    Failed(Error),
}

impl From<Error> for Declined {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// Fetches the partial states for one task.
pub(super) async fn fetch(
    reader: &Arc<Reader>,
    aggregation: &Aggregation,
    columns: &[ColumnQuery],
    task: &QueryTask,
) -> Result<FetchStream, Declined> {
    let IntegerSplit {
        integers,
        fractions,
    } = task.predicate.split_integers();
    let mut range = RangeAggregate {
        reader,
        aggregation,
        task: task.with_predicate(integers),
        matches: None,
        states: Vec::new(),
        fetches: Vec::new(),
        documents_to_fetch: 0,
        unseen_misfits: 0,
        has_loaded: false,
    };
    let estimate = &reader.scan.estimate;
    if aggregation.counts_first(columns, &task.predicate, estimate) {
        let matches = range.count(Predicate::TRUE).await?;
        range.matches = Some(matches);
        range.add_state(|measure| (measure == Measure::CountAll).then(|| matches.into()));
        if matches > 0 && !is_cheaper(columns, matches as usize, estimate) {
            return Err(Declined::LoadingIsCheaper);
        }
    }
    for column in columns {
        if range.matches == Some(0) {
            break;
        }
        if range.has_loaded {
            return Err(Declined::LoadingIsCheaper);
        }
        range.add_column(column).await?;
    }
    let batch = states::of_results(aggregation, &reader.scan, &range.states);
    let batch = Fetched::Batch(batch.ok_or(Declined::NeedsDocuments)?);
    reader
        .client
        .meter
        .add(Counter::Misfits, range.unseen_misfits);
    let fractions = Arc::clone(reader).rows(task.with_predicate(fractions), Demand::unlimited());
    let fetches = stream::iter(range.fetches).flatten();
    Ok(stream::iter([Ok(batch)])
        .chain(fetches)
        .chain(fractions)
        .boxed())
}

pub(super) fn warn_of_refusal(reader: &Reader, reason: &Refusal) {
    reader
        .client
        .warn_of_fallback("documents are fetched for an aggregate", reason);
}

/// What the index has said about one task so far.
struct RangeAggregate<'a> {
    reader: &'a Arc<Reader>,
    aggregation: &'a Aggregation,
    /// The task, with a predicate that the index serves.
    task: QueryTask,
    /// The number of documents that match, if they were counted.
    matches: Option<u64>,
    /// Partial states, with one value for each measure.
    states: Vec<Vec<Value>>,
    /// The queries for the values that the index cannot judge. They have not started.
    fetches: Vec<FetchStream>,
    documents_to_fetch: u64,
    /// The misfits that were counted and will not be decoded.
    unseen_misfits: u64,
    /// The service loaded the documents for a query after all, so it would for each further column.
    has_loaded: bool,
}

impl RangeAggregate<'_> {
    /// Runs a query, and returns its rows: one or none for each page.
    async fn results(&mut self, query: &Query) -> Result<Vec<Value>, Declined> {
        let reservation = self.reader.memory.new_empty();
        let pages = match self
            .reader
            .partial_results(query, &self.task.scope, &reservation)
            .await?
        {
            PartialResults::Pages(pages) => pages,
            PartialResults::TooLarge => return Err(Declined::NeedsDocuments),
            PartialResults::Refused(reason) => {
                warn_of_refusal(self.reader, &reason);
                return Err(Declined::NeedsDocuments);
            }
        };
        let cost = self.reader.scan.estimate.cost_model();
        let loaded = pages.iter().filter_map(|page| page.loaded).sum();
        self.has_loaded |= cost.charge(0, loaded) > cost.charge(1, 0);
        let rows: Result<Vec<_>> = pages.iter().map(|page| page.documents.parse()).collect();
        Ok(rows.map_err(|_| Declined::NeedsDocuments)?.concat())
    }

    /// Counts the task's documents that meet a condition.
    async fn count(&mut self, condition: Predicate) -> Result<u64, Declined> {
        let filter = self.task.and(condition).predicate;
        if *filter == Predicate::FALSE {
            return Ok(0);
        }
        let rows = self.results(&count_query(&filter)).await?;
        rows.iter()
            .map(as_count)
            .sum::<Option<u64>>()
            .ok_or(Declined::NeedsDocuments)
    }

    /// Adds a state with the values that `value_of` gives, which is neutral for the other measures.
    fn add_state(&mut self, mut value_of: impl FnMut(Measure) -> Option<Value>) {
        let value = |measure: &Measure| value_of(*measure).unwrap_or(states::neutral(*measure));
        self.states
            .push(self.aggregation.measures.iter().map(value).collect());
    }

    async fn add_column(&mut self, column: &ColumnQuery) -> Result<(), Declined> {
        let Some(fits) = &column.fits else {
            return self.add_sorts(column, &column.measures).await;
        };
        let (mut aggregated, mut untrusted) = (0, Vec::new());
        for row in self
            .results(&column.query(&self.task.and(fits.clone()).predicate))
            .await?
        {
            let count = column.count(&row).ok_or(Declined::NeedsDocuments)?;
            aggregated += count;
            self.add_state(|measure| {
                match column
                    .measures
                    .contains(&measure)
                    .then(|| column.answer(&row, count, measure))?
                {
                    Answer::Value(value) => return Some(value),
                    Answer::Untrusted if untrusted.contains(&measure) => {}
                    Answer::Untrusted => untrusted.push(measure),
                }
                None
            });
        }
        if !untrusted.iter().all(|measure| measure.is_extreme()) {
            return Err(Declined::NeedsDocuments);
        }
        self.add_sorts(column, &untrusted).await?;
        if self.matches == Some(aggregated) || self.task.predicate.guarantees(fits) {
            return Ok(());
        }
        self.add_other_values(column).await
    }

    /// Fetches the values that may fit the column, and counts those that do not.
    async fn add_other_values(&mut self, column: &ColumnQuery) -> Result<(), Declined> {
        let others = self.count(column.others()).await?;
        let misfits = match (&column.undecided, others) {
            (Predicate::Constant(false), _) | (_, 0) => others,
            _ => self.count(column.misfits.clone()).await?,
        };
        let reader = self.reader.of_column(column.column)?;
        let task = self.task.clone();
        let fetch = |values: &Predicate, limit| {
            Arc::clone(&reader).documents(task.and(values.clone()), Demand::exactly(limit))
        };
        let mut pages = Vec::new();
        if others > misfits {
            pages.push(fetch(&column.undecided, None));
            self.plan_to_fetch(others - misfits)?;
        }
        // Decoding one misfit gives the warning its example, or fails the statement.
        let is_reported = has_reported_misfits(&reader.client, &column.property.path.column_name());
        let needs_example =
            misfits > 0 && (!is_reported || reader.scan.decode_options().fails_at_misfits);
        if needs_example {
            pages.push(fetch(&column.misfits, Some(1)));
        }
        self.unseen_misfits += misfits - u64::from(needs_example);
        self.add_fetch(
            reader,
            stream::iter(pages).flatten().boxed(),
            column.measures.clone(),
        );
        Ok(())
    }

    /// Finds each of these minimums and maximums by sorting. The first sorted value is a bound, and
    /// every value that may lie beyond it is fetched.
    async fn add_sorts(
        &mut self,
        column: &ColumnQuery,
        extremes: &[Measure],
    ) -> Result<(), Declined> {
        for measure in extremes {
            let reader = self.reader.of_column(column.column)?;
            let sort = SortKeys::new(&reader.scan, &extreme_as_top_k(column, *measure))?;
            let (tasks, reservation) = ([self.task.clone()], reader.memory.new_empty());
            let pages = match merge(&reader, &sort, &tasks, &reservation, 1).await? {
                Merged::Ranges { ranges, .. }
                    if ranges.iter().all(|range| range.is_complete(1)) =>
                {
                    stream::iter(ranges.into_iter().flat_map(|range| range.pages))
                        .map(Ok)
                        .boxed()
                }
                Merged::Ranges { cutoff, .. } => {
                    self.values_where(&reader, sort.queries.up_to(cutoff.as_deref()))
                        .await?
                }
                Merged::Refused(reason) => {
                    warn_of_refusal(&reader, &reason);
                    return Err(Declined::NeedsDocuments);
                }
                Merged::TooLarge => return Err(Declined::NeedsDocuments),
            };
            self.add_fetch(reader, pages, vec![*measure]);
        }
        Ok(())
    }

    /// Returns the documents that meet a condition. If they are more than a few, they are counted
    /// and not yet fetched.
    async fn values_where(
        &mut self,
        reader: &Arc<Reader>,
        condition: Predicate,
    ) -> Result<PageStream, Declined> {
        let task = self.task.and(condition.clone());
        if let Some(pages) = reader
            .documents_if_at_most(task.clone(), FEW_VALUES)
            .await?
        {
            return Ok(stream::iter(pages).map(Ok).boxed());
        }
        let documents = self
            .count(reader.scan.indexing.countable_part(&condition))
            .await?;
        self.plan_to_fetch(documents)?;
        Ok(Arc::clone(reader).documents(task, Demand::exactly(None)))
    }

    /// Notes documents that will be fetched for one column. Declines if the columns together would
    /// load more than fetching every match once.
    fn plan_to_fetch(&mut self, documents: u64) -> Result<(), Declined> {
        let is_first = self.documents_to_fetch == 0;
        self.documents_to_fetch += documents;
        let in_range = self.reader.scan.estimate.range_rows.map(|rows| rows as u64);
        match self.matches.or(in_range) {
            Some(all) if !is_first && self.documents_to_fetch > all => {
                Err(Declined::NeedsDocuments)
            }
            _ => Ok(()),
        }
    }

    /// Adds the pages of a reader for one column, whose values count towards `measures`.
    fn add_fetch(&mut self, reader: Arc<Reader>, pages: PageStream, measures: Vec<Measure>) {
        let aggregation = self.aggregation.clone();
        let to_states = move |page| {
            let rows = decode(&reader.decoder, &reader.client, &page, &reader.memory)?;
            states::of_values(&aggregation, &measures, rows.column(0)).map(Fetched::Batch)
        };
        self.fetches.push(
            pages
                .and_then(move |page| future::ready(to_states(page)))
                .boxed(),
        );
    }
}
