//! Tests of aggregates that are pushed down to the service.

use std::collections::HashSet;

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn an_aggregate_fetches_one_row_per_group_and_range() {
    let mut documents = numbered(0..300);
    for document in &mut documents {
        document["in"] =
            json!({ "g": document["g"], "half": document["n"].as_f64().unwrap() / 2.0 });
    }
    let fixture = Fixture::with_table(documents, "", "").await;
    let cases = [
        ("SELECT count(*) FROM t", json!([[300]]), 4),
        ("SELECT count(*) FROM t WHERE pk = 'k3'", json!([[8]]), 1),
        (
            "SELECT count(n), sum(n), min(n), max(n), avg(n), max(g) FROM t WHERE n < 10",
            json!([[10, 45, 0, 9, 4.5, "g2"]]),
            // Each range gives a count, and a row for each column.
            12,
        ),
        (
            r#"SELECT "in"['g'], sum("in"['half']) FROM t GROUP BY 1"#,
            json!([["g0", 7425.0], ["g1", 7475.0], ["g2", 7525.0]]),
            12,
        ),
        (
            "SELECT DISTINCT g FROM t",
            json!([["g0"], ["g1"], ["g2"]]),
            12,
        ),
        ("SELECT count(DISTINCT g) FROM t", json!([[3]]), 12),
        (
            "SELECT count(*), sum(n), max(g) FROM t WHERE n > 999",
            json!([[0, null, null]]),
            4,
        ),
    ];
    for (sql, expected, max_documents) in cases {
        let (rows, log) = fixture.rows_and_log(sql).await;
        assert_eq!(rows, expected, "{sql}");
        assert!(log.documents <= max_documents, "{sql}: {}", log.documents);
    }
    assert_eq!(
        fixture
            .rows_and_log("SELECT count(*) FROM t")
            .await
            .1
            .requests[0]
            .query_text(),
        "SELECT VALUE COUNT(1) FROM c"
    );
}

#[tokio::test]
async fn partial_groups_are_merged_across_pages() {
    let fixture = Fixture::with_table(Vec::new(), NUMBERED_COLUMNS, "").await;
    fixture.proxy.script(RequestKind::Query, |request, _| async move {
        assert_eq!(
            request.query_text(),
            "SELECT c.g AS a0, COUNT(1) AS a1 FROM c GROUP BY c.g"
        );
        Some(match request.header("x-ms-continuation") {
            None => Reply::page(json!([{ "a0": "x", "a1": 2 }, { "a1": 1 }, { "a0": 7, "a1": 1 }]))
                .with_header("x-ms-continuation", "b"),
            Some("b") => Reply::page(json!([])).with_header("x-ms-continuation", "c"),
            _ => Reply::page(
                json!([{ "a0": "x", "a1": 3 }, { "a0": null, "a1": 10 }, { "a0": "7", "a1": 1 }]),
            ),
        })
    });
    assert_eq!(
        fixture
            .sorted_rows("SELECT g, count(*) FROM t GROUP BY g")
            .await,
        json!([["7", 8], ["x", 20], [null, 44]])
    );
}

#[tokio::test]
async fn an_empty_sum_is_null_although_the_service_returns_zero() {
    let fixture = Fixture::with_table(Vec::new(), "x DOUBLE", "").await;
    fixture.proxy.script(RequestKind::Query, |_, _| async {
        Some(Reply::page(json!([{ "a0": 0, "a1": 0, "a2": 0 }])))
    });
    assert_eq!(
        fixture
            .sorted_rows("SELECT sum(x), avg(x), count(x) FROM t")
            .await,
        json!([[null, null, 0]])
    );
}

