//! Starts an emulator, a proxy in front of it, and a session that connects to the proxy.

use datafusion_cosmosdb::emulator::Emulator;
use datafusion_cosmosdb::{CosmosAccount, CosmosOptions};
use serde_json::{Value, json};
use tokio::process::Command;

use super::database::Database;
use super::process::{Server, shell_without_account, start_server};
use super::proxy::{ACCOUNT_KEY, Proxy, RequestLog};
use super::session::Session;
use super::sql::SAMPLE_FIRST_TWO;

/// One test's own Cosmos DB account, with a database `db`. It dereferences to its [`Session`].
///
/// By convention, `t` is the container and table under test, and `u` is a second container.
pub struct Fixture {
    /// The in-memory account. It stops when the fixture is dropped.
    pub emulator: Emulator,
    /// Records the session's requests, and can change their replies.
    pub proxy: Proxy,
    /// Sets up and inspects data without the product.
    pub db: Database,
    session: Session,
}

impl std::ops::Deref for Fixture {
    type Target = Session;

    fn deref(&self) -> &Session {
        &self.session
    }
}

impl Fixture {
    /// Starts with no containers. Each new container gets `range_count` ranges.
    pub async fn empty(range_count: u32) -> Self {
        let emulator = Emulator::start(0, range_count).await.unwrap();
        let proxy = Proxy::start(emulator.url()).await;
        let session = Session::new(connection_options(&proxy));
        let db = Database::create(emulator.url()).await;
        Self {
            emulator,
            proxy,
            db,
            session,
        }
    }

    /// Starts with `documents` in the container `t`, which has four ranges and the key `/pk`.
    pub async fn with_container(documents: Vec<Value>) -> Self {
        let fixture = Self::empty(4).await;
        fixture.db.create_container("t", &["/pk"], json!({})).await;
        fixture.db.upsert("t", &documents).await;
        fixture
    }

    /// Like [`Self::with_container`], and also declares the table `t` and clears the proxy's log.
    /// If `columns` is empty, the schema is inferred.
    pub async fn with_table(documents: Vec<Value>, columns: &str, options: &str) -> Self {
        let fixture = Self::with_container(documents).await;
        fixture.declare_table(columns, options).await;
        fixture.proxy.take_log();
        fixture
    }

    /// Like [`Self::with_table`], with a schema that is inferred from the first two documents, so
    /// that later ones can hold what it lacks. As destinations for copies, it also creates the
    /// empty container `u` and enables files.
    pub async fn with_sampled_table(documents: Vec<Value>) -> Self {
        let fixture = Self::with_table(documents, "", SAMPLE_FIRST_TWO).await;
        fixture.db.create_container("u", &["/pk"], json!({})).await;
        fixture.cosmos.enable_files();
        fixture
    }

    /// Returns the documents in the container `u`, and empties it for the next copy.
    pub async fn take_copies(&self) -> Vec<Value> {
        let copies = self.db.documents("u").await;
        self.run("TRUNCATE TABLE cosmos.db.u").await;
        copies
    }

    /// Runs a statement, and returns its [sorted rows](Session::sorted_rows) and the requests that
    /// it made.
    pub async fn rows_and_log(&self, sql: &str) -> (Value, RequestLog) {
        self.proxy.take_log();
        (self.sorted_rows(sql).await, self.proxy.take_log())
    }

    /// Returns the options that connect another session to this account, through the proxy.
    pub fn options(&self) -> CosmosOptions {
        connection_options(&self.proxy)
    }

    /// Returns a new handle on this account, for tests of the Rust API.
    pub fn account(&self) -> CosmosAccount {
        CosmosAccount::new(self.options()).unwrap()
    }

    /// Returns a `cosmos-sql` command whose environment names this account.
    pub fn shell(&self) -> Command {
        let mut command = shell_without_account();
        command
            .env("COSMOS_ENDPOINT", &self.proxy.url)
            .env("COSMOS_KEY", ACCOUNT_KEY);
        command
    }

    /// Starts `cosmos-sql worker` processes for this account. Each is killed when it is dropped.
    pub async fn start_workers(&self, count: usize) -> Vec<Server> {
        let workers = (0..count).map(|_| async { start_server(self.shell().arg("worker")).await });
        futures::future::join_all(workers).await
    }
}

/// Returns the endpoint and key with which the product connects to a proxy.
fn connection_options(proxy: &Proxy) -> CosmosOptions {
    CosmosOptions::from_pairs([
        ("accountEndpoint", proxy.url.as_str()),
        ("accountKey", ACCOUNT_KEY),
    ])
    .unwrap()
}
