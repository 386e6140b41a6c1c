//! Reads one page of the change feed.

use azure_data_cosmos_driver::models::{CosmosOperation, Precondition};
use azure_data_cosmos_driver::options::PlanOptions;
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::client::DocumentClient;
use super::headers::{Freshness, with_page_size};
use super::page::Page;
use crate::cosmos::range::HashRange;
use crate::cosmos::status::{Status, code};
use crate::cosmos::transport::reply::Reply;
use crate::error::Result;
use crate::options::ChangeFeedMode;

/// Where to start reading a hash range that has no etag yet.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum Start {
    Beginning,
    Now,
    EpochSeconds(i64),
}

/// How far the change feed of one hash range has been read.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Position {
    #[serde(flatten)]
    pub(crate) hash_range: HashRange,
    /// The etag of the last reply, which is the continuation token. It stays valid for the child
    /// ranges after a split.
    pub(crate) etag: Option<String>,
}

/// The result of one request to the change feed.
pub(crate) enum ChangeFeedReply {
    /// A page of changes, which may be empty.
    Page {
        page: Page,
        /// The position after this page.
        etag: String,
        /// The service has no newer changes. An empty page alone does not mean that.
        is_caught_up: bool,
        /// The range's newest log sequence number.
        newest_lsn: Option<u64>,
    },
    /// The hash range now lies in several ranges. Each of these parts must be read separately.
    Split(Vec<HashRange>),
}

impl DocumentClient {
    /// Reads the next page after `position`, of about `max_items` changes at most.
    ///
    /// Each request gets a new driver plan, so that the caller keeps the position and not the
    /// driver.
    pub(crate) async fn read_changes(
        &self,
        position: &Position,
        start: Start,
        mode: ChangeFeedMode,
        max_items: usize,
    ) -> Result<ChangeFeedReply> {
        let container = &self.container;
        let split = || {
            let parts: Vec<HashRange> = container
                .split_by_range(&position.hash_range)
                .into_iter()
                .map(|(part, _)| part)
                .collect();
            (parts.len() > 1).then_some(ChangeFeedReply::Split(parts))
        };
        if let Some(split) = split() {
            return Ok(split);
        }
        let (reference, target) = (
            container.reference.clone(),
            Some(position.hash_range.feed_range()?),
        );
        let mut read = CosmosOperation::change_feed(reference, target);
        if let Some(etag) = position
            .etag
            .clone()
            .or((start == Start::Now).then(|| "*".to_owned()))
        {
            read = read.with_precondition(Precondition::if_none_match(etag));
        }
        // After a merge, the service needs the start time even with an etag, so it is always sent.
        if let Start::EpochSeconds(seconds) = start {
            let time = DateTime::<Utc>::from_timestamp(seconds, 0).unwrap_or_default();
            read =
                read.with_if_modified_since(time.format("%a, %d %b %Y %H:%M:%S GMT").to_string());
        }
        let (mut read, mut options) =
            self.prepare_driver_read(read, &position.hash_range, Freshness::Configured);
        if mode == ChangeFeedMode::AllVersionsAndDeletes {
            // The driver drops the first page of a plan that it knows to be in this mode, so the
            // mode is selected with a custom header instead.
            let mut headers = read.request_headers().clone();
            headers.incremental_feed = false;
            read = read.with_request_headers(headers);
            let custom_headers = options.custom_headers.get_or_insert_default();
            custom_headers.insert("a-im".into(), "Full-Fidelity Feed".into());
        }
        let mut retry = self.retry();
        let (reply, is_in_one_range) = loop {
            let max_items = max_items.min(self.options.read().page_size);
            let (size, admission) = self.gate.admit_changes(self.page_size(max_items)).await?;
            let options = with_page_size(&options, size);
            let request = async {
                let mut plan = container
                    .driver
                    .plan_operation(read.clone(), &options, None, &PlanOptions::default())
                    .await?;
                container
                    .driver
                    .execute_plan(
                        &mut plan,
                        Some(container.reference.clone()),
                        options.clone(),
                    )
                    .await
            };
            let no_page = || Reply::failed(Status::UNAVAILABLE, "the feed gave no page".to_owned());
            let sending = async {
                Box::pin(request)
                    .await
                    .transpose()
                    .map_or_else(no_page, Reply::from)
            };
            let reply = self.send(admission, sending).await?;
            let is_in_one_range = container.is_in_one_range(&position.hash_range).await?;
            if !is_in_one_range || !self.wait_for_retry(&mut retry, &reply).await {
                break (reply, is_in_one_range);
            }
        };
        container.check_not_recreated().await?;
        // After a split, the driver returns a page of one child range without saying which one, so
        // the page is dropped.
        if !is_in_one_range && let Some(split) = split() {
            return Ok(split);
        }
        let action = || format!("read the change feed of {}", container.location);
        let reply = reply.or_error(action)?;
        let is_caught_up = reply.status.code() == code::NOT_MODIFIED;
        let etag = match (&reply.headers.etag, &position.etag) {
            (Some(etag), _) => etag.to_string(),
            (None, Some(etag)) if is_caught_up => etag.clone(),
            _ => {
                let reason = "the reply has no position".to_owned();
                return Err(Reply::failed(Status::MALFORMED_REPLY, reason).error(&action()));
            }
        };
        let page = self
            .record_page(&reply, reply.documents(), &position.hash_range)
            .await?;
        Ok(ChangeFeedReply::Page {
            page,
            etag,
            is_caught_up,
            newest_lsn: reply.headers.lsn,
        })
    }
}