#[tokio::test]
async fn a_range_is_scanned_if_its_aggregate_may_be_inexact() {
    let big = 1_i64 << 53;
    let bodies = json!([
        { "pk": "a", "n": big, "s": "\u{e000}", "o": { "a": 1, "b": 2 } },
        { "pk": "a", "n": big + 1, "s": "\u{10000}", "o": { "b": 2, "a": 1 } },
        { "pk": "a", "n": 1, "s": 5 },
    ]);
    let fixture = Fixture::with_table(with_ids(bodies), "n BIGINT, s VARCHAR, o VARCHAR", "").await;
    // The service may round integers past 2^53, order these strings by UTF-16, and treat these
    // objects as equal.
    let cases = [
        ("SELECT sum(n) FROM t", json!([[2 * big + 2]])),
        ("SELECT max(n) FROM t", json!([[big + 1]])),
        ("SELECT max(s), min(s) FROM t", json!([["\u{10000}", "5"]])),
        ("SELECT count(DISTINCT n) FROM t", json!([[3]])),
        ("SELECT count(DISTINCT o) FROM t", json!([[2]])),
    ];
    for (sql, expected) in cases {
        let (rows, log) = fixture.rows_and_log(sql).await;
        let is_aggregate = |request: &&Request| {
            ["COUNT(", "GROUP BY"]
                .iter()
                .any(|part| request.query_text().contains(part))
        };
        let fetches = log.requests.iter().filter(|request| !is_aggregate(request));
        let ranges: HashSet<_> = fetches.map(Request::range_id).collect();
        assert_eq!(
            (rows, ranges.len()),
            (expected, 1),
            "{sql}: only the range in doubt is read"
        );
    }
}

#[tokio::test]
async fn misfits_are_reported_without_being_fetched() {
    let fixture = Fixture::with_table(
        with_ids(json!([{ "n": 1 }, { "n": 2.5 }, { "n": null }])),
        "n BIGINT",
        "",
    )
    .await;
    assert_contains(
        &fixture
            .explain("EXPLAIN ANALYZE SELECT sum(n) FROM t")
            .await,
        &["misfit_values=1", "SUM("],
    );
    assert_contains(&take_logs(), &["column n is Int64, but document '2'"]);
}

#[tokio::test]
async fn a_refused_rest_query_falls_back_to_the_sdk() {
    let fixture = Fixture::with_table(numbered(0..100), NUMBERED_COLUMNS, "").await;
    fixture
        .proxy
        .script(RequestKind::Query, |request, _| async move {
            let is_from_sdk = request.header("x-ms-client-id").is_some();
            Some(if is_from_sdk {
                request.forward().await
            } else {
                Reply::error(Status::BAD_REQUEST, "Not on this gateway")
            })
        });
    let cases = [
        (
            "SELECT g, count(*), avg(n) FROM t GROUP BY g",
            json!([["g0", 34, 49.5], ["g1", 33, 49.0], ["g2", 33, 50.0]]),
        ),
        ("SELECT n FROM t ORDER BY n DESC LIMIT 1", json!([[99]])),
        (
            "SELECT count(id || g) FROM t WHERE pk IN ('k1', 'k2', 'k3', 'k4', 'k5', 'k6')",
            json!([[18]]),
        ),
    ];
    for (sql, expected) in cases {
        // A session warns of a refusal only once.
        let session = Session::new(fixture.options());
        session.declare_table(NUMBERED_COLUMNS, "").await;
        assert_eq!(session.sorted_rows(sql).await, expected, "{sql}");
        let logs = take_logs();
        assert_contains(&logs, &["costs more RU", "Not on this gateway"]);
        assert_eq!(logs.lines().count(), 1);
    }
}

#[tokio::test]
async fn an_average_of_no_values_is_null() {
    let stored = with_ids(json!([{ "g": "a", "x": 1.5 }, { "g": "b" }, { "g": "b", "x": null }]));
    // The second group key is an object, so its range is scanned and aggregated locally.
    let scanned = with_ids(json!([{ "g": "a", "x": 1.5 }, { "g": { "k": 1 } }]));
    for (stored, key) in [(stored, "b"), (scanned, r#"{"k":1}"#)] {
        let fixture = Fixture::with_table(stored, "g VARCHAR, x DOUBLE", "").await;
        assert_eq!(
            fixture
                .sorted_rows("SELECT g, avg(x), avg(x) IS NULL, count(x) FROM t GROUP BY g")
                .await,
            json!([["a", 1.5, false, 1], [key, null, true, 0]])
        );
    }
}
