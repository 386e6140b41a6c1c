//! Aggregates that the index serves, and those that are cheaper in another way.

use serde_json::json;

use super::helpers::*;
use crate::support::*;

#[tokio::test]
async fn aggregates_load_no_documents() {
    let fixture = with_readings(json!([{ "n": null }])).await;
    for (sql, rows) in [
        (
            "SELECT count(*), count(n), sum(n), min(n), max(n) FROM t",
            json!([[601, 600, 179_700, 0, 599]]),
        ),
        (
            "SELECT avg(level), max(label), count(parts) FROM t WHERE g = 'g0'",
            json!([[149.25, "Probe 99", 200]]),
        ),
        (
            "SELECT count(*) FROM t WHERE n BETWEEN 10 AND 509",
            json!([[500]]),
        ),
        (
            "SELECT count(*) FROM t WHERE n IS NULL OR n > 589",
            json!([[11]]),
        ),
        (
            "SELECT count(n), sum(n), max(level) FROM t WHERE level < 0",
            json!([[0, null, null]]),
        ),
    ] {
        assert_loads(&fixture, sql, rows, 0).await;
    }
}

#[tokio::test]
async fn misfits_are_counted_and_only_undecided_values_are_fetched() {
    let mut others = vec![json!({ "n": "many" }); 60];
    others.extend([
        json!({ "n": 0.5 }),
        json!({ "label": true }),
        json!({ "label": [1] }),
    ]);
    let fixture = with_readings(others.into()).await;
    assert_loads(
        &fixture,
        "SELECT sum(n), max(label) FROM t",
        json!([[179_700, "true"]]),
        7,
    )
    .await;
    assert_contains(&take_logs(), &["column n is Int64, but document 'x"]);
    assert_contains(
        &fixture
            .explain("EXPLAIN ANALYZE SELECT sum(n) FROM t")
            .await,
        &["misfit_values=61"],
    );
}

#[tokio::test]
async fn the_latest_time_is_found_whatever_its_offset() {
    let others = json!([{ "at": "2026-03-04T20:00:00-10:00" }, { "at": "2026-03-05T09:00:00+12:00" }, { "at": "soon" }]);
    let fixture = with_readings(others).await;
    let rows = json!([["2026-03-01T00:00:00", "2026-03-05T06:00:00", 603]]);
    assert_loads(
        &fixture,
        "SELECT min(at), max(at), count(*) FROM t",
        rows,
        40,
    )
    .await;
}

#[tokio::test]
async fn integers_beyond_a_double_load_the_container_at_most_once() {
    let fixture = with_readings(json!([{ "n": 9_007_199_254_740_993_i64 }])).await;
    assert_loads(
        &fixture,
        "SELECT max(n) FROM t",
        json!([[9_007_199_254_740_993_i64]]),
        4,
    )
    .await;
    let total = 9_007_199_254_740_993_i64 + 179_700;
    // Only the range that holds the large value is scanned.
    assert_loads(&fixture, "SELECT sum(n) FROM t", json!([[total]]), 200).await;

    fixture.declare_table(COLUMNS, AS_LARGE).await;
    let grouped = "SELECT sum(total) FROM (SELECT sum(n) AS total FROM t GROUP BY g)";
    assert_loads(&fixture, grouped, json!([[total]]), 602).await;
}

#[tokio::test]
async fn a_count_beside_a_substring_search_is_not_pushed() {
    let fixture = with_readings(json!([])).await;
    assert_loads(
        &fixture,
        "SELECT count(*) FROM t WHERE label LIKE '%e 59%'",
        json!([[11]]),
        11,
    )
    .await;
}

#[tokio::test]
async fn on_a_large_container_few_matches_cost_at_most_a_page_more() {
    let fixture = with_readings(json!([{ "g": "g0", "level": 0, "n": "x" }])).await;
    fixture.declare_table(COLUMNS, AS_LARGE).await;
    let sql = "SELECT sum(n), avg(level), max(label) FROM t WHERE level < 20";
    let (rows, usage) = fixture.rows_and_usage(sql).await;
    assert_eq!(rows, json!([[780, 390.0 / 41.0, "Probe 9"]]));
    assert_eq!((usage.requests, usage.documents_loaded), (8, 41));
}

#[tokio::test]
async fn a_column_without_an_index_loads_the_documents_once() {
    let fixture = with_policy(json!({ "excludedPaths": [{ "path": "/level/?" }] })).await;
    for sql in [
        "SELECT sum(n), max(level) FROM t",
        "SELECT sum(n), max(n) / 2.0 FROM t WHERE level >= 0",
    ] {
        let (rows, usage) = fixture.rows_and_usage(sql).await;
        assert_eq!(rows, json!([[179_700, 299.5]]));
        assert_eq!((usage.requests, usage.documents_loaded), (4, 600), "{sql}");
    }
}

#[tokio::test]
async fn a_text_filter_without_an_index_loads_the_documents_once() {
    let fixture = with_policy(json!({ "excludedPaths": [{ "path": "/label/?" }] })).await;
    for (sql, expected) in [
        ("SELECT count(*) FROM t WHERE label >= '1'", 600),
        ("SELECT n FROM t WHERE label >= '1' ORDER BY n LIMIT 1", 0),
        (
            "SELECT n FROM t WHERE label >= '1' ORDER BY label LIMIT 1",
            0,
        ),
    ] {
        assert_loads(&fixture, sql, json!([[expected]]), 600).await;
    }
}

#[tokio::test]
async fn if_the_service_loads_documents_for_one_column_the_others_share_a_query() {
    let fixture = with_readings(json!([])).await;
    fixture
        .proxy
        .script(RequestKind::Query, |request, _| async move {
            let loaded = if request.query_text().contains("SUM") {
                150
            } else {
                0
            };
            let metrics = format!("totalExecutionTimeInMs=1.50;retrievedDocumentCount={loaded}");
            Some(
                request
                    .forward()
                    .await
                    .with_header("x-ms-documentdb-query-metrics", metrics),
            )
        });
    let (rows, log) = fixture
        .rows_and_log("SELECT sum(n), sum(level), max(label), max(g) FROM t")
        .await;
    assert_eq!(rows, json!([[179_700, 89_850.0, "Probe 99", "g2"]]));
    assert_eq!(log.requests.len(), 3 * 4);
}

#[tokio::test]
async fn extremes_with_many_ties_share_one_scan() {
    let mut documents = numbered(0..600);
    for document in &mut documents {
        (document["day"], document["fee"]) = (json!("2026-03-01"), json!(1.5));
    }
    let fixture = Fixture::with_table(documents, "day DATE, fee DECIMAL(4, 1)", "").await;
    let sql = "SELECT min(day), max(day), min(fee), max(fee) FROM t";
    // Each range gives a few values for two of the extremes before it is scanned.
    assert_loads(
        &fixture,
        sql,
        json!([["2026-03-01", "2026-03-01", 1.5, 1.5]]),
        900,
    )
    .await;
}
