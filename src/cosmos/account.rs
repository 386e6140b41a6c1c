//! [`CosmosAccount`], and the pool of clients that a session's tables share.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::admin::resources::Admin;
use super::container::Container;
use super::control::group::RateLimits;
use super::documents::admission::Gate;
use super::documents::client::DocumentClient;
use super::inferred_columns::InferredColumns;
use super::location::Location;
#[cfg(feature = "distributed")]
use super::range::HashRange;
use super::session_tokens::SessionTokens;
use super::spending::Spending;
use super::statement::StatementState;
use super::transport::client::AccountClient;
use super::usage::{Meter, Usage};
use super::write_history::WriteHistory;
use crate::error::{ErrorKind, Result, invalid};
use crate::lock::lock;
use crate::options::{CosmosOptions, key};
use crate::warning::warning;

/// A Cosmos DB account, with the options that its tables start from.
///
/// Clones, and all tables opened from them, share one client and read each other's writes.
/// Nothing is sent until a table or a catalog needs it.
///
/// When its first client starts, the Cosmos SDK calls the cloud's metadata address for
/// diagnostics, unless the environment variable `COSMOS_DISABLE_IMDS` is set.
///
/// ```
/// use std::sync::Arc;
///
/// use datafusion_cosmosdb::datafusion::prelude::SessionContext;
/// use datafusion_cosmosdb::{CosmosAccount, CosmosTable, emulator::Emulator};
///
/// # #[tokio::main]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let emulator = Emulator::start(0, 2).await?;
/// # use datafusion_cosmosdb::CosmosSession;
/// # let setup = CosmosSession::install(&SessionContext::new(), emulator.options())?;
/// # setup.sql("CREATE DATABASE cosmos.shop").await?;
/// # setup.sql("CREATE TABLE cosmos.shop.orders AS SELECT 'o1' AS id, 25 AS total").await?;
/// let account = CosmosAccount::new(emulator.options())?;
/// let orders = CosmosTable::open(&account, "shop/orders").await?;
///
/// let ctx = SessionContext::new();
/// ctx.register_table("orders", Arc::new(orders))?;
/// let large = ctx.sql("SELECT id FROM orders WHERE total > 10").await?;
/// assert_eq!(large.count().await?, 1);
/// println!("{:.1} RU so far", account.usage().request_charge);
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct CosmosAccount {
    pub(crate) options: CosmosOptions,
    pub(crate) pool: Arc<ClientPool>,
    client: Arc<AccountClient>,
}

impl CosmosAccount {
    /// Creates an account without sending a request. Fails unless the options give an endpoint and
    /// a way to sign in.
    pub fn new(options: CosmosOptions) -> Result<Self> {
        Arc::<ClientPool>::default().account(options)
    }

    /// Creates the account that the environment variables name: see [`CosmosOptions::from_env`].
    pub fn from_env() -> Result<Self> {
        Self::new(CosmosOptions::from_env()?)
    }

    /// Returns the totals of the work done through this account so far.
    pub fn usage(&self) -> Usage {
        self.pool.meter.usage()
    }

    /// Returns the indexes that the service has suggested for this account's queries so far, each
    /// as a sentence. It suggests them only while the option `read.indexMetrics.enabled` is on.
    pub fn index_advice(&self) -> Vec<String> {
        self.pool.meter.index_advice()
    }

    pub(crate) fn endpoint(&self) -> &str {
        self.client.endpoint.as_str()
    }

