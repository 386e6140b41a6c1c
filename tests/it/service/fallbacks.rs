//! Tests that a statement succeeds without a fast path that the account refuses, that there is one
//! warning, and that the session does not try the path again.

use serde_json::{Value, json};

use crate::support::*;

const COLUMNS: &str =
    "id VARCHAR, pk VARCHAR, n BIGINT, g VARCHAR, at TIMESTAMP, items STRUCT<q BIGINT>[]";

/// Between them, these use every fast path of a read.
const QUERIES: [&str; 16] = [
    "SELECT count(*) FROM t",
    "SELECT count(*) FROM t WHERE pk = 'k1' AND n > 0",
    "SELECT count(n), sum(n), min(n), max(n) FROM t",
    "SELECT count(*) FROM t WHERE n > 20",
    "SELECT g, count(*), sum(n) FROM t GROUP BY g",
    "SELECT id, n FROM t ORDER BY n DESC NULLS LAST, id LIMIT 3",
    "SELECT n FROM t ORDER BY n DESC LIMIT 12",
    "SELECT id FROM t WHERE pk IN ('k1', 'k2', 'k3', 'k4', 'k5', 'k6', 'k7', 'k8', 'k9')",
    "SELECT id FROM t WHERE n IS NULL",
    "SELECT id FROM t WHERE n IS NOT NULL AND g = 'g1'",
    "SELECT id FROM t WHERE g ILIKE 'G1' OR lower(g) LIKE 'odd%'",
    "SELECT id FROM t WHERE at IS NULL",
    "SELECT max(at), min(at) FROM t",
    "SELECT at FROM t ORDER BY at DESC LIMIT 12",
    "SELECT id FROM t WHERE at >= '2026-03-20T00:00:00Z'",
    "SELECT id FROM (SELECT id, unnest(items) AS item FROM t) WHERE item['q'] > 25",
];

fn documents() -> Vec<Value> {
    let mut documents = numbered(0..28);
    for (n, document) in documents.iter_mut().enumerate() {
        document["at"] = json!(format!("2026-03-{:02}T10:00:00Z", n + 1));
        document["items"] = json!([{ "q": n }]);
    }
    let odd = [
        json!({ "n": 2.5, "at": "soon", "items": 3, "g": "ODD" }),
        json!({ "n": "7", "at": "2026-03-29T10:00:00+14:00", "items": [{ "q": 26.5 }] }),
        json!({ "n": 30.0, "at": null, "g": 1 }),
        json!({ "n": 1e30, "at": "2026-03-28 23:00" }),
    ];
    for (n, mut document) in odd.into_iter().enumerate() {
        (document["id"], document["pk"]) = (json!(format!("odd{n}")), json!("k1"));
        documents.push(document);
    }
    documents
}

/// Makes the proxy refuse the requests that `is_refused` selects.
fn refuse(proxy: &Proxy, is_refused: fn(&Request) -> bool) {
    proxy.script_all(move |request| async move {
        Some(if is_refused(&request) {
            Reply::error(Status::BAD_REQUEST, "Not supported here")
        } else {
            request.forward().await
        })
    });
}

/// Whether a query was sent to one range over REST, and not by the driver.
fn is_direct(request: &Request) -> bool {
    request.kind() == RequestKind::Query && request.header("x-ms-client-id").is_none()
}

fn assert_one_refusal(feature: &str) {
    let logs = take_logs();
    let warnings: Vec<&str> = (logs.lines())
        .filter(|line| line.contains("Not supported here"))
        .collect();
    assert_eq!(warnings.len(), 1, "{feature}: {logs}");
    assert_contains(warnings[0], &[&format!("the account refuses {feature}")]);
}

