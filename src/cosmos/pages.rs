//! Reading through the SDK: the pages of a query, and single documents.

use std::sync::Arc;
use std::time::Duration;

use azure_data_cosmos_driver::OperationPlan;
use azure_data_cosmos_driver::error::status_codes::CLIENT_QUERY_PLAN_PRODUCED_EMPTY_RANGES;
use azure_data_cosmos_driver::models::{CosmosOperation, FeedRange, ItemReference};
use azure_data_cosmos_driver::options::{OperationOptions, PlanOptions, ThrottlingRetryOptions};

use super::channel::{Channel, Freshness, with_page_size};
use super::range::{Key, Span};
use super::reply::{Reply, Status};
use super::throughput::Demand;
use crate::error::Result;
use crate::json::documents::Documents;
use crate::options::key;

#[derive(Debug, Clone)]
pub(crate) enum Scope {
    /// A whole partition key: the cheapest target.
    Key(Key),
    Span(Span),
}

impl Scope {
    pub(crate) fn span(&self) -> &Span {
        match self {
            Self::Key(key) => &key.span,
            Self::Span(span) => span,
        }
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Page {
    pub(crate) documents: Documents,
    pub(crate) count: usize,
}

/// The SDK follows splits and merges and fails over between regions. It keeps its place when a
/// request fails, so the same call is simply made again.
pub(crate) struct Pages {
    channel: Arc<Channel>,
    span: Span,
    /// None if the SDK can tell that no key in the scope matches.
    plan: Option<Box<OperationPlan>>,
    options: OperationOptions,
    can_resume: bool,
    is_first: bool,
    expects_more: bool,
}

impl Pages {
    pub(crate) async fn open(
        channel: &Arc<Channel>,
        body: Vec<u8>,
        scope: &Scope,
        freshness: Freshness,
    ) -> Result<Self> {
        let container = &channel.container;
        let target = match scope {
            Scope::Key(key) => FeedRange::for_partition(
                key.value.clone(),
                container.reference.partition_key_definition(),
            ),
            Scope::Span(span) => span.feed_range()?,
        };
        let query =
            CosmosOperation::query_items(container.reference.clone(), Some(target)).with_body(body);
        let (query, options) = channel.sdk_read(query, scope.span(), freshness);
        let plan_options = PlanOptions::default()
            .with_max_fan_out(u32::MAX)
            .with_max_buffered_query_window(u64::MAX);
        let mut retry = channel.retry();
        let plan = loop {
            let reply = match container
                .driver
                .plan_operation(query.clone(), &options, None, &plan_options)
                .await
            {
                Ok(plan) => break Some(Box::new(plan)),
                Err(error) if error.status() == CLIENT_QUERY_PLAN_PRODUCED_EMPTY_RANGES => {
                    break None;
                }
                Err(error) => Reply::from(error),
            };
            if !channel.again(&mut retry, &reply).await {
                return Err(reply.error(&format!("query {}", container.location)));
            }
        };
        let (channel, span) = (Arc::clone(channel), scope.span().clone());
        Ok(Self {
            channel,
            span,
            plan,
            options,
            can_resume: true,
            is_first: true,
            expects_more: true,
        })
    }

    /// For a query whose ranges the SDK merges. It does not promise to keep its place in one
    /// after an error, so it does the retrying itself, and an error that it returns is final.
    pub(crate) async fn open_merging(
        channel: &Arc<Channel>,
        body: Vec<u8>,
        span: Span,
    ) -> Result<Self> {
        let mut pages = Self::open(channel, body, &Scope::Span(span), Freshness::Chosen).await?;
        let mut throttling = ThrottlingRetryOptions::default();
        throttling.max_retry_count = Some(u32::MAX);
        let longest_wait = channel
            .options
            .number(key::MAX_THROTTLE_WAIT)
            .unwrap_or(u32::MAX.into());
        throttling.max_retry_wait_time = Some(Duration::from_secs(longest_wait));
        pages.options.throttling_retry_options = Some(throttling);
        // It does not pause between these, so they cannot be endless.
        let retries = channel.options.count(key::READ_RETRIES).min(1000);
        pages.options.max_failover_retry_count = u32::try_from(retries).ok();
        pages.can_resume = false;
        Ok(pages)
    }

    /// The next page, which may be empty, of at most `most` documents.
    pub(crate) async fn next(&mut self, most: usize) -> Result<Option<Page>> {
        let (channel, container) = (&self.channel, &self.channel.container);
        let Some(plan) = &mut self.plan else {
            return Ok(None);
        };
        let mut retry = channel.retry();
        let reply = loop {
            let size = channel.page_size(most);
            let options = with_page_size(&self.options, size);
            let request = async {
                let page = container
                    .driver
                    .execute_plan(plan, Some(container.reference.clone()), options)
                    .await;
                page.transpose().map(Reply::from)
            };
            let demand = if self.expects_more {
                Demand::Read(size)
            } else {
                Demand::Unlikely
            };
            let Some(reply) = channel.send(demand, request).await? else {
                return Ok(None);
            };
            if !self.can_resume || !channel.again(&mut retry, &reply).await {
                break reply;
            }
        };
        if std::mem::take(&mut self.is_first) {
            container.check_not_replaced().await?;
        }
        let reply = reply.or_error(|| format!("read {}", container.location))?;
        self.expects_more = reply.headers.continuation.is_some();
        let documents = reply.documents();
        Ok(Some(Page {
            count: channel.received(&reply, &documents, &self.span)?,
            documents,
        }))
    }

    /// The first `most` documents, parsed.
    pub(crate) async fn values(mut self, most: usize) -> Result<Vec<serde_json::Value>> {
        let mut values = Vec::new();
        while values.len() < most
            && let Some(page) = self.next(most - values.len()).await?
        {
            values.extend(page.documents.parse()?);
        }
        values.truncate(most);
        Ok(values)
    }
}

/// Whether the gateway can be asked for this id in a URL. Some ids can be stored, but not so.
pub(crate) fn is_addressable(id: &str) -> bool {
    let is_awkward = |c: char| "/\\?#%".contains(c) || c.is_control();
    id.len() <= 1023
        && !id.contains(is_awkward)
        && !id.ends_with(' ')
        && !id.trim_matches('.').is_empty()
}

impl Channel {
    pub(super) fn page_size(&self, most: usize) -> usize {
        self.pacer
            .page_size(most.min(self.options.count(key::PAGE_SIZE)))
            .max(1)
    }

    /// A point read: a page of one document, or of none.
    pub(crate) async fn read_document(&self, key: &Key, id: &str) -> Result<Page> {
        let container = &self.container;
        let item = ItemReference::from_name(&container.reference, key.value.clone(), id.to_owned());
        let (read, options) = self.sdk_read(
            CosmosOperation::read_item(item),
            &key.span,
            Freshness::Chosen,
        );
        let mut retry = self.retry();
        let reply = loop {
            let request = Box::pin(
                container
                    .driver
                    .execute_singleton_operation(read.clone(), options.clone()),
            );
            let reply = self
                .send_one(Demand::Read(1), async { request.await.into() })
                .await?;
            if !self.again(&mut retry, &reply).await {
                break reply;
            }
        };
        container.check_not_replaced().await?;
        let documents = Documents::Items(match reply.status {
            Status::NOT_FOUND => Vec::new(),
            status if status.is_success() => vec![reply.bytes()],
            _ => return Err(reply.error(&format!("read {}", container.location))),
        });
        Ok(Page {
            count: self.received(&reply, &documents, &key.span)?,
            documents,
        })
    }
}
