//! The way by which every request for documents goes out: paced, counted, capped and logged.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use azure_core::http::headers::{HeaderName, HeaderValue};
use azure_data_cosmos_driver::models::CosmosOperation;
use azure_data_cosmos_driver::options::{
    ContentResponseOnWrite, OperationOptions, ReadConsistencyStrategy, ThrottlingRetryOptions,
};

use crate::cosmos::container::Container;
use crate::cosmos::pacing::pacer::Pacer;
use crate::cosmos::pacing::request_size::RequestSize;
use crate::cosmos::range::HashRange;
use crate::cosmos::session_tokens::SessionTokens;
use crate::cosmos::statement::StatementState;
use crate::cosmos::transport::client::Retry;
use crate::cosmos::transport::reply::Reply;
use crate::cosmos::transport::rest::HeaderList;
use crate::cosmos::transport::retry::RetryPolicy;
use crate::cosmos::usage::{Counter, Meter, to_milli_ru};
use crate::error::Result;
use crate::json::documents::{Documents, id_of, push_key};
use crate::options::{CosmosOptions, Diagnostics};

const DIAGNOSTICS_TARGET: &str = "datafusion_cosmosdb::diagnostics";
/// Request headers may not grow much past this.
const MAX_SESSION_TOKEN_BYTES: usize = 4096;

/// One plan node's use of one container.
pub(crate) struct DocumentClient {
    pub(crate) container: Arc<Container>,
    pub(crate) options: CosmosOptions,
    pub(crate) meter: Arc<Meter>,
    pub(crate) statement: Arc<StatementState>,
    pub(crate) pacer: Pacer,
    pub(in crate::cosmos) session_tokens: Arc<SessionTokens>,
}

/// How fresh a read must be.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Freshness {
    /// As the options say.
    Chosen,
    /// A write depends on it, so no cache may answer, and eventual consistency is not forced.
    BeforeWrite,
}

impl DocumentClient {
    /// A client with no rate limits, whose cost and session tokens are not shared with any other.
    pub(crate) fn unmetered(container: &Arc<Container>, options: CosmosOptions) -> Self {
        Self {
            container: Arc::clone(container),

            options,
            meter: Arc::default(),
            statement: Arc::default(),
            pacer: Pacer::default(),
            session_tokens: Arc::default(),
        }
    }

    /// Waits for the budget, then sends one request. It yields `None` if there was none to send.
    pub(crate) async fn send_optional(
        &self,
        request_size: RequestSize,
        request: impl Future<Output = Option<Reply>>,
    ) -> Result<Option<Reply>> {
        let is_certain = request_size != RequestSize::EndOfQuery;
        self.statement
            .check_cap(self.options.statement().cost_cap, is_certain)?;
        let permit = self.pacer.acquire(request_size).await;
        self.statement
            .check_cap(self.options.statement().cost_cap, is_certain)?;
        let started = Instant::now();
        let Some(reply) = request.await else {
            return Ok(None);
        };

        let charge = reply.charge();
        self.meter.add(Counter::Requests, 1);
        self.meter.add(Counter::MilliRu, to_milli_ru(charge));
        self.statement.add_charge(charge);
        if self.options.statement().diagnostics.is_some() {
            let activity = reply
                .headers
                .activity_id
                .as_ref()
                .map_or("", |id| id.as_str());
            tracing::info!(
                target: DIAGNOSTICS_TARGET,
                container = %self.container.location,
                kind = if request_size.is_write() { "write" } else { "read" },
                status = %reply.status,
                request_charge = charge,
                elapsed = ?started.elapsed(),
                activity,
                "request"
            );
        }
        permit.record_cost(&reply).await;
        Ok(Some(reply))
    }

    pub(crate) async fn send(
        &self,
        request_size: RequestSize,
        request: impl Future<Output = Reply>,
    ) -> Result<Reply> {
        Ok(self
            .send_optional(request_size, async { Some(request.await) })
            .await?
            .unwrap_or_default())
    }

    /// The retry policy for this client's reads.
    pub(crate) fn retry_policy(&self) -> RetryPolicy {
        self.container.account_client.retry_policy(&self.options)
    }

    pub(crate) fn retry(&self) -> Retry {
        Retry::new(self.retry_policy())
    }

    /// Waits as the retry policy says. Returns whether to send the request again.
    pub(crate) async fn wait_for_retry(&self, retry: &mut Retry, reply: &Reply) -> bool {
        self.container
            .account_client
            .wait_for_retry(retry, reply, &self.meter)
            .await
    }

