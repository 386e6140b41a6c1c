//! Collects the results of a query that aggregates or sorts in each range, for the caller to merge.

use std::sync::Arc;

use super::client::DocumentClient;
use super::headers::Freshness;
use super::page::Page;
use super::pages::{Pages, Scope};
use super::range_query::{RangeQuery, RangeQueryStep};
use crate::cosmos::status::code;
use crate::error::{Error, Result};

/// The partial results of a query that aggregates or sorts, or the reason why there are none.
pub(crate) enum PartialResults {
    /// Every page of the results.
    Pages(Vec<Page>),
    /// The query could not be run in this way. Reading the documents instead may still work.
    Refused(Error),
    /// The results exceed the memory that the caller allows.
    TooLarge,
}

/// A query that aggregates or sorts within one scope, and is sent without a query plan.
pub(crate) struct PartialPages {
    scope: Scope,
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
    /// Prepares a query, whose JSON is `body`. No page is read yet.
    pub(crate) async fn open(
        client: &Arc<DocumentClient>,
        body: Vec<u8>,
        scope: &Scope,
    ) -> Result<Self> {
        let reader = match scope {
            Scope::PartitionKey(_) => {
                let pages = Pages::open(client, body, scope, Freshness::Configured).await?;
                Reader::Sdk(Box::new(pages))
            }
            Scope::HashRange(hash_range) => Reader::Rest(RangeQuery::new(client, body, hash_range)),
        };
        Ok(Self {
            scope: scope.clone(),
            reader,
        })
    }

    /// Fetches the next page, of at most `max_items` results. After `Repartitioned` the query
    /// starts again, so the caller must drop the pages so far.
    pub(crate) async fn next(&mut self, max_items: usize) -> Result<RangeQueryStep> {
        match &mut self.reader {
            Reader::Rest(query) => {
                let step = query.next(max_items).await?;
                if matches!(step, RangeQueryStep::Repartitioned) {
                    query.restart(self.scope.hash_range());
                }
                Ok(step)
            }
            Reader::Sdk(pages) => match pages.next(max_items).await {
                Ok(Some(page)) => Ok(RangeQueryStep::Page(page)),
                Ok(None) => Ok(RangeQueryStep::Done),
                Err(error) if error.status() == Some(code::BAD_REQUEST) => {
                    Ok(RangeQueryStep::Refused(error))
                }
                Err(error) => Err(error),
            },
        }
    }
}

impl DocumentClient {
    /// Reads every page of a query over one scope. If a range splits or merges meanwhile, the pages
    /// so far are dropped and the query starts again, so that no document is counted twice.
    ///
    /// After each page, `has_room` is given the total bytes held, and returns whether to go on.
    pub(crate) async fn partial_results(
        self: &Arc<Self>,
        body: Vec<u8>,
        scope: &Scope,
        mut has_room: impl FnMut(usize) -> bool,
    ) -> Result<PartialResults> {
        /// A page may hold this many times the results so far.
        const PAGE_GROWTH: usize = 8;
        let mut query = PartialPages::open(self, body, scope).await?;
        let mut pages: Vec<Page> = Vec::new();
        let (mut bytes, mut results) = (0, 0);
        loop {
            let page_size = self.options.read().page_size.max(PAGE_GROWTH * results);
            match query.next(page_size).await? {
                RangeQueryStep::Page(page) => {
                    bytes += page.documents.size();
                    results += page.count;
                    pages.push(page);
                    if !has_room(bytes) {
                        return Ok(PartialResults::TooLarge);
                    }
                }
                RangeQueryStep::Repartitioned => {
                    pages.clear();
                    (bytes, results) = (0, 0);
                }
                RangeQueryStep::Refused(error) => return Ok(PartialResults::Refused(error)),
                RangeQueryStep::Done => return Ok(PartialResults::Pages(pages)),
            }
        }
    }
}
