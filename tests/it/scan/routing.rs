//! Tests that a filter on the partition key limits the ranges that are read.

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn a_partition_key_selects_its_range_and_with_an_id_makes_a_point_read() {
    let fixture = Fixture::with_table(numbered(0..80), NUMBERED_COLUMNS, "").await;
    let (rows, log) = fixture
        .rows_and_log("SELECT n FROM t WHERE pk = 'k7'")
        .await;
    assert_eq!((rows, log.requests.len()), (json!([[47], [7]]), 1));
    assert_eq!(
        log.requests[0].header("x-ms-documentdb-partitionkey"),
        Some(r#"["k7"]"#)
    );

    for (id, expected) in [("47", json!([[47]])), ("8", json!([]))] {
        let (rows, log) = fixture
            .rows_and_log(&format!("SELECT n FROM t WHERE pk = 'k7' AND id = '{id}'"))
            .await;
        assert_eq!(
            (
                rows,
                log.of_kind(RequestKind::PointRead).len(),
                log.requests.len()
            ),
            (expected, 1, 1)
        );
    }
    let (_, log) = fixture
        .rows_and_log("SELECT n FROM t WHERE pk = 'k7' AND id = '../../x?y#z'")
        .await;
    assert_eq!(
        (log.of_kind(RequestKind::Query).len(), log.requests.len()),
        (1, 1),
        "such an id never goes into a URL"
    );

    let keys: Vec<String> = (0..40).map(|n| format!("'k{n}'")).collect();
    let (rows, log) = fixture
        .rows_and_log(&format!(
            "SELECT n FROM t WHERE pk IN ({})",
            keys.join(", ")
        ))
        .await;
    assert_eq!(
        (rows.as_array().unwrap().len(), log.requests.len()),
        (80, 4)
    );
    assert_eq!(
        log.requests
            .iter()
            .map(|request| request.json()["parameters"].as_array().unwrap().len())
            .sum::<usize>(),
        40
    );
}

#[tokio::test]
async fn a_varchar_key_also_matches_numbers_and_booleans_with_that_text() {
    let bodies = json!([
        { "pk": 10115 },
        { "pk": "10115" },
        { "pk": "x" },
        { "pk": true },
        { "pk": 9007199254740993_i64 },
    ]);
    let fixture = Fixture::with_table(with_ids(bodies), "id VARCHAR, pk VARCHAR", "").await;
    let (rows, log) = fixture
        .rows_and_log("SELECT id FROM t WHERE pk = '10115'")
        .await;
    assert_eq!(rows, json!([["1"], ["2"]]));
    assert!(log.requests.len() <= 2);
    assert_eq!(
        fixture
            .sorted_rows("SELECT id FROM t WHERE pk IN ('true', '9007199254740993')")
            .await,
        json!([["4"], ["5"]])
    );
}

#[tokio::test]
async fn hierarchical_and_nested_keys_are_routed() {
    let fixture = Fixture::empty(8).await;
    fixture
        .db
        .create_container("t", &["/org/name", "/team"], json!({}))
        .await;
    let bodies = (0..60)
        .map(|n| json!({ "org": { "name": format!("o{}", n % 20) }, "team": n / 20 }))
        .collect();
    fixture.db.upsert("t", &with_ids(bodies)).await;
    fixture.declare_table("", "").await;
    let cases = [
        ("org['name'] = 'o3'", json!([["24"], ["4"], ["44"]]), 1),
        ("org['name'] = 'o3' AND team = 1", json!([["24"]]), 1),
        (
            "org['name'] IN ('o3', 'o4') AND team IN (0, 9)",
            json!([["4"], ["5"]]),
            2,
        ),
        (
            "(org['name'] = 'o3' AND team > 1) OR (org['name'] = 'o5' AND id = '6')",
            json!([["44"], ["6"]]),
            2,
        ),
        ("team = 2 AND id = '41'", json!([["41"]]), 8),
    ];
    for (filter, expected, max_requests) in cases {
        let (rows, log) = fixture
            .rows_and_log(&format!("SELECT id FROM t WHERE {filter}"))
            .await;
        assert_eq!(rows, expected, "{filter}");
        assert!(
            log.requests.len() <= max_requests,
            "{filter}: {}",
            log.requests.len()
        );
    }
}
