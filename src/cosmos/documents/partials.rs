//! Collects the results of a query that aggregates or sorts in each range, for the caller to merge.

use std::sync::Arc;

use super::client::DocumentClient;
use super::headers::Freshness;
use super::page::Page;
use super::pages::{Pages, Scope};
use super::probes::Refusal;
use super::range_query::{RangeQuery, RangeQueryStep};
use crate::error::Result;
use crate::query::feature::Feature;
use crate::query::sql::Query;

/// The partial results of a query that aggregates or sorts, or the reason why there are none.
pub(crate) enum PartialResults {
    /// Every page of the results.
    Pages(Vec<Page>),
    /// The query could not be run in this way. Reading the documents instead may still work.
    Refused(Refusal),
    /// The results exceed the memory that the caller allows.
    TooLarge,
}

/// The result of asking [`PartialPages`] for its next page.
pub(crate) enum PartialStep {
    Page(Page),
    /// A range has split or merged. The query starts again, so the caller must drop the pages so
    /// far.
    Restarted,
    Done,
    Refused(Refusal),
}

/// A query that aggregates or sorts within one scope, and is sent without a query plan.
pub(crate) struct PartialPages {
    client: Arc<DocumentClient>,
    scope: Scope,
    /// What the query needs of the account.
    features: Vec<Feature>,
    reader: Reader,
}

/// The way in which the query is sent, which depends on its scope.
enum Reader {
    /// For one partition key. A key lies in a single range, so the driver sends the query
    /// unchanged.
    Sdk(Box<Pages>),
    /// For a hash range.
    Rest(RangeQuery),
}

impl PartialPages {
    /// Prepares a query. No page is read yet.
    pub(crate) async fn open(
        client: &Arc<DocumentClient>,
        query: &Query,
        scope: &Scope,
    ) -> Result<Self> {
        let (features, reader) = match scope {
            Scope::PartitionKey(_) => {
                let pages = Pages::open(client, query.body(), scope, Freshness::Configured).await?;
                (
                    Feature::functions_in(&query.text),
                    Reader::Sdk(Box::new(pages)),
                )
            }
            Scope::HashRange(hash_range) => (
                Feature::of_range_query(&query.text),
                Reader::Rest(RangeQuery::new(client, query.body(), hash_range)),
            ),
        };
        Ok(Self {
            client: Arc::clone(client),
            scope: scope.clone(),
            features,
            reader,
        })
    }

    /// Fetches the next page, of at most `max_items` results. A query that the account is known to
    /// refuse is not sent.
    pub(crate) async fn next(&mut self, max_items: usize) -> Result<PartialStep> {
        let mut refused = self.client.refused_features();
        refused.retain(|feature| self.features.contains(feature));
        if let Some(refusal) = self.client.find_refusal(&refused).await? {
            return Ok(PartialStep::Refused(refusal));
        }
        let error = match &mut self.reader {
            Reader::Rest(query) => match query.next(max_items).await? {
                RangeQueryStep::Page(page) => return Ok(PartialStep::Page(page)),
                RangeQueryStep::Done => return Ok(PartialStep::Done),
                RangeQueryStep::Repartitioned => {
                    query.restart(self.scope.hash_range());
                    return Ok(PartialStep::Restarted);
                }
                RangeQueryStep::Refused(error) => error,
            },
            Reader::Sdk(pages) => match pages.next(max_items).await {
                Err(error) if error.is_refusal() => error,
                page => return Ok(page?.map_or(PartialStep::Done, PartialStep::Page)),
            },
        };
        let refusal = self.client.find_refusal(&self.features).await?;
        Ok(PartialStep::Refused(refusal.unwrap_or(Refusal {
            error,
            is_reported: false,
        })))
    }
}

impl DocumentClient {
    /// Reads every page of a query over one scope. If a range splits or merges meanwhile, the pages
    /// so far are dropped and the query starts again, so that no document is counted twice.
    ///
    /// After each page, `has_room` is given the total bytes held, and returns whether to go on.
    pub(crate) async fn partial_results(
        self: &Arc<Self>,
        query: &Query,
        scope: &Scope,
        mut has_room: impl FnMut(usize) -> bool,
    ) -> Result<PartialResults> {
        /// A page may hold this many times the results so far.
        const PAGE_GROWTH: usize = 8;
        let mut query = PartialPages::open(self, query, scope).await?;
        let mut pages: Vec<Page> = Vec::new();
        let (mut bytes, mut results) = (0, 0);
        loop {
            let page_size = self.options.read().page_size.max(PAGE_GROWTH * results);
            match query.next(page_size).await? {
                PartialStep::Page(page) => {
                    bytes += page.documents.size();
                    results += page.count;
                    pages.push(page);
                    if !has_room(bytes) {
                        return Ok(PartialResults::TooLarge);
                    }
                }
                PartialStep::Restarted => {
                    pages.clear();
                    (bytes, results) = (0, 0);
                }
                PartialStep::Refused(refusal) => return Ok(PartialResults::Refused(refusal)),
                PartialStep::Done => return Ok(PartialResults::Pages(pages)),
            }
        }
    }
}
