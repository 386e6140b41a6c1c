//! Reads the pages of a query through the driver.

use std::sync::Arc;
use std::time::Duration;

use azure_data_cosmos_driver::OperationPlan;
use azure_data_cosmos_driver::error::status_codes::CLIENT_QUERY_PLAN_PRODUCED_EMPTY_RANGES;
use azure_data_cosmos_driver::models::{ContinuationToken, CosmosOperation, FeedRange};
use azure_data_cosmos_driver::options::{OperationOptions, PlanOptions, ThrottlingRetryOptions};
use serde_json::Value;

use super::client::DocumentClient;
use super::headers::{Freshness, with_page_size};
use super::page::Page;
use crate::cosmos::pacing::request_size::RequestSize;
use crate::cosmos::range::{HashRange, PartitionKey};
use crate::cosmos::transport::reply::Reply;
use crate::error::Result;

/// The part of a container that a query reads.
#[derive(Debug, Clone)]
pub(crate) enum Scope {
    /// One complete partition key, which is the cheapest scope.
    PartitionKey(PartitionKey),
    HashRange(HashRange),
}

impl Scope {
    pub(crate) fn hash_range(&self) -> &HashRange {
        match self {
            Self::PartitionKey(key) => &key.hash_range,
            Self::HashRange(hash_range) => hash_range,
        }
    }
}

/// How a query goes on after a failed request.
enum Resume {
    /// The plan keeps its position, so the call is repeated.
    InPlace,
    /// A plan that merges sorted ranges may have lost rows, so a new one is made: from the position
    /// after the last page, or from the start if there has been none.
    From(Option<ContinuationToken>),
}

/// A running query. The driver follows splits and merges, and fails over between regions.
pub(crate) struct Pages {
    client: Arc<DocumentClient>,
    hash_range: HashRange,
    query: CosmosOperation,
    /// `None` if the driver has found that no key in the scope can match.
    plan: Option<Box<OperationPlan>>,
    options: OperationOptions,
    resume: Resume,
    is_first_page: bool,
    /// The last page had a continuation token, or no page has been read yet.
    expects_more: bool,
}

impl Pages {
    /// Plans a query, whose JSON is `body`. No page is read yet.
    pub(crate) async fn open(
        client: &Arc<DocumentClient>,
        body: Vec<u8>,
        scope: &Scope,
        freshness: Freshness,
    ) -> Result<Self> {
        Self::open_at(client, body, scope, freshness, None).await
    }

    /// Like [`Self::open`]. With a `continuation`, the query goes on where an earlier one stopped.
    pub(crate) async fn open_at(
        client: &Arc<DocumentClient>,
        body: Vec<u8>,
        scope: &Scope,
        freshness: Freshness,
        continuation: Option<String>,
    ) -> Result<Self> {
        let container = &client.container;
        let target = match scope {
            Scope::PartitionKey(key) => FeedRange::for_partition(
                key.value.clone(),
                container.reference.partition_key_definition(),
            ),
            Scope::HashRange(hash_range) => hash_range.feed_range()?,
        };
        let query =
            CosmosOperation::query_items(container.reference.clone(), Some(target)).with_body(body);
        let (query, mut options) = client.prepare_driver_read(query, scope.hash_range(), freshness);
        let headers = options.custom_headers.get_or_insert_default();
        for (name, value) in client.query_option_headers() {
            headers.insert(name.into(), value.into());
        }
        let mut pages = Self {
            client: Arc::clone(client),
            hash_range: scope.hash_range().clone(),
            query,
            plan: None,
            options,
            resume: Resume::From(continuation.map(ContinuationToken::from_string)),
            is_first_page: true,
            expects_more: true,
        };
        pages.plan_query().await?;
        pages.resume = Resume::InPlace;
        Ok(pages)
    }

    /// Has the driver plan the query, from the saved position if there is one.
    async fn plan_query(&mut self) -> Result<()> {
        let (client, container) = (&self.client, &self.client.container);
        let position = match &self.resume {
            Resume::From(position) => position.as_ref(),
            Resume::InPlace => None,
        };
        let plan_options = PlanOptions::default()
            .with_max_fan_out(u32::MAX)
            .with_max_buffered_query_window(u64::MAX);
        let mut retry = client.retry();
        self.plan = loop {
            let reply = match container
                .driver
                .plan_operation(self.query.clone(), &self.options, position, &plan_options)
                .await
            {
                Ok(plan) => break Some(Box::new(plan)),
                Err(error) if error.status() == CLIENT_QUERY_PLAN_PRODUCED_EMPTY_RANGES => {
                    break None;
                }
                Err(error) => Reply::from(error),
            };
            if !client.wait_for_retry(&mut retry, &reply).await {
                return Err(reply.error(&format!("query {}", container.location)));
            }
        };
        Ok(())
    }

