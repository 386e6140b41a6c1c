//! Tests of containers with encrypted, masked or computed properties.

use datafusion_cosmosdb::CheckStatus;
use serde_json::{Value, json};

use crate::support::*;

const WRITES: [&str; 6] = [
    "INSERT INTO t (id, pk) VALUES ('9', 'k')",
    "COPY (SELECT '9' AS id, 'k' AS pk) TO 'cosmos://db/t' STORED AS COSMOS",
    "UPDATE t SET n = 2",
    "DELETE FROM t WHERE secret <> 'a'",
    "MERGE INTO t USING (SELECT '1' AS id) s ON t.id = s.id WHEN MATCHED THEN DELETE",
    "TRUNCATE t",
];

/// Returns the table `t`, whose container's definition has these members too.
async fn with_members(members: Value, columns: &str) -> Fixture {
    let stored = with_ids(json!([{ "secret": "a", "n": 1 }, { "secret": "b", "n": 2 }]));
    let fixture = Fixture::with_container(stored).await;
    fixture.proxy.add_to_definition(members);
    fixture.declare_table(columns, "").await;
    fixture
}

#[tokio::test]
async fn an_encrypted_or_masked_container_is_reported_and_takes_no_write() {
    let policy = json!({ "includedPaths": [{ "path": "/secret" }] });
    for (member, finding) in [
        ("clientEncryptionPolicy", "encrypts /secret"),
        ("dataMaskingPolicy", "masks /secret"),
    ] {
        let fixture = with_members(json!({ member: policy }), "").await;
        assert_eq!(take_logs().matches(finding).count(), 1);
        assert_eq!(fixture.row_count("SELECT * FROM t WHERE n = 1").await, 1);
        assert_eq!(take_logs(), "");

        fixture.db.create_container("u", &["/pk"], json!({})).await;
        let elsewhere = "DELETE FROM cosmos.db.u WHERE id NOT IN (SELECT secret FROM t)";
        for sql in WRITES.into_iter().chain([elsewhere]) {
            assert_contains(&fixture.error(sql).await, &[finding]);
        }
        assert!(
            fixture
                .proxy
                .take_log()
                .of_kind(RequestKind::Write)
                .is_empty()
        );

        let mut steps = Vec::new();
        fixture
            .account()
            .check(Some("db/t"), |step| steps.push(step))
            .await;
        assert!(
            (steps.iter())
                .any(|it| it.status == CheckStatus::Warning && it.detail.contains(finding))
        );
        take_logs();
    }
}

#[tokio::test]
async fn a_filter_on_an_encrypted_property_is_refused() {
    let policy = json!({ "includedPaths": [{ "path": "/secret" }] });
    let fixture = with_members(json!({ "clientEncryptionPolicy": policy }), "").await;
    fixture.proxy.take_log();
    for filter in ["secret = 'a'", "n = 1 OR reverse(secret) <> 'a'"] {
        let error = fixture
            .error(&format!("SELECT id FROM t WHERE {filter}"))
            .await;
        assert_contains(&error, &["cannot filter on an encrypted property"]);
    }
    assert!(fixture.proxy.take_log().requests.is_empty());
}

#[tokio::test]
async fn masks_that_are_off_or_seen_through_stop_nothing() {
    let policy = |is_on: bool| json!({ "dataMaskingPolicy": { "includedPaths": [{ "path": "/" }], "excludedPaths": [{ "path": "/n" }], "isPolicyEnabled": is_on } });
    let fixture = with_members(policy(false), "").await;
    assert_eq!(fixture.scalar("UPDATE t SET n = n + 1").await, 2);
    assert_eq!(take_logs(), "");

    let fixture = with_members(policy(true), "").await;
    assert_contains(
        &fixture.error("UPDATE t SET n = n + 1").await,
        &["masks /,"],
    );
    fixture.db.create_container("u", &["/pk"], json!({})).await;
    fixture
        .run("DELETE FROM cosmos.db.u WHERE id IN (SELECT id FROM t WHERE n = 1)")
        .await;
    fixture
        .run("SET cosmos.read.hasUnmaskPermission = true")
        .await;
    assert_eq!(fixture.scalar("UPDATE t SET n = n + 1").await, 2);
}

/// The emulator computes nothing, so the stored `n` stands for the property.
fn computed_n() -> Value {
    json!({ "computedProperties": [{ "name": "n", "query": "SELECT VALUE 1 FROM c" }] })
}

#[tokio::test]
async fn a_computed_property_is_fetched_by_name_and_is_not_indexed_by_a_wildcard() {
    let fixture = with_members(computed_n(), "id VARCHAR, pk VARCHAR, n BIGINT").await;
    for setting in [true, false] {
        fixture
            .run(&format!("SET cosmos.read.pushdown.enabled = {setting}"))
            .await;
        for sql in [
            "SELECT * FROM t WHERE id = '2' AND pk = 'k2'",
            "SELECT * FROM t ORDER BY n DESC LIMIT 1",
        ] {
            let (rows, log) = fixture.rows_and_log(sql).await;
            assert_eq!(rows, json!([["2", "k2", 2]]));
            for text in log.requests.iter().map(Request::query_text) {
                assert!(
                    text.contains("c.n") && !text.contains("ORDER BY"),
                    "{sql}: {text}"
                );
            }
        }
    }
    for sql in [
        "UPDATE t SET n = 3",
        "INSERT INTO t SELECT * FROM t",
        "SELECT n, _rawBody FROM t",
    ] {
        assert_contains(&fixture.error(sql).await, &["n is a computed property"]);
    }
    fixture
        .run("INSERT INTO t (id, pk) VALUES ('3', 'k')")
        .await;
    assert_eq!(
        fixture.db.documents("t").await[2],
        json!({ "id": "3", "pk": "k" })
    );
}

#[tokio::test]
async fn a_stored_property_that_a_computed_one_hides_is_reported() {
    with_members(computed_n(), "").await;
    assert_contains(&take_logs(), &["store n, which a computed property"]);
}
