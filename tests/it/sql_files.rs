//! Runs the sqllogictest files in `tests/sql`: with pushdown, without it, and on workers.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion_cosmosdb::CosmosOptions;
use datafusion_cosmosdb::datafusion::error::DataFusionError;
use serde_json::Value;
use sqllogictest::{AsyncDB, DBOutput, DefaultColumnType, Runner};

use crate::support::*;

/// Runs one file's statements for sqllogictest. It replaces `$db` with `name`, a database that only
/// this file uses.
struct SqlFileSession {
    session: Arc<Session>,
    name: String,
}

#[async_trait]
impl AsyncDB for SqlFileSession {
    type Error = DataFusionError;
    type ColumnType = DefaultColumnType;

    async fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>, DataFusionError> {
        let batches = self
            .session
            .try_run(&sql.replace("$db", &self.name))
            .await?;
        let cell = |value: &Value| match value {
            Value::Null => "NULL".to_owned(),
            Value::String(text) if !text.is_empty() => text.clone(),
            other => other.to_string(),
        };
        let rows: Vec<Vec<String>> = json_rows(&batches)
            .iter()
            .map(|row| row.as_array().unwrap().iter().map(cell).collect())
            .collect();
        Ok(DBOutput::Rows {
            types: vec![DefaultColumnType::Any; rows.first().map_or(0, Vec::len)],
            rows,
        })
    }

    async fn shutdown(&mut self) {}
}

/// Runs each file in a new session and a new database, which it drops even if the file fails.
async fn run_files(new_session: impl Fn() -> Session) {
    let files: Vec<_> = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/sql"))
        .unwrap()
        .collect();
    assert!(!files.is_empty());
    for file in files {
        let (session, name) = (
            Arc::new(new_session()),
            format!("datafusion_test_{}", uuid::Uuid::new_v4().simple()),
        );
        session.run(&format!("CREATE DATABASE cosmos.{name}")).await;
        let mut runner = Runner::new(|| async {
            Ok(SqlFileSession {
                session: Arc::clone(&session),
                name: name.clone(),
            })
        });
        let outcome = runner.run_file_async(file.unwrap().path()).await;
        session
            .run(&format!("DROP DATABASE cosmos.{name} CASCADE"))
            .await;
        outcome.unwrap_or_else(|error| panic!("{error}"));
    }
}

#[tokio::test]
async fn with_pushdown() {
    let fixture = Fixture::empty(4).await;
    run_files(|| Session::new(fixture.options())).await;
}

#[tokio::test]
async fn without_pushdown() {
    let fixture = Fixture::empty(3).await;
    run_files(|| {
        Session::new(
            fixture
                .options()
                .with("read.pushdown.enabled", false)
                .unwrap(),
        )
    })
    .await;
}

#[tokio::test]
async fn on_workers() {
    let fixture = Fixture::empty(5).await;
    let workers = fixture.start_workers(3).await;
    run_files(|| {
        let session = Session::new(fixture.options());
        session
            .cosmos
            .use_workers(
                &workers.iter().map(|worker| &worker.url).collect::<Vec<_>>(),
                None,
            )
            .unwrap();
        session
    })
    .await;
}

/// Returns the options for the real account that the environment names.
fn live_account() -> CosmosOptions {
    let variable =
        |name: &str| std::env::var(name).unwrap_or_else(|_| panic!("the live tests need {name}"));
    CosmosOptions::from_pairs([
        ("accountEndpoint", variable("COSMOS_LIVE_ENDPOINT")),
        ("accountKey", variable("COSMOS_LIVE_KEY")),
    ])
    .unwrap()
}

#[tokio::test]
#[ignore = "set COSMOS_LIVE_ENDPOINT and COSMOS_LIVE_KEY, and add --ignored"]
async fn live_sql_files() {
    run_files(|| Session::new(live_account())).await;
}

/// Prints the service's answers where its documentation is silent, and checks that the product's
/// results are right whatever those answers are.
#[tokio::test]
#[ignore = "set COSMOS_LIVE_ENDPOINT and COSMOS_LIVE_KEY, and add --ignored"]
async fn live_open_questions() {
    let (session, name) = (
        Session::new(live_account()),
        format!("datafusion_test_{}", uuid::Uuid::new_v4().simple()),
    );
    session.run(&format!("CREATE DATABASE cosmos.{name}")).await;
    let outcome = futures::FutureExt::catch_unwind(std::panic::AssertUnwindSafe(
        ask_open_questions(&session, &name),
    ))
    .await;
    session
        .run(&format!("DROP DATABASE cosmos.{name} CASCADE"))
        .await;
    outcome.unwrap();
}