#[tokio::test]
async fn reads_do_without_each_feature() {
    type Refuses = fn(&Request) -> bool;
    let features: [(&str, Refuses); 9] = [
        ("a query to one range", is_direct),
        ("an aggregate", |r| {
            is_direct(r) && r.query_text().contains("COUNT(")
        }),
        ("several aggregates", |r| {
            is_direct(r) && r.query_text().contains("MAX(") && r.query_text().contains("COUNT(")
        }),
        ("GROUP BY", |r| r.query_text().contains("GROUP BY")),
        ("ORDER BY", |r| {
            is_direct(r) && r.query_text().contains("ORDER BY")
        }),
        ("IS_INTEGER", |r| r.query_text().contains("IS_INTEGER")),
        ("a comparison that ignores case", |r| {
            r.query_text().contains(", true)")
        }),
        ("RegexMatch", |r| r.query_text().contains("RegexMatch")),
        ("EXISTS", |r| r.query_text().contains("EXISTS")),
    ];
    let fixture =
        Fixture::with_table(documents(), COLUMNS, "'read.pushdown.enabled' 'false'").await;
    let mut expected = Vec::new();
    for sql in QUERIES {
        expected.push(fixture.sorted_rows(sql).await);
    }
    for (feature, is_refused) in features {
        refuse(&fixture.proxy, is_refused);
        let session = Session::new(fixture.options());
        session.declare_table(COLUMNS, "").await;
        for _ in 0..2 {
            fixture.proxy.take_log();
            for (sql, rows) in QUERIES.iter().zip(&expected) {
                assert_eq!(session.sorted_rows(sql).await, *rows, "{feature}: {sql}");
            }
        }
        assert_one_refusal(feature);
        let second_time = fixture.proxy.take_log().requests;
        assert!(
            !second_time.iter().any(is_refused),
            "{feature} was tried again"
        );
    }
}

#[tokio::test]
async fn inference_finds_the_same_types_without_a_newer_function() {
    let mut documents = numbered(0..30);
    for (n, document) in documents.iter_mut().enumerate() {
        document["list"] = json!([n]);
    }
    documents.push(json!({ "id": "x", "pk": "x", "n": 0.5, "list": [0.5] }));
    let fixture = Fixture::with_container(documents).await;
    type Refuses = fn(&Request) -> bool;
    let features: [(&str, Refuses); 2] = [
        ("IS_INTEGER", |request| {
            request.query_text().contains("IS_INTEGER")
        }),
        ("EXISTS", |request| request.query_text().contains("EXISTS")),
    ];
    for (feature, is_refused) in features {
        refuse(&fixture.proxy, is_refused);
        let session = Session::new(fixture.options());
        session
            .declare_table("", "'read.inferSchema.samplingSize' '4'")
            .await;
        let sums = session
            .sorted_rows("SELECT sum(n), sum(list[1]) FROM t")
            .await;
        assert_eq!(sums, json!([[435.5, 435.5]]), "{feature}");
        assert_one_refusal(feature);
    }
}

#[tokio::test]
async fn a_prefix_of_a_hierarchical_key_falls_back_to_its_whole_range() {
    let fixture = Fixture::empty(4).await;
    fixture
        .db
        .create_container("t", &["/g", "/pk"], json!({}))
        .await;
    fixture.db.upsert("t", &numbered(0..30)).await;
    fixture.declare_table(NUMBERED_COLUMNS, "").await;
    let has_bounds = |request: &Request| request.header("x-ms-start-epk").is_some();
    refuse(&fixture.proxy, has_bounds);
    assert_eq!(
        fixture.row_count("SELECT id FROM t WHERE g = 'g1'").await,
        10
    );
    let (rows, log) = fixture
        .rows_and_log("SELECT n FROM t WHERE g = 'g2' AND n < 6")
        .await;
    assert_eq!(rows, json!([[2], [5]]));
    assert_one_refusal("a prefix of a hierarchical key");
    assert!(log.requests.len() == 1 && !has_bounds(&log.requests[0]));
}

#[tokio::test]
async fn writes_do_without_batches_across_keys() {
    let fixture = Fixture::with_table(numbered(0..20), NUMBERED_COLUMNS, "").await;
    refuse(&fixture.proxy, Request::is_bulk);
    assert_eq!(fixture.scalar("UPDATE t SET n = n + 1").await, 20);
    let (rows, log) = fixture.rows_and_log("DELETE FROM t WHERE n > 10").await;
    assert_eq!(rows, json!([[10]]));
    assert_one_refusal("a batch across partition keys");
    assert!(!log.requests.iter().any(Request::is_bulk));
}

