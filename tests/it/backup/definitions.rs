//! `CREATE TABLE ... LIKE` and `SHOW CREATE TABLE`.

use serde_json::{Value, json};

use crate::support::*;

/// Has the proxy add settings to `t` that the emulator does not keep, and returns them all.
async fn with_every_setting() -> (Fixture, Value) {
    let fixture = Fixture::empty(1).await;
    fixture
        .run("CREATE TABLE cosmos.db.t TBLPROPERTIES (manualThroughput = 600)")
        .await;
    let settings = json!({
        "partitionKey": { "paths": ["/\"a,b\"", "/c"], "kind": "MultiHash", "version": 2 },
        "indexingPolicy": { "automatic": true, "indexingMode": "consistent", "includedPaths": [{ "path": "/\"it's\"/?" }], "excludedPaths": [{ "path": "/*" }] },
        "defaultTtl": -1,
        "uniqueKeyPolicy": { "uniqueKeys": [{ "paths": ["/mail"] }] },
        "conflictResolutionPolicy": { "mode": "LastWriterWins", "conflictResolutionPath": "/version" },
        "computedProperties": [{ "name": "n", "query": "SELECT VALUE REPLACE(c.a, '\\\\', '') FROM c" }],
        "geospatialConfig": { "type": "Geometry" },
        "fullTextPolicy": { "defaultLanguage": "en-US", "fullTextPaths": [] },
        "changeFeedPolicy": { "retentionDuration": 10 },
    });
    fixture.proxy.add_to_definition(settings.clone());
    (fixture, settings)
}

/// Runs a statement, and returns the definition and the throughput that it has sent.
async fn created_by(fixture: &Fixture, sql: &str) -> (Value, Option<String>) {
    fixture.proxy.take_log();
    fixture.run(sql).await;
    let log = fixture.proxy.take_log();
    let request = log
        .metadata
        .iter()
        .find(|it| it.json().get("partitionKey").is_some())
        .unwrap();
    (
        request.json(),
        request.header("x-ms-offer-throughput").map(str::to_owned),
    )
}

#[tokio::test]
async fn like_and_the_shown_statement_make_the_same_container() {
    let (fixture, settings) = with_every_setting().await;
    let shown = fixture.rows_in_order("SHOW CREATE TABLE cosmos.db.t").await;
    let shown = shown[0][3].as_str().unwrap().replace("db.t ", "db.a ");
    for (name, sql) in [
        ("a", &*shown),
        ("b", "CREATE TABLE cosmos.db.b LIKE cosmos.db.t"),
        (
            "c",
            "CREATE TABLE cosmos.db.c (LIKE cosmos.db.t INCLUDING ALL)",
        ),
    ] {
        let (definition, throughput) = created_by(&fixture, sql).await;
        assert_eq!(
            (&definition["id"], throughput.as_deref()),
            (&json!(name), Some("600"))
        );
        for (member, value) in settings.as_object().unwrap() {
            assert_eq!(definition[member], *value, "{sql}");
        }
        assert!(
            !definition
                .as_object()
                .unwrap()
                .keys()
                .any(|it| it.starts_with('_'))
        );
    }
}

#[tokio::test]
async fn properties_take_the_place_of_what_like_copies() {
    let (fixture, settings) = with_every_setting().await;
    let sql = "CREATE TABLE cosmos.db.u LIKE cosmos.db.t TBLPROPERTIES (partitionKeyPath = '/k', manualThroughput = 400, defaultTtlInSeconds = 'off')";
    let (definition, throughput) = created_by(&fixture, sql).await;
    assert_eq!(
        definition["partitionKey"],
        json!({ "paths": ["/k"], "kind": "Hash", "version": 2 })
    );
    assert_eq!(
        (definition.get("defaultTtl"), throughput.as_deref()),
        (None, Some("400"))
    );
    assert_eq!(definition["uniqueKeyPolicy"], settings["uniqueKeyPolicy"]);
    for (sql, expected) in [
        (
            "CREATE TABLE cosmos.db.v LIKE cosmos.db.none",
            "db/none does not exist",
        ),
        (
            "CREATE TABLE cosmos.db.v TBLPROPERTIES (uniqueKeyPolicy = '{\"paths\": []}')",
            "takes JSON such as",
        ),
        (
            "CREATE TABLE cosmos.db.v TBLPROPERTIES (otherProperties = '{\"id\": \"w\"}')",
            "otherProperties takes",
        ),
        (
            "ALTER TABLE cosmos.db.u SET TBLPROPERTIES (uniqueKeyPolicy = '{}')",
            "cannot be changed",
        ),
    ] {
        assert_contains(&fixture.error(sql).await, &[expected]);
    }
}

#[tokio::test]
async fn show_create_table_quotes_names_and_leaves_views_to_datafusion() {
    let fixture = Fixture::empty(1).await;
    fixture.run("USE cosmos.db").await;
    fixture.run("CREATE VIEW v AS SELECT 1").await;
    assert_contains(
        &fixture.sorted_rows("SHOW CREATE TABLE v").await.to_string(),
        &["CREATE VIEW v"],
    );
    for name in [r#""order""#, r#""A ""b"".c""#] {
        fixture.run(&format!("CREATE TABLE cosmos.db.{name}")).await;
        let shown = fixture
            .rows_in_order(&format!("SHOW CREATE TABLE {name}"))
            .await;
        assert_contains(
            shown[0][3].as_str().unwrap(),
            &[&format!("CREATE TABLE cosmos.db.{name} TBLPROPERTIES")],
        );
    }
}
