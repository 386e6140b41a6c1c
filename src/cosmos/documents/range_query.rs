//! Queries that are sent to each range over the REST API, with no query plan.
//!
//! The driver cannot be used for these: it rejects aggregates across partition keys, and turns a
//! list of keys into one request per key.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;

use super::client::DocumentClient;
use super::headers::Freshness;
use super::page::Page;
use crate::cosmos::range::{HashRange, PartitionKeyRange};
use crate::cosmos::status::Status;
use crate::cosmos::transport::rest::{Access, HeaderList};
use crate::cosmos::transport::retry_loop::Retry;
use crate::error::{Error, Result};

/// The result of asking a [`RangeQuery`] for its next page.
pub(crate) enum RangeQueryStep {
    Page(Page),
    /// A range has split or merged. The child ranges go on from its continuation token, which is
    /// correct for plain documents. A caller that merges partial results must start again.
    Repartitioned,
    /// There are no more pages.
    Done,
    /// The first request failed for a reason that may not apply to the driver, so the caller should
    /// fall back to it.
    Refused(Error),
}

/// A query over one hash range, which reads the ranges within it one after another.
pub(crate) struct RangeQuery {
    client: Arc<DocumentClient>,
    body: Bytes,
    /// The hash ranges that are left to read, each with its continuation token.
    pending: VecDeque<(HashRange, Option<String>)>,
    /// A request has succeeded, so it is too late to fall back to the driver.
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

    /// Forgets all continuation tokens, so that `hash_range` is read again from its start.
    pub(super) fn restart(&mut self, hash_range: &HashRange) {
        self.pending = VecDeque::from([(hash_range.clone(), None)]);
    }

    /// Fetches the next page, of at most `max_items` documents.
    pub(crate) async fn next(&mut self, max_items: usize) -> Result<RangeQueryStep> {
        let (client, container) = (&self.client, &self.client.container);
        let Some((hash_range, continuation)) = self.pending.pop_front() else {
            return Ok(RangeQueryStep::Done);
        };
        let mut parts = container.split_by_range(&hash_range).into_iter();
        let Some((part, range)) = parts.next() else {
            return Err(container.recreated_error());
        };
        for (later, _) in parts.by_ref().rev() {
            self.pending.push_front((later, continuation.clone()));
        }
        if part != hash_range && continuation.is_some() {
            self.pending.push_front((part, continuation));
            return Ok(RangeQueryStep::Repartitioned);
        }
        let mut retry_before_fallback = client.retry();
        let reply = loop {
            let (size, admission) = client.gate.admit_page(client.page_size(max_items)).await?;
            let mut headers = query_headers(client, &part, &range, size);
            headers.extend(
                continuation
                    .clone()
                    .map(|token| ("x-ms-continuation", token)),
            );
            let reply = client
                .send(
                    admission,
                    client.post(Access::Read, &range, headers, self.body.clone()),
                )
                .await?;
            if !self.has_succeeded && reply.status.needs_driver_fallback() {
                // The fallback costs more, so an expired token is renewed first.
                if reply.status != Status::NAME_CACHE_STALE
                    && client
                        .wait_for_retry(&mut retry_before_fallback, &reply)
                        .await
                {
                    continue;
                }
                return Ok(RangeQueryStep::Refused(
                    reply.error(&format!("query {}", container.location)),
                ));
            }
            if !client.wait_for_retry(&mut self.retry, &reply).await {
                break reply.or_error(|| format!("read {}", container.location))?;
            }
            if reply.status.is_range_gone() {
                container.refresh_ranges().await?;
                self.pending.push_front((part, continuation));
                return Ok(RangeQueryStep::Repartitioned);
            }
        };
        (self.has_succeeded, self.retry) = (true, client.retry());
        let page = client.record_page(&reply, reply.documents(), &part).await?;
        if let Some(token) = reply.headers.continuation.filter(|token| !token.is_empty()) {
            self.pending.push_front((part, Some(token)));
        }
        Ok(RangeQueryStep::Page(page))
    }
}

/// Asks the first range of `hash_range` once for a page of exactly this size. The query must match
/// few documents, since the cost cap does not lower the size.
pub(in crate::cosmos) async fn first_page(
    client: &Arc<DocumentClient>,
    body: Vec<u8>,
    hash_range: &HashRange,
    size: usize,
) -> Result<Page> {
    let container = &client.container;
    let Some((part, range)) = container.split_by_range(hash_range).into_iter().next() else {
        return Err(container.recreated_error());
    };
    let (_, admission) = client.gate.admit_page(1).await?;
    let headers = query_headers(client, &part, &range, size);
    let request = client.post(Access::Read, &range, headers, body.into());
    let reply = client.send(admission, request).await?;
    let reply = reply.or_error(|| format!("read {}", container.location))?;
    client.record_page(&reply, reply.documents(), &part).await
}

/// The headers of a query over `part`, which is all or some of `range`.
fn query_headers(
    client: &DocumentClient,
    part: &HashRange,
    range: &PartitionKeyRange,
    size: usize,
) -> HeaderList {
    let mut headers = client.rest_read_headers(part, Freshness::Configured);
    headers.extend(client.query_option_headers());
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