/// Does the work of [`live_open_questions`], in a database that the caller creates and drops.
async fn ask_open_questions(session: &Session, database: &str) {
    let bodies = [
        r#"{"id":"1","x":1,"s":"\uD800\uDC00","n":9007199254740992,"r":2}"#,
        r#"{"id":"2","x":"1","s":"\uE000","n":9007199254740993}"#,
        r#"{"id":"3","x":null,"s":"a\nb","r":1}"#,
        r#"{"id":"4","x":2}"#,
    ];
    session
        .run(&format!(
            "CREATE TABLE cosmos.{database}.t AS SELECT * FROM (VALUES ('{}')) v(_rawBody)",
            bodies.join("'), ('")
        ))
        .await;
    let declare = async |name: &str, columns: &str, options: &str| {
        session.try_run(&format!("CREATE OR REPLACE EXTERNAL TABLE {name} ({columns}) STORED AS COSMOS LOCATION '{database}/t' OPTIONS ({options})")).await
    };
    let questions = [
        (
            "1. equality across types",
            r#"SELECT VALUE {a: 1 = "1", b: 1 != "1", c: null != 1, d: null NOT IN (1)} FROM c WHERE c.id = "1""#,
        ),
        (
            "1. the same, on stored values",
            "SELECT c.id FROM c WHERE c.x != 1",
        ),
        (
            "2. strings",
            r#"SELECT VALUE {o: "\uD800\uDC00" < "\uE000", l: LENGTH("\uD83D\uDE00"), u: UPPER("ßé"), n: "a\nb" LIKE "a%b"} FROM c WHERE c.id = "1""#,
        ),
        (
            "2. their order",
            "SELECT c.id FROM c WHERE IS_STRING(c.s) ORDER BY c.s",
        ),
        (
            "3. large integers, projected",
            "SELECT c.n FROM c WHERE IS_DEFINED(c.n)",
        ),
        (
            "3. compared",
            "SELECT * FROM c WHERE c.n = 9007199254740993",
        ),
        ("3. summed", "SELECT SUM(c.n) AS total FROM c"),
        (
            "4. ORDER BY a missing path",
            "SELECT c.id FROM c ORDER BY c.r",
        ),
        (
            "5. aggregates by range",
            "SELECT c.x, COUNT(1) AS n, MAX(c.r) AS r FROM c GROUP BY c.x",
        ),
    ];
    for (question, query) in questions {
        declare(
            "raw",
            "_rawBody VARCHAR",
            &format!("'read.customQuery' '{query}'"),
        )
        .await
        .unwrap();
        let answer = session
            .try_run("SELECT * FROM raw")
            .await
            .map(|batches| Value::from(json_rows(&batches)).to_string());
        println!("{question}: {answer:?}");
    }

    let columns = "id VARCHAR, x BIGINT, s VARCHAR, n BIGINT, r BIGINT";
    declare("plain", columns, "'read.pushdown.enabled' 'false'")
        .await
        .unwrap();
    // The second set of options divides ranges, so its requests carry effective partition key
    // bounds.
    for options in [
        "'read.pushdown.enabled' 'true'",
        "'read.partitioning.strategy' 'Custom', 'partitioning.targetedCount' '9'",
    ] {
        declare("pushed", columns, options).await.unwrap();
        for sql in [
            "SELECT id FROM {} WHERE x <> 1",
            "SELECT id FROM {} WHERE x NOT IN (1, 5, 6, 7) OR s > '\u{e000}'",
            "SELECT id FROM {} ORDER BY s DESC NULLS LAST LIMIT 1",
            "SELECT n FROM {} WHERE n = 9007199254740993",
            "SELECT n FROM {} WHERE id = '2'",
            "SELECT sum(n), max(s) FROM {}",
            "SELECT id FROM {} ORDER BY r DESC, id LIMIT 3",
            "SELECT x, count(*), sum(r), min(r) FROM {} GROUP BY x",
        ] {
            let before = session.cosmos.usage();
            let rows = session.sorted_rows(&sql.replace("{}", "pushed")).await;
            println!(
                "{:.2} RU: {sql} ({options})",
                session.cosmos.usage().since(before).request_charge
            );
            assert_eq!(
                rows,
                session.sorted_rows(&sql.replace("{}", "plain")).await,
                "{sql}"
            );
        }
    }
    assert!(
        !take_logs().contains("costs more RU"),
        "the service should take our direct requests"
    );
}
