//! ORDER BY with LIMIT: offsets, times and composite indexes.

use serde_json::json;

use super::helpers::*;
use crate::support::*;

fn composite_index() -> serde_json::Value {
    json!({ "compositeIndexes": [[{ "path": "/g", "order": "ascending" }, { "path": "/n", "order": "descending" }]] })
}

#[tokio::test]
async fn an_offset_is_not_loaded_from_every_range() {
    let fixture = with_readings(json!([])).await;
    assert_loads(
        &fixture,
        "SELECT n FROM t ORDER BY n LIMIT 2 OFFSET 100",
        json!([[100], [101]]),
        190,
    )
    .await;
}

#[tokio::test]
async fn a_range_that_holds_all_the_first_rows_is_asked_again() {
    let fixture = with_readings((1..=60).map(|n| json!({ "pk": "hot", "n": -n })).collect()).await;
    assert_loads(
        &fixture,
        "SELECT n FROM t ORDER BY n LIMIT 1 OFFSET 49",
        json!([[-11]]),
        130,
    )
    .await;
}

#[tokio::test]
async fn the_latest_times_come_with_the_values_that_read_as_null() {
    let fixture =
        with_readings(json!([{ "at": "2026-02-30" }, { "at": "2026-03-05T040000Z" }])).await;
    let sql = "SELECT id FROM t ORDER BY at DESC LIMIT 3";
    assert_eq!(
        fixture.rows_in_order(sql).await,
        json!([["x0"], ["x1"], ["599"]])
    );
    assert_loads(&fixture, sql, json!([["599"], ["x0"], ["x1"]]), 20).await;
}

#[tokio::test]
async fn a_composite_index_sorts_by_all_its_keys() {
    let fixture = with_policy(composite_index()).await;
    fixture
        .db
        .upsert("t", &with_ids(json!([{ "id": "x", "g": "g0" }])))
        .await;
    assert_loads(
        &fixture,
        "SELECT id FROM t ORDER BY g, n DESC LIMIT 2",
        json!([["597"], ["x"]]),
        13,
    )
    .await;
    assert_loads(
        &fixture,
        "SELECT id FROM t ORDER BY g DESC, n LIMIT 2",
        json!([["2"], ["5"]]),
        13,
    )
    .await;

    let (rows, log) = fixture
        .rows_and_log("SELECT n FROM t WHERE g = 'g1' ORDER BY n LIMIT 1")
        .await;
    assert_eq!(rows, json!([[1]]));
    assert_contains(
        &log.requests[0].query_text(),
        &["ORDER BY c.g DESC, c.n ASC"],
    );
}

#[tokio::test]
async fn a_composite_index_that_is_refused_or_not_built_is_not_needed() {
    let fixture = with_policy(composite_index()).await;
    let sql = "SELECT id FROM t ORDER BY g, n DESC LIMIT 1";
    fixture
        .proxy
        .script(RequestKind::Query, |request, _| async move {
            Some(if request.query_text().contains("ASC, ") {
                Reply::error(Status::BAD_REQUEST, "no composite index")
            } else {
                request.forward().await
            })
        });
    assert_loads(&fixture, sql, json!([["597"]]), 210).await;

    fixture
        .proxy
        .script(RequestKind::Metadata, |request, _| async move {
            let progress = "x-ms-documentdb-collection-index-transformation-progress";
            Some(request.forward().await.with_header(progress, 40))
        });
    fixture.declare_table(COLUMNS, "").await;
    let (rows, log) = fixture.rows_and_log(sql).await;
    assert_eq!(rows, json!([["597"]]));
    assert!(
        log.requests
            .iter()
            .all(|request| !request.query_text().contains("ASC, "))
    );
}

#[tokio::test]
async fn a_split_in_the_middle_of_a_merge_changes_no_row() {
    let fixture = with_readings(json!([])).await;
    fixture
        .declare_table(COLUMNS, "'read.maxItemCount' '7'")
        .await;
    fixture
        .proxy
        .inject_fault(RequestKind::Query, Fault::Split, |number| number % 6 == 0);
    let rows = fixture
        .rows_in_order("SELECT n FROM t ORDER BY n LIMIT 3 OFFSET 120")
        .await;
    assert_eq!(rows, json!([[120], [121], [122]]));
    assert!(fixture.db.range_ids("t").await.len() > 4);
}

#[tokio::test]
async fn a_sort_that_would_load_more_than_its_matches_is_not_sent() {
    let fixture = with_policy(json!({ "excludedPaths": [{ "path": "/level/?" }] })).await;
    fixture.declare_table(COLUMNS, AS_LARGE).await;
    for (sql, rows, loaded) in [
        (
            "SELECT id FROM t WHERE level < 30 ORDER BY g, id LIMIT 10",
            10,
            600,
        ),
        (
            "SELECT id FROM t WHERE n < 500 ORDER BY at DESC LIMIT 450",
            450,
            500,
        ),
        (
            "SELECT id FROM t WHERE n < 90 ORDER BY at DESC LIMIT 3",
            3,
            90,
        ),
    ] {
        let (found, usage) = fixture.rows_and_usage(sql).await;
        assert_eq!(
            (found.as_array().unwrap().len(), usage.documents_loaded),
            (rows, loaded),
            "{sql}"
        );
    }
}
