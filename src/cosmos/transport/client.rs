//! The connections to one account, each opened on first use.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use azure_data_cosmos::CosmosClient;
use azure_data_cosmos::options::ConnectionPoolOptionsBuilder;
use azure_data_cosmos_driver::CosmosDriver;
use azure_data_cosmos_driver::models::{CosmosOperation, DatabaseReference};
use azure_data_cosmos_driver::options::OperationOptions;
use futures::StreamExt;
use tokio::sync::OnceCell;
use url::Url;

use super::outage::Reachability;
use super::refusals::Refusals;
use super::reply::Reply;
use super::rest::RestClient;
use super::sdk::{start_driver, start_typed_client};
use crate::cosmos::credential::Credential;
use crate::cosmos::network::Network;
use crate::cosmos::status::Status;
use crate::error::{Result, invalid};
use crate::options::endpoint::{is_emulator, parse_account_url};
use crate::options::{CosmosOptions, key};
use crate::warning::{Warnings, warning};

/// The three ways to reach one account: the SDK's driver, its typed client and the REST API.
pub(crate) struct AccountClient {
    pub(crate) options: CosmosOptions,
    pub(crate) endpoint: Url,
    pub(crate) credential: Credential,
    pub(crate) rest: RestClient,
    /// Whether the account's regional endpoints have answered.
    pub(crate) reachability: Reachability,
    /// Whether the management API has.
    pub(crate) management_reachability: Reachability,
    pub(crate) refusals: Refusals,
    /// When the current interval of sampled diagnostics began, and its requests so far.
    pub(crate) logged_requests: Mutex<(Instant, usize)>,
    /// The database and the name of each container whose metadata is fetched when the driver
    /// starts.
    warm_up: Vec<(String, String)>,
    driver: OnceCell<Arc<CosmosDriver>>,
    typed_client: OnceCell<CosmosClient>,
}

impl AccountClient {
    /// Validates the endpoint and the credential, without sending a request.
    pub(crate) fn new(options: &CosmosOptions) -> Result<Self> {
        let endpoint = options.account().endpoint.as_deref().ok_or_else(|| {
            invalid!(
                "no Cosmos DB account is given. Set COSMOS_ENDPOINT and COSMOS_KEY, or \
                 COSMOS_CONNECTION_STRING, or the options accountEndpoint and accountKey"
            )
        })?;
        let endpoint = parse_account_url(key::ENDPOINT.name, endpoint)?;
        let credential = Credential::new(options, &endpoint)?;
        Ok(Self {
            rest: RestClient::new(options, &endpoint, &credential),
            reachability: Reachability::default(),
            management_reachability: Reachability::default(),
            refusals: Refusals::default(),
            logged_requests: Mutex::new((Instant::now(), 0)),
            warm_up: containers_to_warm_up(options)?,
            options: options.clone(),
            endpoint,
            credential,
            driver: OnceCell::new(),
            typed_client: OnceCell::new(),
        })
    }

    /// The SDK's driver, which sends the requests for documents.
    pub(crate) async fn driver(&self) -> Result<&Arc<CosmosDriver>> {
        let start = async {
            let driver = self
                .connect(|pool| start_driver(&self.options, &self.endpoint, &self.credential, pool))
                .await?;
            if !self.warm_up.is_empty() {
                let task = warm_up(Arc::clone(&driver), self.warm_up.clone());
                tokio::spawn(tokio::time::timeout(
                    self.options.client().warm_up_timeout,
                    Warnings::current().scope(task),
                ));
            }
            Ok(driver)
        };
        self.driver.get_or_try_init(|| Box::pin(start)).await
    }

    /// A database of this account, as the driver's operations name it.
    pub(crate) async fn database_reference(&self, database: &str) -> Result<DatabaseReference> {
        let account = self.driver().await?.account().clone();
        Ok(DatabaseReference::from_name(account, database.to_owned()))
    }

    /// The SDK's typed client, which sends the requests for databases, containers and throughput.
    pub(crate) async fn typed_client(&self) -> Result<&CosmosClient> {
        let start = self.connect(|pool| {
            start_typed_client(&self.options, &self.endpoint, &self.credential, pool)
        });
        self.typed_client.get_or_try_init(|| Box::pin(start)).await
    }

    /// Starts the driver or the typed client, either of which first reads the account's regions.
    /// The timeout makes a wrong endpoint fail in seconds.
    async fn connect<T, F: Future<Output = azure_data_cosmos::Result<T>>>(
        &self,
        start: impl Fn(ConnectionPoolOptionsBuilder) -> F,
    ) -> Result<T> {
        let sign_in_time = match self.credential {
            Credential::AccountKey(_) => Duration::from_secs(3),
            // Fetching a first token can itself take several seconds.
            Credential::Token(_) => Duration::from_secs(25),
        };
        let timeout = self.options.client().connect_timeout + sign_in_time;
        // The SDK opens with HTTP/2, and tries HTTP/1.1 only after certain errors. A proxy that
        // inspects TLS may speak only HTTP/1.1 and fail in another way, so attempts take turns.
        let mut allows_http2 = [Network::tries_http2(&self.endpoint), false]
            .into_iter()
            .cycle();
        let attempt = || {
            let pool = self.rest.network.sdk_connection_pool();
            let pool = pool.with_is_http2_allowed(allows_http2.next() == Some(true));
            let starting = tokio::time::timeout(timeout, Box::pin(start(pool)));
            async move {
                let no_answer = format!("no answer in {} s", timeout.as_secs());
                let started = starting.await;
                Ok(started.map_err(|_| Reply::failed(Status::TIMED_OUT, no_answer))??)
            }
        };
        let policy = self.retry_policy(&self.options);
        let started = self.with_policy(policy, &self.reachability, attempt).await;
        started.map_err(|reply| reply.error(&format!("connect to {}", self.endpoint)))
    }

    /// Makes the next request fetch a new token, after the service has rejected one.
    pub(crate) async fn clear_token_cache(&self) {
        if let Credential::Token(tokens) = &self.credential {
            tokens.clear().await;
        }
    }

    /// Explains a failure to reach an address that the user did not give, but the account did.
    pub(crate) fn name_advertised_address(&self, mut reply: Reply) -> Reply {
        let is_advertised = |url: &Url| url.origin() != self.endpoint.origin();
        if self.reachability.is_unreached(&reply) && reply.failed_url().is_some_and(is_advertised) {
            reply.failure = Some(format!(
                "the account advertises another address for its data, and there is {}",
                reply.reason()
            ));
            reply.hint = Some(if is_emulator(&self.endpoint) {
                "Start the emulator with the address that its clients use: in \
                 AZURE_COSMOS_EMULATOR_IP_ADDRESS_OVERRIDE, or in GATEWAY_PUBLIC_ENDPOINT for \
                 vNext. Publish its port under the same number"
            } else {
                "Let this machine reach each region's address. A private endpoint needs a DNS \
                 record for each"
            });
        }
        reply
    }

    /// Sends one metadata operation through the driver, with retries. A failed request is returned
    /// as a `Reply`: the result is an error only if the driver cannot start.
    pub(crate) async fn send_metadata_request(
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
}

/// Loads the metadata and the ranges of containers into the driver's caches.
async fn warm_up(driver: Arc<CosmosDriver>, containers: Vec<(String, String)>) {
    let prime = |(database, container): (String, String)| {
        let driver = Arc::clone(&driver);
        async move {
            if let Err(error) = driver.prime_container(&database, &container).await {
                warning!(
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

/// Parses the option `proactiveConnectionInitialization`.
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