    /// Plans a query whose results the driver merges across ranges. Going on after a failure reads
    /// some pages again, so the driver waits out throttling by itself.
    pub(crate) async fn open_cross_range(
        client: &Arc<DocumentClient>,
        body: Vec<u8>,
        hash_range: HashRange,
    ) -> Result<Self> {
        let mut pages = Self::open(
            client,
            body,
            &Scope::HashRange(hash_range),
            Freshness::Configured,
        )
        .await?;
        let mut throttling = ThrottlingRetryOptions::default();
        throttling.max_retry_count = Some(u32::MAX);
        let max_wait = client.options.statement().max_throttle_wait;
        throttling.max_retry_wait_time =
            Some(max_wait.unwrap_or(Duration::from_secs(u32::MAX.into())));
        pages.options.throttling_retry_options = Some(throttling);
        pages.resume = Resume::From(None);
        Ok(pages)
    }

    /// Fetches the next page, of at most `max_items` documents. A page may be empty, and `None`
    /// means that the query has ended.
    pub(crate) async fn next(&mut self, max_items: usize) -> Result<Option<Page>> {
        let client = Arc::clone(&self.client);
        let container = &client.container;
        let mut retry = client.retry();
        let reply = loop {
            let Some(plan) = &mut self.plan else {
                return Ok(None);
            };
            let (size, admission) = if self.expects_more {
                client.gate.admit_page(client.page_size(max_items)).await?
            } else {
                (
                    client.page_size(max_items),
                    client.gate.admit(RequestSize::EndOfQuery).await?,
                )
            };
            let options = with_page_size(&self.options, size);
            let request = async {
                let page = container
                    .driver
                    .execute_plan(plan, Some(container.reference.clone()), options)
                    .await;
                page.transpose().map(Reply::from)
            };
            let Some(reply) = client.send_optional(admission, request).await? else {
                return Ok(None);
            };
            // The driver has already spent the time allowed for throttling.
            let is_replanned = matches!(self.resume, Resume::From(_));
            if (is_replanned && reply.status.is_throttled())
                || !client.wait_for_retry(&mut retry, &reply).await
            {
                break reply;
            }
            if is_replanned {
                self.plan_query().await?;
            }
        };
        if std::mem::take(&mut self.is_first_page) {
            container.check_not_recreated().await?;
        }
        let reply = reply.or_error(|| format!("read {}", container.location))?;
        self.expects_more = reply.headers.continuation.is_some();
        if let (Resume::From(_), Some(plan)) = (&self.resume, &self.plan) {
            // An unsorted DISTINCT has no position to save, but reads one range after another. A
            // sort that is not streamed has none either, but has sent all its requests.
            self.resume = plan
                .to_continuation_token()
                .map_or(Resume::InPlace, |position| Resume::From(Some(position)));
        }
        let page = client
            .record_page(&reply, reply.documents(), &self.hash_range)
            .await?;
        Ok(Some(page))
    }

    /// The position after the last page, for [`Self::open_at`].
    #[cfg(feature = "mirror")]
    pub(crate) fn continuation(&self) -> Result<Option<String>> {
        let token = |plan: &OperationPlan| {
            let token = plan.to_continuation_token().map_err(|error| {
                Reply::from(error).error(&format!("query {}", self.client.container.location))
            })?;
            Ok(token.as_str().to_owned())
        };
        self.plan.as_deref().map(token).transpose()
    }

    pub(crate) fn hash_range(&self) -> &HashRange {
        &self.hash_range
    }

    /// Whether the last page said that more may follow.
    pub(crate) fn expects_more(&self) -> bool {
        self.plan.is_some() && self.expects_more
    }

    /// Reads and parses the first `max_items` documents.
    pub(crate) async fn values(mut self, max_items: usize) -> Result<Vec<Value>> {
        let (mut values, page_size) = (Vec::new(), self.client.options.read().page_size);
        while values.len() < max_items
            && let Some(page) = self.next(page_size.min(max_items - values.len())).await?
        {
            values.extend(page.documents.parse()?);
        }
        values.truncate(max_items);
        Ok(values)
    }
}
