//! Queries sent straight to each range, with no query plan.
//!
//! The SDK refuses aggregates across keys, and turns a list of keys into a request for each.

use std::collections::VecDeque;
use std::sync::Arc;

use azure_data_cosmos_driver::options::ReadConsistencyStrategy;
use bytes::Bytes;

use super::client::{DocumentClient, Freshness};
use super::pages::{Page, Pages, Scope};
use crate::cosmos::pacing::request_size::RequestSize;
use crate::cosmos::range::{HashRange, PartitionKeyRange};
use crate::cosmos::status::{Status, code};
use crate::cosmos::transport::client::Retry;
use crate::cosmos::transport::reply::Reply;
use crate::cosmos::transport::rest::HeaderList;
use crate::error::{Error, Result};

pub(crate) enum Step {
    Page(Page),
    /// A range has split or merged. Its heirs carry on from its position, which is right for
    /// documents. Whoever merges partial results should start again.
    Repartitioned,
    Done,
    /// The first request did not get through, for a reason that the SDK may not meet.
    Refused(Error),
}

pub(crate) struct RangeQuery {
    client: Arc<DocumentClient>,
    body: Bytes,
    /// What is left to read, each with its continuation token.
    pending: VecDeque<(HashRange, Option<String>)>,
    has_succeeded: bool,
    retry: Retry,
}

impl RangeQuery {
    pub(crate) fn new(client: &Arc<DocumentClient>, body: Vec<u8>, hash_range: &HashRange) -> Self {
        Self {
            client: Arc::clone(client),
            body: body.into(),
            pending: VecDeque::from([(hash_range.clone(), None)]),
            has_succeeded: false,
            retry: client.retry(),
        }
    }

    pub(crate) async fn next(&mut self, max_items: usize) -> Result<Step> {
        let (client, container) = (&self.client, &self.client.container);
        let Some((hash_range, continuation)) = self.pending.pop_front() else {
            return Ok(Step::Done);
        };
        let mut parts = container.parts(&hash_range).into_iter();
        let Some((part, range)) = parts.next() else {
            return Err(container.recreated_error());
        };
        for (later, _) in parts.by_ref().rev() {
            self.pending.push_front((later, continuation.clone()));
        }
        if part != hash_range && continuation.is_some() {
            self.pending.push_front((part, continuation));
            return Ok(Step::Repartitioned);
        }
        let mut retry_before_fallback = Retry::new(client.retry_policy().at_most(2));
        let reply = loop {
            let size = client.page_size(max_items);
            let mut headers = query_headers(client, &part, &range, size);
            headers.extend(
                continuation
                    .clone()
                    .map(|token| ("x-ms-continuation", token)),
            );
            let reply = client
                .send(
                    RequestSize::Read(size),
                    client.post(false, &range, headers, self.body.clone()),
                )
                .await?;
            if !self.has_succeeded && reply.status.needs_sdk_fallback() {
                // The way round costs more, so a failed connection or a stale token is retried.
                if reply.status != Status::NAME_CACHE_STALE
                    && client
                        .wait_for_retry(&mut retry_before_fallback, &reply)
                        .await
                {
                    continue;
                }
                return Ok(Step::Refused(
                    reply.error(&format!("query {}", container.location)),
                ));
            }
            if !client.wait_for_retry(&mut self.retry, &reply).await {
                break reply.or_error(|| format!("read {}", container.location))?;
            }
            if reply.status.is_range_gone() {
                container.load_ranges(true).await?;
                self.pending.push_front((part, continuation));
                return Ok(Step::Repartitioned);
            }
        };
        (self.has_succeeded, self.retry) = (true, client.retry());
        let documents = reply.documents();
        let count = client.record_page(&reply, &documents, &part)?;
        if let Some(token) = reply.headers.continuation.filter(|token| !token.is_empty()) {
            self.pending.push_front((part, Some(token)));
        }
        Ok(Step::Page(Page { documents, count }))
    }
}