    /// Returns a client for requests about databases, containers and their throughput.
    pub(crate) fn admin(&self) -> Admin<'_> {
        Admin::new(&self.client, &self.options)
    }

    /// Reads a container's metadata.
    pub(crate) async fn open_container(&self, location: Location) -> Result<Arc<Container>> {
        Box::pin(Container::open(Arc::clone(&self.client), location)).await
    }

    /// Waits until a new container and its ranges can be read. A region's gateway may not know of
    /// it for some time after it was created. Unless the container `is_needed` at once, it waits
    /// only while the service says that it is on its way.
    pub(crate) async fn wait_until_ready(&self, location: &Location, is_needed: bool) {
        const TIMEOUT: Duration = Duration::from_secs(60);
        const PAUSE: Duration = Duration::from_millis(500);
        let started = Instant::now();
        while let Err(error) = self.open_container(location.clone()).await {
            let kind = error.kind();
            // Any other error is left to the statement that uses the container.
            if kind != ErrorKind::Unavailable && !(kind == ErrorKind::NotFound && is_needed) {
                break;
            }
            if started.elapsed() > TIMEOUT {
                warning!(
                    "container {location} was created, but cannot be read after a minute: {error}"
                );
                break;
            }
            tokio::time::sleep(PAUSE).await;
        }
    }

    /// Creates a client for a container's documents, which adds the cost of its requests to `meter`
    /// and `statement`.
    pub(crate) async fn document_client(
        &self,
        container: &Arc<Container>,
        meter: Arc<Meter>,
        statement: Arc<StatementState>,
    ) -> Result<Arc<DocumentClient>> {
        self.apply_total_cap(&statement.spending);
        let pacer = self
            .pool
            .rate_limits
            .pacer(&self.options, container, || self.control_account());
        Ok(Arc::new(DocumentClient {
            container: Arc::clone(container),
            options: self.options.clone(),
            meter,
            gate: Gate::new(&statement.spending, self.options.statement().cost_cap),
            statement,
            pacer: Box::pin(pacer).await?,
            session_tokens: Arc::clone(&self.pool.session_tokens),
        }))
    }

    fn apply_total_cap(&self, spending: &Spending) {
        if let Some(total) = self.options.statement().total_cost_cap {
            spending.limit_to_total_cap(total, &self.pool.meter);
        }
    }

    /// Returns the cost cap of a statement on this account, before it has a client.
    #[cfg(feature = "mirror")]
    pub(crate) fn cost_cap(&self, spending: &Spending) -> Option<f64> {
        self.apply_total_cap(spending);
        spending.cap(self.options.statement().cost_cap)
    }

    /// Returns the client for the account that holds the throughput control container. It is this
    /// account's client unless the options name another endpoint, key or list of regions.
    fn control_account(&self) -> Result<Arc<AccountClient>> {
        let control = self.options.throughput_control();
        let mut control_options = CosmosOptions::new();
        let overrides = [
            (key::ENDPOINT, &control.endpoint),
            (key::ACCOUNT_KEY, &control.account_key),
            (key::PREFERRED_REGIONS, &control.preferred_regions),
        ];
        for (key, value) in overrides {
            if let Some(value) = value {
                control_options.store(key, value)?;
            }
        }
        if control_options.is_empty() {
            return Ok(Arc::clone(&self.client));
        }
        let options = self
            .options
            .clone()
            .without(key::WARM_UP)
            .merge(&control_options);
        let account = self.pool.account(options).map_err(|error| {
            invalid!("the control account needs throughputControl.accountKey: {error}")
        })?;
        Ok(account.client)
    }

    /// Returns the session tokens of this session's writes to the container with this resource id.
    /// A worker needs them to read those writes.
    #[cfg(feature = "distributed")]
    pub(crate) fn export_session_tokens(&self, rid: &str) -> Vec<(HashRange, String)> {
        self.pool
            .session_tokens
            .of_writes
            .export(self.endpoint(), rid)
    }

    /// Adds the tokens that [`Self::export_session_tokens`] returned in another process.
    #[cfg(feature = "distributed")]
    pub(crate) fn import_session_tokens(&self, rid: &str, tokens: &[(HashRange, String)]) {
        let known = &self.pool.session_tokens;
        for known in [&known.of_writes, &known.of_all_requests] {
            known.import(self.endpoint(), rid, tokens);
        }
    }
}

impl fmt::Debug for CosmosAccount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("CosmosAccount")
            .field(&self.endpoint())
            .finish()
    }
}

/// What the accounts of one session share: their clients, usage totals, session tokens and rate
/// limits.
#[derive(Default)]
pub(crate) struct ClientPool {
    clients: Arc<Mutex<Vec<Arc<AccountClient>>>>,
    pub(crate) meter: Arc<Meter>,
    session_tokens: Arc<SessionTokens>,
    rate_limits: Arc<RateLimits>,
    pub(crate) inferred_columns: Arc<InferredColumns>,
    /// Each running write holds a receiver, so this is closed while none runs.
    pub(crate) running_writes: watch::Sender<()>,
    pub(crate) write_history: Mutex<WriteHistory>,
    /// The options of each of the session's catalogs, which a location may name.
    pub(crate) catalogs: HashMap<String, CosmosOptions>,
}

impl ClientPool {
    /// Returns the pool of another session, which shares everything but the usage totals.
    pub(crate) fn fork(&self) -> Self {
        Self {
            clients: Arc::clone(&self.clients),
            meter: Arc::default(),
            session_tokens: Arc::clone(&self.session_tokens),
            rate_limits: Arc::clone(&self.rate_limits),
            inferred_columns: Arc::clone(&self.inferred_columns),
            running_writes: watch::Sender::default(),
            write_history: Mutex::default(),
            catalogs: HashMap::new(),
        }
    }

    /// Creates an account, and reuses a client if one has the same endpoint, credentials and
    /// connection settings.
    pub(crate) fn account(self: &Arc<Self>, options: CosmosOptions) -> Result<CosmosAccount> {
        if let Some(problem) = &options.problem {
            return Err(invalid!("{problem}"));
        }
        let mut clients = lock(&self.clients);
        let client = match clients
            .iter()
            .find(|client| client.options.has_same_client(&options))
        {
            Some(client) => Arc::clone(client),
            None => {
                let client = Arc::new(AccountClient::new(&options)?);
                clients.push(Arc::clone(&client));
                client
            }
        };
        Ok(CosmosAccount {
            options,
            pool: Arc::clone(self),
            client,
        })
    }
}

impl fmt::Debug for ClientPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientPool").finish_non_exhaustive()
    }
}
