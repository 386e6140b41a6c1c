//! A container, and a folder for its database's backup.

use serde_json::{Value, json};

use crate::support::*;

/// The container `t`, and a folder in which `b` is for the backup. It dereferences to its [`Fixture`].
pub struct BackedUp {
    fixture: Fixture,
    pub folder: TempFolder,
}

impl std::ops::Deref for BackedUp {
    type Target = Fixture;

    fn deref(&self) -> &Fixture {
        &self.fixture
    }
}

impl BackedUp {
    /// Starts without a backup. `definition` has the container's settings.
    pub async fn not_yet(definition: Value, documents: &[Value]) -> Self {
        let fixture = Fixture::empty(2).await;
        fixture.db.create_container("t", &["/pk"], definition).await;
        fixture.db.upsert("t", documents).await;
        Self {
            fixture,
            folder: TempFolder::new(),
        }
    }

    pub async fn new(documents: &[Value]) -> Self {
        let backed_up = Self::not_yet(json!({}), documents).await;
        backed_up.back_up().await;
        backed_up
    }

    /// Puts the backup's folder in place of `$b`.
    pub fn sql(&self, sql: &str) -> String {
        sql.replace("$b", &self.folder.path("b"))
    }

    /// Backs up the database, and returns the rows of the result without their charges.
    pub async fn back_up(&self) -> Value {
        let rows = self.rows_in_order(&self.sql(BACKUP)).await;
        rows.as_array()
            .unwrap()
            .iter()
            .map(|row| Value::from(&row.as_array().unwrap()[..5]))
            .collect()
    }

    /// Returns the statement that restores `t` as `u`.
    pub fn restore_sql(&self, clauses: &str) -> String {
        self.sql(&format!("RESTORE TABLE cosmos.db.u FROM '$b/t' {clauses}"))
    }

    /// Restores `t` as `u`. Returns the count, and how many documents were read from the account.
    pub async fn restore(&self, clauses: &str) -> (Value, usize) {
        self.proxy.take_log();
        let count = self.scalar(&self.restore_sql(clauses)).await;
        let log = self.proxy.take_log();
        let queries = log.of_kind(RequestKind::Query);
        let has_scanned = queries
            .iter()
            .any(|it| it.query_text() == "SELECT * FROM c");
        (count, if has_scanned { log.documents } else { 0 })
    }

    /// Runs a statement that must fail without a write, and returns its error.
    pub async fn refusal(&self, sql: &str) -> String {
        self.proxy.take_log();
        let error = self.error(&self.sql(sql)).await;
        let log = self.proxy.take_log();
        assert!(log.of_kind(RequestKind::Write).is_empty(), "{error}");
        assert!(
            !log.metadata.iter().any(|it| it.json().get("id").is_some()),
            "{error}"
        );
        error
    }

    pub async fn assert_restored(&self) {
        assert_eq!(
            sorted(self.db.documents("u").await),
            sorted(self.db.documents("t").await)
        );
    }
}

pub const BACKUP: &str = "BACKUP DATABASE cosmos.db TO '$b'";

pub fn sorted(mut documents: Vec<Value>) -> Vec<Value> {
    documents.sort_by_key(|it| (it["id"].to_string(), it.get("pk").map(Value::to_string)));
    documents
}

pub fn untidy() -> Vec<Value> {
    let mut documents = with_ids(json!([
        { "v": 1, "o": {}, "mail": "a" },
        { "v": "1", "list": [1, [null]], "none": null, "mail": "b", "_rawBody": "own" },
        { "v": [true], "o": { "deep": { "_ts": 2.5 } }, "mail": "é\"\\", "pk": 7 },
        { "id": "1", "pk": null, "V": 9_007_199_254_740_991_i64, "mail": "d" },
    ]));
    documents.push(json!({ "id": "no key", "mail": "e" }));
    documents
}

pub fn now() -> String {
    chrono::Utc::now().to_rfc3339()
}