    /// Counts the documents of a reply, and stops the statement if they took it past its cap.
    pub(crate) fn record_page(
        &self,
        reply: &Reply,
        documents: &Documents,
        hash_range: &HashRange,
    ) -> Result<usize> {
        let count = match (documents, reply.headers.item_count) {
            (Documents::Page(_), Some(count)) => count as usize,
            _ => documents.split()?.len(),
        };
        self.meter.add(Counter::Documents, count as u64);
        self.meter.add(Counter::Bytes, documents.size() as u64);
        if let Some(mode @ (Diagnostics::Feed | Diagnostics::FeedDetails)) =
            self.options.statement().diagnostics
        {
            let identify = |document: &bytes::Bytes| {
                let mut key = Vec::new();
                push_key(document, &self.container.key_paths, &mut key);
                format!(
                    "{} {}",
                    id_of(document).unwrap_or_default(),
                    String::from_utf8_lossy(&key)
                )
            };
            let listed = if mode == Diagnostics::Feed {
                Vec::new()
            } else {
                documents.split()?
            };
            let items = (mode != Diagnostics::Feed)
                .then(|| listed.iter().map(identify).collect::<Vec<_>>().join(", "));
            let position = reply.headers.continuation.clone().or(reply
                .headers
                .etag
                .as_ref()
                .map(|e| e.to_string()));
            tracing::info!(
                target: DIAGNOSTICS_TARGET,
                container = %self.container.location,
                range = %hash_range,
                documents = count,
                position,
                items,
                "page"
            );
        }
        self.statement
            .check_cap(self.options.statement().cost_cap, false)?;
        Ok(count)
    }

    pub(crate) fn record_session_token(&self, written: &HashRange, reply: &Reply) {
        if let Some(token) = reply
            .headers
            .session_token
            .as_ref()
            .filter(|t| !t.as_str().is_empty())
        {
            self.session_tokens.record(&self.container, written, token);
        }
    }

    /// The consistency of a read, and the session token that goes with it.
    pub(crate) fn consistency(
        &self,
        hash_range: &HashRange,
        freshness: Freshness,
    ) -> (ReadConsistencyStrategy, Option<String>) {
        let is_eventual =
            self.options.read().eventual_consistency && freshness == Freshness::Chosen;
        match self.session_tokens.for_read(&self.container, hash_range) {
            Some(token) if token.len() > MAX_SESSION_TOKEN_BYTES => {
                (ReadConsistencyStrategy::LatestCommitted, None)
            }
            Some(token) if is_eventual => (ReadConsistencyStrategy::Session, Some(token)),
            None if is_eventual => (ReadConsistencyStrategy::Eventual, None),
            token => (ReadConsistencyStrategy::Default, token),
        }
    }

    /// The headers that the options add. `freshness` is given for a read.
    pub(crate) fn headers(&self, freshness: Option<Freshness>) -> HeaderList {
        let mut headers = HeaderList::new();
        let mut add =
            |name, value: Option<String>| headers.extend(value.map(|value| (name, value)));
        let control = self.options.throughput_control();
        if control.enabled {
            add(
                "x-ms-cosmos-priority-level",
                control.priority.map(|priority| priority.to_string()),
            );
            add(
                "x-ms-cosmos-throughput-bucket",
                control.bucket.map(|bucket| bucket.to_string()),
            );
        }
        match freshness {
            Some(Freshness::Chosen) => add(
                "x-ms-dedicatedgateway-max-age",
                self.options
                    .read()
                    .cache_staleness
                    .map(|age| age.as_millis().to_string()),
            ),
            Some(Freshness::BeforeWrite) => add(
                "x-ms-dedicatedgateway-bypass-cache",
                Some("true".to_owned()),
            ),
            None => {}
        }
        headers
    }

    /// Prepares a read for the SDK.
    pub(crate) fn prepare_sdk_read(
        &self,
        read: CosmosOperation,
        hash_range: &HashRange,
        freshness: Freshness,
    ) -> (CosmosOperation, OperationOptions) {
        let (strategy, token) = self.consistency(hash_range, freshness);
        let mut options = sdk_options(self.headers(Some(freshness)));
        options.read_consistency_strategy = Some(strategy);
        (
            token
                .into_iter()
                .fold(read, CosmosOperation::with_session_token),
            options,
        )
    }

    pub(crate) async fn sdk_write_options(&self) -> OperationOptions {
        let mut options = sdk_options(self.headers(None));
        // Retries are ours to count, but the SDK leaves a failing region only if it may retry.
        let can_fail_over = self
            .container
            .account_client
            .rest
            .has_several_regions()
            .await;
        options.max_failover_retry_count = Some(can_fail_over.into());
        options.content_response_on_write = Some(ContentResponseOnWrite::Disabled);
        options
    }
}

fn sdk_options(headers: HeaderList) -> OperationOptions {
    // Throttling is waited out here, where it can be measured.
    let mut throttling = ThrottlingRetryOptions::default();
    throttling.max_retry_count = Some(0);
    let mut options = OperationOptions::default();
    options.throttling_retry_options = Some(throttling);
    let pairs = headers
        .into_iter()
        .map(|(name, value)| (HeaderName::from_static(name), HeaderValue::from(value)));
    options.custom_headers = Some(pairs.collect::<HashMap<_, _>>());
    options
}

/// The page size goes in a header of our own, so that it can change from page to page.
pub(crate) fn with_page_size(options: &OperationOptions, size: usize) -> OperationOptions {
    let mut options = options.clone();
    let name = HeaderName::from_static("x-ms-max-item-count");
    options
        .custom_headers
        .get_or_insert_default()
        .insert(name, size.to_string().into());
    options
}
