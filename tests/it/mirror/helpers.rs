//! A container with a mirror.

use std::time::Duration;

use serde_json::{Value, json};

use crate::support::*;

/// The emulator applies a write at once, so the cut-off can be the present second.
pub const NO_DELAY: &str = "'mirror.maxWriteDelay' '0s'";
pub const ANY_AGE: &str = "SET cosmos.mirror.maxStaleness = 'any'";

/// Where the mirror learns of deletes.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Deletes {
    InFeed,
    ByCounts,
}

/// The container `t`, and a folder in which `db/t` is for its mirror. It dereferences to its
/// [`Fixture`].
pub struct Mirrored {
    fixture: Fixture,
    pub folder: TempFolder,
}

impl std::ops::Deref for Mirrored {
    type Target = Fixture;

    fn deref(&self) -> &Fixture {
        &self.fixture
    }
}

impl Mirrored {
    /// Starts without a mirror. `definition` has the container's settings.
    pub async fn unloaded(
        ranges: u32,
        deletes: Deletes,
        definition: Value,
        documents: &[Value],
    ) -> Self {
        let fixture = Fixture::empty(ranges).await;
        fixture
            .emulator
            .set_all_versions_feed(deletes == Deletes::InFeed);
        fixture.db.create_container("t", &["/pk"], definition).await;
        fixture.db.upsert("t", documents).await;
        Self {
            fixture,
            folder: TempFolder::new(),
        }
    }

    /// Starts with two ranges, and with the mirror `m` in the fixture's session.
    pub async fn new(documents: &[Value]) -> Self {
        let mirrored = Self::unloaded(2, Deletes::ByCounts, json!({}), documents).await;
        mirrored.load().await;
        mirrored
    }

    pub async fn load(&self) {
        self.run(&self.create(NO_DELAY)).await;
        self.proxy.take_log();
    }

    /// Returns the statement that loads or attaches `m`.
    pub fn create(&self, options: &str) -> String {
        let folder = self.folder.path("db/t");
        format!(
            "CREATE MIRROR IF NOT EXISTS m FROM cosmos.db.t LOCATION '{folder}' OPTIONS ({options})"
        )
    }

    /// Returns a new session with the mirror `m`.
    pub async fn attached(&self) -> Session {
        let session = Session::new(self.options());
        session.run(&self.create(NO_DELAY)).await;
        session
    }

    /// Returns a new session that reads the mirror `m` as it is stored, and has no account.
    pub async fn offline(&self) -> Session {
        let session = Session::for_files();
        session.run(&self.create(NO_DELAY)).await;
        session.run(ANY_AGE).await;
        session
    }

    /// Returns the version, and the numbers of documents written and deleted.
    pub async fn refresh(&self) -> Value {
        self.rows_in_order("REFRESH MIRROR m").await[0]
            .as_array()
            .unwrap()[..3]
            .into()
    }

    /// Asserts that a session's mirror holds exactly the container's documents.
    pub async fn assert_mirrors(&self, session: &Session) {
        assert_eq!(
            documents_of(session, "m").await,
            sorted(self.db.documents("t").await)
        );
    }

    /// Returns the names of the mirror's data files.
    pub fn data_files(&self) -> Vec<String> {
        let mut names = self.folder.list("db/t");
        names.retain(|name| name.ends_with(".parquet"));
        names
    }
}

/// Returns the whole documents of a table.
pub async fn documents_of(session: &Session, table: &str) -> Vec<Value> {
    let rows = session
        .cosmos
        .sql(&format!("SELECT * FROM {table}"))
        .await
        .unwrap();
    let batches = session
        .cosmos
        .documents(rows)
        .unwrap()
        .collect()
        .await
        .unwrap();
    let parse = |row: &Value| serde_json::from_str(row[0].as_str().unwrap()).unwrap();
    sorted(json_rows(&batches).iter().map(parse).collect())
}

pub fn sorted(mut documents: Vec<Value>) -> Vec<Value> {
    documents.sort_by_key(|it| (it["id"].to_string(), it.get("pk").map(Value::to_string)));
    documents
}

/// Waits until what has been written is before the cut-off, also by a `date` header that is a
/// second old.
pub async fn pass_cut_off() {
    tokio::time::sleep(Duration::from_millis(2100)).await;
}

/// Waits for the next value of `_ts`.
pub async fn next_second() {
    let into_second = chrono::Utc::now().timestamp_subsec_millis();
    tokio::time::sleep(Duration::from_millis(1010 - u64::from(into_second))).await;
}
