//! Collects the results of a query that aggregates or sorts in each range, for the caller to merge.

use std::sync::Arc;

use super::client::DocumentClient;
use super::headers::Freshness;
use super::pages::{Page, Pages, Scope};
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

/// The way in which the query is sent, which depends on its scope.
enum Reader {
    /// For one partition key. A key lies in a single range, so the driver sends the query
    /// unchanged.
    Sdk(Box<Pages>),
    /// For a hash range.
    Rest(RangeQuery),
}

impl Reader {
    async fn next(&mut self) -> Result<RangeQueryStep> {
        match self {
            Self::Rest(query) => query.next(usize::MAX).await,
            Self::Sdk(pages) => match pages.next(usize::MAX).await {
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
        let mut reader = match scope {
            Scope::PartitionKey(_) => {
                let pages = Pages::open(self, body, scope, Freshness::Configured).await?;
                Reader::Sdk(Box::new(pages))
            }
            Scope::HashRange(hash_range) => Reader::Rest(RangeQuery::new(self, body, hash_range)),
        };
        let mut pages = Vec::new();
        let mut bytes = 0;
        loop {
            match reader.next().await? {
                RangeQueryStep::Page(page) => {
                    bytes += page.documents.size();
                    pages.push(page);
                    if !has_room(bytes) {
                        return Ok(PartialResults::TooLarge);
                    }
                }
                RangeQueryStep::Repartitioned => {
                    if let Reader::Rest(query) = &mut reader {
                        query.restart(scope.hash_range());
                    }
                    pages.clear();
                    bytes = 0;
                }
                RangeQueryStep::Refused(error) => return Ok(PartialResults::Refused(error)),
                RangeQueryStep::Done => return Ok(PartialResults::Pages(pages)),
            }
        }
    }
}
