//! One account's SDK driver, started on first use.

use std::sync::Arc;
use std::time::Duration;

use azure_data_cosmos_driver::models::{AccountReference, CosmosOperation};
use azure_data_cosmos_driver::options::{
    BinaryEncodingOptions, ConnectionPoolOptions, OperationOptions, PlanOptions, Region,
};
use azure_data_cosmos_driver::{CosmosDriver, CosmosDriverRuntime, DriverOptions};
use futures::StreamExt;
use tokio::sync::OnceCell;
use url::Url;

use super::reply::Reply;
use super::rest::Rest;
use super::retry::{Attempts, Decision, RetryPolicy};
use super::user_agent::user_agent;
use crate::cosmos::credential::Credential;
use crate::cosmos::status::{Status, code};
use crate::cosmos::usage::Meter;
use crate::error::{Result, invalid};
use crate::json::documents::{member, parse};
use crate::options::endpoint::parse_url;
use crate::options::{CosmosOptions, key};

/// A mistake in the set-up should be reported in seconds, so metadata is retried only a little.
const METADATA_RETRIES: usize = 3;

/// The retry policy of one request, with its attempts so far.
pub(crate) struct Retry {
    policy: RetryPolicy,
    attempts: Attempts,
}

impl Retry {
    pub(crate) fn new(policy: RetryPolicy) -> Self {
        Self {
            policy,
            attempts: Attempts::default(),
        }
    }
}

pub(crate) struct AccountClient {
    pub(crate) options: CosmosOptions,
    pub(crate) endpoint: Url,
    pub(crate) credential: Credential,
    pub(crate) rest: Rest,
    warm_up: Vec<(String, String)>,
    driver: OnceCell<Arc<CosmosDriver>>,
}

impl AccountClient {
    pub(crate) fn new(options: &CosmosOptions) -> Result<Self> {
        let endpoint = options.account().endpoint.as_deref().ok_or_else(|| {
            invalid!(
                "no Cosmos DB account is given. Set COSMOS_ENDPOINT and COSMOS_KEY, or \
                 COSMOS_CONNECTION_STRING, or the options accountEndpoint and accountKey"
            )
        })?;
        let endpoint = parse_url(key::ENDPOINT.name, endpoint)?;
        let credential = Credential::new(options, &endpoint)?;
        Ok(Self {
            rest: Rest::new(options, &endpoint, &credential),
            warm_up: containers_to_warm_up(options)?,
            options: options.clone(),
            endpoint,
            credential,
            driver: OnceCell::new(),
        })
    }

    pub(crate) async fn driver(&self) -> Result<&Arc<CosmosDriver>> {
        self.driver
            .get_or_try_init(|| Box::pin(self.connect()))
            .await
    }

    async fn connect(&self) -> Result<Arc<CosmosDriver>> {
        // Fetching a first token can itself take several seconds.
        let extra = if matches!(self.credential, Credential::AccountKey(_)) {
            3
        } else {
            25
        };
        let timeout = self.options.client().connect_timeout + Duration::from_secs(extra);
        let start = || async {
            tokio::time::timeout(timeout, self.start_driver())
                .await
                .map_or_else(
                    |_| {
                        Err(Reply::failed(
                            Status::CONNECT_TIMEOUT,
                            format!("no answer in {} s", timeout.as_secs()),
                        ))
                    },
                    |started| started.map_err(Reply::from),
                )
        };
        let mut retry = Retry::new(self.retry_policy(&self.options).at_most(1));
        let driver = loop {
            match start().await {
                Ok(driver) => break driver,
                Err(reply)
                    if reply.status.code() != code::GATEWAY_TIMEOUT
                        && self
                            .wait_for_retry(&mut retry, &reply, &Meter::default())
                            .await => {}
                Err(reply) => return Err(reply.error(&format!("connect to {}", self.endpoint))),
            }
        };
        if !self.warm_up.is_empty() {
            let limit = self.options.client().warm_up_timeout;
            tokio::spawn(tokio::time::timeout(
                limit,
                warm_up(Arc::clone(&driver), self.warm_up.clone()),
            ));
        }
        Ok(driver)
    }

    async fn start_driver(&self) -> azure_data_cosmos_driver::Result<Arc<CosmosDriver>> {
        let options = &self.options;
        let request_timeout = options.client().request_timeout;
        let pool = ConnectionPoolOptions::builder()
            .with_max_connect_timeout(options.client().connect_timeout)
            .with_max_dataplane_request_timeout(request_timeout)
            .with_max_metadata_request_timeout(request_timeout.min(Duration::from_secs(65)))
            .with_idle_connection_timeout(options.client().keep_alive)
            .with_max_idle_connections_per_endpoint(options.client().pool_size)
            // Gateway V2 drops the priority, bucket and cache headers, and refuses a session
            // token for several ranges.
            .with_gateway_v2_disabled(true)
            .build()?;
        let mut defaults = OperationOptions::default();
        defaults.binary_encoding = Some(BinaryEncodingOptions::new().with_enabled(false));
        // A hedged request is paid for twice, and only one of the charges would be seen.
        defaults.hedging_enabled = Some(false);
        let runtime = CosmosDriverRuntime::builder()
            .with_connection_pool(pool)
            .with_default_operation_options(defaults)
            .with_wrapping_sdk_identifier(user_agent(options))
            .build()
            .await?;
        let account = match &self.credential {
            Credential::AccountKey(secret) => {
                AccountReference::with_account_key(self.endpoint.clone(), secret.clone())
            }
            Credential::Token(tokens) => {
                AccountReference::with_credential(self.endpoint.clone(), Arc::clone(tokens) as _)
            }
        };
        let regions = options
            .client()
            .preferred_regions
            .iter()
            .cloned()
            .map(Region::new)
            .collect();
        runtime
            .create_driver(
                DriverOptions::builder(account)
                    .with_preferred_regions(regions)
                    .build(),
            )
            .await
    }

