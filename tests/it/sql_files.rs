//! Runs the sqllogictest files in `tests/sql`: with pushdown, without it, and on workers.

use std::sync::Arc;

use async_trait::async_trait;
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
/// `SQL_FILE` chooses the files whose names hold its value.
pub async fn run_files(new_session: impl Fn() -> Session) {
    let wanted = std::env::var("SQL_FILE").unwrap_or_default();
    let files: Vec<_> = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/sql"))
        .unwrap()
        .map(Result::unwrap)
        .filter(|file| file.file_name().to_string_lossy().contains(&wanted))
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
        let outcome = runner.run_file_async(file.path()).await;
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
