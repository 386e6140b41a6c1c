//! A container of sensor readings, and a check of what a query loads.

use serde_json::{Value, json};

use crate::support::*;

pub const COLUMNS: &str = "id VARCHAR, pk VARCHAR, n BIGINT, level DOUBLE, label VARCHAR, \
    g VARCHAR, at TIMESTAMP, flags VARCHAR[], parts STRUCT<code VARCHAR, size BIGINT>[]";

/// Table options under which the container counts as large.
pub const AS_LARGE: &str =
    "'read.statistics.rowCount' '40000', 'read.statistics.sizeInBytes' '40000000'";

/// Returns 600 readings, one every ten minutes from the start of 1 March 2026.
pub fn readings() -> Vec<Value> {
    let mut documents = numbered(0..600);
    for (n, document) in documents.iter_mut().enumerate() {
        let (day, hour, minute) = (1 + n / 144, n % 144 / 6, n % 6 * 10);
        document["level"] = json!(n as f64 / 2.0);
        document["label"] = json!(format!("Probe {n}"));
        document["at"] = json!(format!("2026-03-{day:02}T{hour:02}:{minute:02}:00Z"));
        document["flags"] = json!(["on", format!("f{}", n % 200)]);
        document["parts"] =
            json!([{ "code": "base", "size": 1 }, { "code": format!("p{}", n % 300), "size": n }]);
    }
    documents
}

/// Starts with the readings and `others` in the table `t`.
pub async fn with_readings(others: Value) -> Fixture {
    let mut documents = readings();
    for (n, mut other) in with_ids(others).into_iter().enumerate() {
        other["id"] = json!(format!("x{n}"));
        documents.push(other);
    }
    Fixture::with_table(documents, COLUMNS, "").await
}

/// Starts with the readings in the table `t`, under a policy that has `members` too.
pub async fn with_policy(members: Value) -> Fixture {
    let mut policy = json!({ "indexingMode": "consistent", "includedPaths": [{ "path": "/*" }] });
    policy
        .as_object_mut()
        .unwrap()
        .extend(members.as_object().unwrap().clone());
    let fixture = Fixture::empty(4).await;
    fixture
        .db
        .create_container("t", &["/pk"], json!({ "indexingPolicy": policy }))
        .await;
    fixture.db.upsert("t", &readings()).await;
    fixture.declare_table(COLUMNS, "").await;
    fixture
}

/// Checks a query's sorted rows, and that it loads at most `most` documents.
pub async fn assert_loads(fixture: &Fixture, sql: &str, expected: Value, most: u64) {
    let (rows, usage) = fixture.rows_and_usage(sql).await;
    assert_eq!(rows, expected, "{sql}");
    assert!(
        usage.documents_loaded <= most,
        "{sql} loaded {}",
        usage.documents_loaded
    );
}