    /// Has the next request fetch a new token, after the service has refused one.
    pub(crate) async fn forget_token(&self) {
        if let Credential::Token(tokens) = &self.credential {
            tokens.forget().await;
        }
    }

    /// The retry policy for reads under these options.
    pub(crate) fn retry_policy(&self, options: &CosmosOptions) -> RetryPolicy {
        RetryPolicy {
            max_retries: options.statement().read_retries,
            max_throttle_wait: options.statement().max_throttle_wait,
            renews_tokens: matches!(self.credential, Credential::Token(_)),
            retries_not_found: false,
        }
    }

    /// Asks the retry policy about a reply, and waits as it says. Returns whether to send again.
    pub(crate) async fn wait_for_retry(
        &self,
        retry: &mut Retry,
        reply: &Reply,
        meter: &Meter,
    ) -> bool {
        let decision = retry.policy.decide(
            &mut retry.attempts,
            reply.status,
            reply.retry_after(),
            fastrand::f64(),
        );
        let Some(delay) = decision.delay() else {
            return false;
        };
        tokio::time::sleep(delay).await;
        match decision {
            Decision::WaitThrottled(_) => meter.add_throttled(delay),
            Decision::RefreshToken => self.forget_token().await,
            _ => {}
        }
        true
    }

    /// Runs a request about databases, containers or offers, with a few retries.
    pub(crate) async fn with_retries<T, F: Future<Output = Result<T, Reply>>>(
        &self,
        request: impl FnMut() -> F,
    ) -> Result<T, Reply> {
        self.with_retries_up_to(METADATA_RETRIES, request).await
    }

    pub(crate) async fn with_retries_up_to<T, F: Future<Output = Result<T, Reply>>>(
        &self,
        retries: usize,
        mut request: impl FnMut() -> F,
    ) -> Result<T, Reply> {
        let mut retry = Retry::new(self.retry_policy(&self.options).at_most(retries));
        loop {
            match request().await {
                Err(reply)
                    if self
                        .wait_for_retry(&mut retry, &reply, &Meter::default())
                        .await => {}
                outcome => return outcome,
            }
        }
    }

    pub(crate) async fn metadata(
        &self,
        operation: CosmosOperation,
        options: OperationOptions,
    ) -> Result<Reply> {
        let driver = self.driver().await?;
        let send = || async {
            let response =
                Box::pin(driver.execute_singleton_operation(operation.clone(), options.clone()))
                    .await;
            Ok(Reply::from(&response?))
        };
        Ok(self.with_retries(send).await.unwrap_or_else(|reply| reply))
    }

    /// All the pages of a list of databases, containers or offers.
    pub(crate) async fn list(
        &self,
        operation: CosmosOperation,
        array_name: &str,
        doing: &str,
    ) -> Result<Vec<serde_json::Value>> {
        let driver = self.driver().await?;
        let fetch = || async {
            let options = OperationOptions::default();
            let mut plan = driver
                .plan_operation(operation.clone(), &options, None, &PlanOptions::default())
                .await?;
            let mut pages = Vec::new();
            while let Some(page) = driver
                .execute_plan(&mut plan, None, options.clone())
                .await?
            {
                pages.push(Reply::from(&page).bytes());
            }
            Ok(pages)
        };
        let mut entries = Vec::new();
        for page in self
            .with_retries(fetch)
            .await
            .map_err(|reply| reply.error(doing))?
        {
            entries.extend(parse::<Vec<serde_json::Value>>(
                member(&page, array_name).unwrap_or_default(),
            )?);
        }
        Ok(entries)
    }
}

async fn warm_up(driver: Arc<CosmosDriver>, containers: Vec<(String, String)>) {
    let prime = |(database, container): (String, String)| {
        let driver = Arc::clone(&driver);
        async move {
            if let Err(error) = driver.prime_container(&database, &container).await {
                tracing::warn!(
                    "cannot warm up {database}/{container}: {}",
                    Reply::from(error).reason()
                );
            }
        }
    };
    futures::stream::iter(containers)
        .for_each_concurrent(8, prime)
        .await;
}

fn containers_to_warm_up(options: &CosmosOptions) -> Result<Vec<(String, String)>> {
    let entries = options
        .client()
        .warm_up
        .split(';')
        .map(str::trim)
        .filter(|entry| !entry.is_empty());
    let parse = |entry: &str| match entry.split_once('/') {
        Some((database, container)) => {
            Ok((database.trim().to_owned(), container.trim().to_owned()))
        }
        None => Err(invalid!(
            "option {} takes database/container pairs, joined by ';'",
            key::WARM_UP.name
        )),
    };
    entries.map(parse).collect()
}
