//! Filters and joins that reach the index.

use serde_json::json;

use super::helpers::*;
use crate::support::*;

#[tokio::test]
async fn null_tests_load_only_the_candidates() {
    let fixture = with_readings(
        json!([{ "n": 1.5, "at": "2026-02-30" }, { "n": 2, "at": "2026-03-01T100000Z" }]),
    )
    .await;
    assert_loads(
        &fixture,
        "SELECT id FROM t WHERE n IS NULL",
        json!([["x0"]]),
        1,
    )
    .await;
    assert_loads(
        &fixture,
        "SELECT id FROM t WHERE n > 598 OR label = 'Probe 1'",
        json!([["1"], ["599"]]),
        2,
    )
    .await;
    assert_loads(
        &fixture,
        "SELECT id FROM t WHERE at IS NULL",
        json!([["x0"]]),
        2,
    )
    .await;
}

#[tokio::test]
async fn text_is_found_in_any_case() {
    let fixture = with_readings(
        json!([{ "label": "Ma\u{17f}\u{212a}" }, { "label": "MASK" }, { "label": true }]),
    )
    .await;
    for (filter, rows) in [
        ("lower(label) = 'probe 41'", json!([["41"]])),
        (
            "upper(label) IN ('PROBE 41', 'TRUE')",
            json!([["41"], ["x2"]]),
        ),
        ("label ILIKE 'mask'", json!([["x0"], ["x1"]])),
        ("label ILIKE '%BE 599'", json!([["599"]])),
        ("starts_with(lower(label), 'ma')", json!([["x0"], ["x1"]])),
    ] {
        assert_loads(
            &fixture,
            &format!("SELECT id FROM t WHERE {filter}"),
            rows,
            2,
        )
        .await;
    }
}

#[tokio::test]
async fn a_filter_on_unnested_items_loads_their_documents() {
    let fixture = with_readings(json!([{ "flags": [null] }])).await;
    let flags = "SELECT id FROM (SELECT id, unnest(flags) AS flag FROM t) u WHERE";
    assert_loads(
        &fixture,
        &format!("{flags} u.flag = 'f9'"),
        json!([["209"], ["409"], ["9"]]),
        3,
    )
    .await;
    assert_loads(
        &fixture,
        &format!("{flags} flag IS NULL"),
        json!([["x0"]]),
        601,
    )
    .await;
    let parts = "SELECT id FROM (SELECT id, unnest(parts) AS part FROM t WHERE lower(g) = 'g0') \
                 WHERE part['code'] = 'p9' AND part['size'] > 100";
    assert_loads(&fixture, parts, json!([["309"]]), 1).await;

    // The limit chooses its documents before the filter sees their items.
    let limited = "SELECT id FROM (SELECT id, unnest(flags) AS flag FROM \
                   (SELECT * FROM t ORDER BY n LIMIT 10)) WHERE flag = 'f9'";
    assert_eq!(fixture.sorted_rows(limited).await, json!([["9"]]));
}

#[tokio::test]
async fn a_scalar_subquery_narrows_the_scan() {
    let fixture = with_readings(json!([])).await;
    for (filter, rows) in [
        ("level = (SELECT max(level) FROM t)", json!([["599"]])),
        (
            "n > (SELECT avg(n) FROM t) * 2 - 2",
            json!([["598"], ["599"]]),
        ),
        ("n = (SELECT n FROM t WHERE id = 'none')", json!([])),
    ] {
        assert_loads(
            &fixture,
            &format!("SELECT id FROM t WHERE {filter}"),
            rows,
            2,
        )
        .await;
    }
}

#[tokio::test]
async fn a_count_chooses_the_side_of_a_join_but_not_under_explain() {
    let fixture = with_readings(json!([])).await;
    for (few, many) in [("a", "b"), ("b", "a")] {
        let sql = format!(
            "SELECT a.id FROM t a JOIN t b ON a.n = b.n WHERE {few}.level < 1 AND {many}.label > 'P'"
        );
        assert_loads(&fixture, &sql, json!([["0"], ["1"]]), 4).await;
        assert_eq!(
            fixture
                .rows_and_usage(&format!("EXPLAIN {sql}"))
                .await
                .1
                .requests,
            0
        );
    }
}

#[tokio::test]
async fn a_limit_above_a_local_filter_reads_little() {
    let fixture = with_readings(json!([])).await;
    let sql = "SELECT count(*) FROM (SELECT id FROM t WHERE at > TIMESTAMP '2026-03-01T12:00:00' LIMIT 5)";
    assert_loads(&fixture, sql, json!([[5]]), 25).await;

    // Pages grow when matches are rare.
    let (rows, usage) = fixture
        .rows_and_usage("SELECT id FROM t WHERE n * 2 = 14 LIMIT 5")
        .await;
    assert_eq!((rows, usage.documents_loaded), (json!([["7"]]), 600));
    assert!(usage.requests <= 4 + 2, "{usage:?}");
}

#[tokio::test]
async fn a_long_list_on_a_path_without_an_index_loads_the_documents_once() {
    let fixture = with_policy(json!({ "excludedPaths": [{ "path": "/n/?" }] })).await;
    fixture
        .declare_table(COLUMNS, "'sql.inClauseToJoinConversionThreshold' '2'")
        .await;
    for sql in [
        "SELECT count(*) FROM t WHERE n IN (1, 2, 3, 4, 5, 6)",
        "SELECT count(*) FROM (VALUES (1), (2), (3), (4), (5), (6)) v(x) JOIN t ON n = x",
    ] {
        assert_loads(&fixture, sql, json!([[6]]), 600).await;
    }
    let plan = fixture
        .explain("EXPLAIN SELECT id FROM t WHERE n IN (1, 2, 3, 4, 5, 6)")
        .await;
    assert_contains(&plan, &["n is not indexed"]);
}