#[tokio::test]
async fn a_refused_batch_does_not_stall_a_write_under_a_rate_limit() {
    let limit = "'output.throughputMBPerSec' '0.004'";
    let fixture = Fixture::with_table(numbered(0..40), NUMBERED_COLUMNS, limit).await;
    refuse(&fixture.proxy, Request::is_bulk);
    assert_eq!(fixture.scalar("UPDATE t SET n = n + 1").await, 40);
    assert_one_refusal("a batch across partition keys");
}

#[tokio::test]
async fn one_refused_request_does_not_cost_the_session_its_fast_paths() {
    let fixture = Fixture::with_table(numbered(0..20), NUMBERED_COLUMNS, "").await;
    refuse(&fixture.proxy, |request| {
        let is_fast = request.is_bulk() || request.query_text().contains("COUNT(");
        is_fast && String::from_utf8_lossy(&request.body).contains("unlucky")
    });
    assert_eq!(
        fixture
            .scalar("SELECT count(*) FROM t WHERE g = 'unlucky'")
            .await,
        0
    );
    assert_eq!(
        fixture
            .scalar("INSERT INTO t (id, pk) VALUES ('unlucky', 'a')")
            .await,
        1
    );
    let logs = take_logs();
    assert_contains(&logs, &["documents are fetched", "written one by one"]);
    assert!(!logs.contains("the account refuses"), "{logs}");

    let (rows, usage) = fixture.rows_and_usage("SELECT count(*) FROM t").await;
    assert_eq!((rows, usage.documents_loaded), (json!([[21]]), 0));
    let (_, log) = fixture
        .rows_and_log("INSERT INTO t (id, pk) VALUES ('b', 'b')")
        .await;
    assert!(log.requests.iter().any(Request::is_bulk));
}

#[tokio::test]
async fn a_wrong_option_does_not_cost_the_session_its_fast_paths() {
    let fixture = Fixture::with_table(numbered(0..20), NUMBERED_COLUMNS, "").await;
    refuse(&fixture.proxy, |request| {
        request.header("x-ms-cosmos-workload-id").is_some()
    });
    fixture
        .run(r#"SET cosmos.additionalHeaders = '{"x-ms-cosmos-workload-id": 1}'"#)
        .await;
    assert_contains(
        &fixture.error("SELECT count(*) FROM t").await,
        &["Not supported here"],
    );
    fixture.run("RESET cosmos.additionalHeaders").await;
    let (rows, usage) = fixture.rows_and_usage("SELECT count(*) FROM t").await;
    assert_eq!((rows, usage.documents_loaded), (json!([[20]]), 0));
}

#[tokio::test]
async fn a_custom_aggregate_is_merged_from_its_inputs() {
    let fixture = Fixture::with_container(documents()).await;
    let columns = "g VARCHAR, n BIGINT, counted BIGINT, total DOUBLE, mean DOUBLE, least VARCHAR";
    let aggregates = "COUNT(1) AS n, COUNT(c.at) AS counted, SUM(c.n) AS total, AVG(c.n) AS mean, MIN(c.at) AS least";
    for query in [
        format!("SELECT c.g, {aggregates} FROM c GROUP BY c.g"),
        format!("SELECT {aggregates} FROM c WHERE c.n < 20"),
        format!("SELECT {aggregates} FROM c WHERE c.n < 0"),
    ] {
        let options = format!("'read.customQuery' '{query}'");
        fixture.proxy.clear_script();
        fixture.declare_table(columns, &options).await;
        let expected = fixture.sorted_rows("SELECT * FROM t").await;
        refuse(&fixture.proxy, is_direct);
        let session = Session::new(fixture.options());
        session.declare_table(columns, &options).await;
        assert_eq!(
            session.sorted_rows("SELECT * FROM t").await,
            expected,
            "{query}"
        );
        assert_one_refusal("a query to one range");
    }
}