fn query_headers(
    client: &DocumentClient,
    part: &HashRange,
    range: &PartitionKeyRange,
    size: usize,
) -> HeaderList {
    let mut headers = client.read_headers(part, Freshness::Chosen);
    headers.extend([
        ("content-type", "application/query+json".to_owned()),
        ("x-ms-documentdb-isquery", "True".to_owned()),
        (
            "x-ms-documentdb-query-enablecrosspartition",
            "True".to_owned(),
        ),
        ("x-ms-max-item-count", size.to_string()),
    ]);
    if *part != range.hash_range {
        headers.extend([
            (
                "x-ms-read-key-type",
                "EffectivePartitionKeyRange".to_owned(),
            ),
            ("x-ms-start-epk", part.min.to_hex()),
            ("x-ms-end-epk", part.max.to_hex()),
        ]);
    }
    headers
}

/// What a query returned that aggregates or sorts, or why it could not be used.
pub(crate) enum Partials {
    Pages(Vec<Page>),
    Refused(Error),
    /// `has_room` said no.
    TooLarge,
}

impl DocumentClient {
    pub(crate) fn read_headers(&self, scope: &HashRange, freshness: Freshness) -> HeaderList {
        let (strategy, token) = self.consistency(scope, freshness);
        let mut headers = self.headers(Some(freshness));
        if strategy != ReadConsistencyStrategy::Default {
            headers.push((
                "x-ms-cosmos-read-consistency-strategy",
                strategy.as_str().to_owned(),
            ));
        }
        headers.extend(token.map(|token| ("x-ms-session-token", token)));
        headers
    }

    pub(crate) async fn post(
        &self,
        is_write: bool,
        range: &PartitionKeyRange,
        mut headers: HeaderList,
        body: Bytes,
    ) -> Reply {
        let container = &self.container;
        headers.push(("x-ms-documentdb-partitionkeyrangeid", range.id.clone()));
        headers.push((
            "x-ms-cosmos-intended-collection-rid",
            container.rid().to_owned(),
        ));
        let names = [
            container.location.database.as_str(),
            container.location.container.as_str(),
        ];
        container
            .account_client
            .rest
            .post(names, is_write, headers, body)
            .await
    }

    /// Every page of a query over one scope, all from the same ranges: if a range splits on the
    /// way, what it had returned is dropped, so that nothing counts twice.
    ///
    /// `has_room` is asked about the bytes held so far.
    pub(crate) async fn partials(
        self: &Arc<Self>,
        body: Vec<u8>,
        scope: &Scope,
        mut has_room: impl FnMut(usize) -> bool,
    ) -> Result<Partials> {
        let (mut pages, mut bytes) = (Vec::new(), 0);
        let mut source = match scope {
            Scope::PartitionKey(_) => Err(Pages::open(self, body, scope, Freshness::Chosen).await?),
            Scope::HashRange(hash_range) => Ok(RangeQuery::new(self, body, hash_range)),
        };
        loop {
            let step = match &mut source {
                Ok(direct) => direct.next(usize::MAX).await?,
                // One key never spans ranges, and the SDK sends its query as it is.
                Err(keyed) => match keyed.next(usize::MAX).await {
                    Err(error) if error.status() == Some(code::BAD_REQUEST) => Step::Refused(error),
                    page => page?.map_or(Step::Done, Step::Page),
                },
            };
            match (step, &mut source) {
                (Step::Page(page), _) => {
                    bytes += page.documents.size();
                    pages.push(page);
                    if !has_room(bytes) {
                        return Ok(Partials::TooLarge);
                    }
                }
                (Step::Repartitioned, Ok(direct)) => {
                    direct.pending = VecDeque::from([(scope.hash_range().clone(), None)]);
                    (pages, bytes) = (Vec::new(), 0);
                }
                (Step::Refused(error), _) => return Ok(Partials::Refused(error)),
                _ => return Ok(Partials::Pages(pages)),
            }
        }
    }
}
