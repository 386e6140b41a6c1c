//! The headers and driver options of a request: consistency, caching, priority and page size.

use std::collections::HashMap;

use azure_core::http::headers::{HeaderName, HeaderValue};
use azure_data_cosmos_driver::models::CosmosOperation;
use azure_data_cosmos_driver::options::{
    ContentResponseOnWrite, OperationOptions, ReadConsistencyStrategy, ThrottlingRetryOptions,
};

use super::client::DocumentClient;
use crate::cosmos::range::HashRange;
use crate::cosmos::transport::rest::HeaderList;
use crate::options::{ConsistencyStrategy, WorkloadId};

/// The longest session token that is sent. Request headers may not grow much larger than this.
const MAX_SESSION_TOKEN_BYTES: usize = 4096;

/// How fresh a read must be.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Freshness {
    /// The options decide the consistency and how old a cached answer may be.
    Configured,
    /// A write depends on the result, so the read bypasses the integrated cache and ignores
    /// `read.forceEventualConsistency`.
    BeforeWrite,
}

impl DocumentClient {
    /// Whether a read may be stale, as far as the options allow. No read of an UPDATE or a DELETE
    /// may: an etag protects the rows that it finds, but not those that it would miss.
    fn may_be_stale(&self, freshness: Freshness) -> bool {
        freshness == Freshness::Configured && !self.options.reads_before_write
    }

    /// Chooses the consistency of a read, and the session token to send with it.
    ///
    /// A read must see this session's writes, so a session token overrides eventual consistency. If
    /// the token is too long to send, the read asks for the latest committed data instead.
    fn consistency(
        &self,
        hash_range: &HashRange,
        freshness: Freshness,
    ) -> (ReadConsistencyStrategy, Option<String>) {
        use ReadConsistencyStrategy::{Default, Eventual, GlobalStrong, LatestCommitted, Session};
        let read = self.options.read();
        let chosen = match read.consistency {
            None if read.eventual_consistency => Eventual,
            None | Some(ConsistencyStrategy::Default) => Default,
            Some(ConsistencyStrategy::Eventual) => Eventual,
            Some(ConsistencyStrategy::Session) => Session,
            // These two see every write without a session token.
            Some(ConsistencyStrategy::LatestCommitted) => return (LatestCommitted, None),
            Some(ConsistencyStrategy::GlobalStrong) => return (GlobalStrong, None),
        };
        let is_short = |token: &String| token.len() <= MAX_SESSION_TOKEN_BYTES;
        let tokens = &self.session_tokens;
        let written = tokens.of_writes.for_read(&self.container, hash_range);
        let strategy = match (chosen, &written) {
            (_, Some(token)) if !is_short(token) => return (LatestCommitted, None),
            (Eventual, _) if !self.may_be_stale(freshness) => Default,
            (Eventual, Some(_)) => Session,
            (Eventual, None) => return (Eventual, None),
            (as_chosen, _) => as_chosen,
        };
        let seen = tokens.of_all_requests.for_read(&self.container, hash_range);
        (strategy, seen.filter(is_short).or(written))
    }

    /// The workload, priority and throughput bucket headers, which both reads and writes carry.
    pub(super) fn common_headers(&self) -> HeaderList {
        let mut headers = HeaderList::new();
        if let Some(WorkloadId(id)) = self.options.statement().workload_id {
            headers.push((WorkloadId::HEADER, id.to_string()));
        }
        let control = self.options.throughput_control();
        if !control.enabled {
            return headers;
        }
        if let Some(priority) = control.priority {
            headers.push(("x-ms-cosmos-priority-level", priority.to_string()));
        }
        if let Some(bucket) = control.bucket {
            headers.push(("x-ms-cosmos-throughput-bucket", bucket.to_string()));
        }
        headers
    }

    /// The common headers, and those for the dedicated gateway's integrated cache.
    fn read_headers(&self, freshness: Freshness) -> HeaderList {
        let mut headers = self.common_headers();
        if !self.may_be_stale(freshness) {
            headers.push(("x-ms-dedicatedgateway-bypass-cache", "true".to_owned()));
        } else if let Some(age) = self.options.read().cache_staleness {
            headers.push(("x-ms-dedicatedgateway-max-age", age.as_millis().to_string()));
        }
        headers
    }

    /// The headers that every query has, however it is sent: they limit its continuation token and
    /// ask for its metrics. Index metrics slow a query down, so they are only asked for on request.
    pub(super) fn query_option_headers(&self) -> HeaderList {
        let token_limit = self.options.read().token_limit_kb.to_string();
        let mut headers = vec![
            (
                "x-ms-documentdb-responsecontinuationtokenlimitinkb",
                token_limit,
            ),
            ("x-ms-documentdb-populatequerymetrics", "true".to_owned()),
        ];
        if self.options.read().index_metrics {
            headers.push(("x-ms-cosmos-populateindexmetrics", "true".to_owned()));
        }
        headers
    }

    /// The headers of a read over the REST API, including its consistency and session token.
    pub(super) fn rest_read_headers(
        &self,
        hash_range: &HashRange,
        freshness: Freshness,
    ) -> HeaderList {
        let (strategy, token) = self.consistency(hash_range, freshness);
        let mut headers = self.read_headers(freshness);
        if strategy != ReadConsistencyStrategy::Default {
            headers.push((
                "x-ms-cosmos-read-consistency-strategy",
                strategy.as_str().to_owned(),
            ));
        }
        headers.extend(token.map(|token| ("x-ms-session-token", token)));
        headers
    }

    /// Adds the session token to a read through the driver, and returns the options to send it
    /// with.
    pub(super) fn prepare_driver_read(
        &self,
        read: CosmosOperation,
        hash_range: &HashRange,
        freshness: Freshness,
    ) -> (CosmosOperation, OperationOptions) {
        let (strategy, token) = self.consistency(hash_range, freshness);
        let mut options = driver_options(self.read_headers(freshness));
        options.read_consistency_strategy = Some(strategy);
        match token {
            Some(token) => (read.with_session_token(token), options),
            None => (read, options),
        }
    }

    /// The options of a write through the driver.
    pub(super) async fn driver_write_options(&self) -> OperationOptions {
        let mut options = driver_options(self.common_headers());
        // The caller counts retries, so the driver should make none. But it fails over to another
        // region only by retrying, so it is allowed one retry if there are several regions.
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

/// The options of any request through the driver, with these custom headers.
fn driver_options(headers: HeaderList) -> OperationOptions {
    // This crate retries throttled requests itself, so that it can measure the wait.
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

/// Sets the page size in a custom header, so that it can change between the pages of one plan.
pub(super) fn with_page_size(options: &OperationOptions, size: usize) -> OperationOptions {
    let mut options = options.clone();
    let name = HeaderName::from_static("x-ms-max-item-count");
    options
        .custom_headers
        .get_or_insert_default()
        .insert(name, size.to_string().into());
    options
}
