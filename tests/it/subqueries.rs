//! Tests of subqueries, mainly in `UPDATE` and `DELETE`.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::{Value, json};

use crate::support::*;

#[tokio::test]
async fn a_subquery_keeps_its_first_value_after_a_conflict() {
    let cases = [
        (
            "UPDATE t SET n = n + (SELECT sum(n) FROM t)",
            json!([11, 12, 13, 14]),
        ),
        (
            "UPDATE t SET n = (SELECT max(n) FROM t x WHERE x.g = t.g) + 10",
            json!([14, 14, 14, 14]),
        ),
        (
            "DELETE FROM t WHERE n <= (SELECT avg(n) FROM t) - 0.5 OR n = (SELECT max(n) FROM t)",
            json!([3]),
        ),
        ("DELETE FROM t WHERE n IN (SELECT n - 1 FROM t)", json!([4])),
        (
            "DELETE FROM t WHERE EXISTS (SELECT 1 FROM t x WHERE x.n = t.n + 1)",
            json!([4]),
        ),
    ];
    for (sql, expected) in cases {
        let stored = with_ids(
            (1..=4)
                .map(|n| json!({ "n": n, "g": "a", "o": { "a": 1 } }))
                .collect(),
        );
        let fixture = Fixture::with_table(stored.clone(), "", "").await;
        let db = fixture.db.clone();
        // Another writer stores the second document again, just before the product first writes it.
        let has_interfered = Arc::new(AtomicBool::new(false));
        let flag = Arc::clone(&has_interfered);
        fixture.proxy.script(RequestKind::Write, move |request, _| {
            let (db, second, flag) = (db.clone(), stored[1].clone(), Arc::clone(&flag));
            async move {
                let is_second = request
                    .json()
                    .as_array()
                    .unwrap()
                    .iter()
                    .any(|operation| operation["id"] == "2");
                if is_second && !flag.swap(true, Ordering::SeqCst) {
                    db.upsert("t", &[second]).await;
                }
                Some(request.forward().await)
            }
        });
        fixture.run(sql).await;
        let remaining: Value = fixture
            .db
            .documents("t")
            .await
            .iter()
            .map(|document| document["n"].clone())
            .collect();
        assert_eq!(remaining, expected, "{sql}");
        assert!(has_interfered.load(Ordering::SeqCst));
    }
}

#[tokio::test]
async fn the_keys_of_a_subquery_are_pushed_into_the_scan() {
    let fixture = Fixture::with_table(numbered(0..200), NUMBERED_COLUMNS, "").await;
    let (count, log) = fixture
        .rows_and_log("DELETE FROM t WHERE id IN (SELECT * FROM (VALUES ('7'), ('8')))")
        .await;
    assert_eq!((count, log.documents), (json!([[2]]), 2));
}

#[tokio::test]
async fn in_with_a_subquery_follows_three_valued_logic() {
    let stored =
        with_ids(json!([{ "n": 1, "g": "a" }, { "n": null, "g": "a" }, { "n": 3, "g": "a" }]));
    let fixture = Fixture::with_table(stored.clone(), NUMBERED_COLUMNS, "").await;
    fixture
        .run("CREATE TABLE s (x BIGINT, g VARCHAR) AS VALUES (1, 'a'), (NULL, 'a')")
        .await;
    // Each has the subquery's filter, then the ids for which IN is true, NULL and false.
    let subqueries = [
        ("true", ["1", "23", ""]),
        ("x = 1", ["1", "2", "3"]),
        ("x = 9", ["", "", "123"]),
    ];
    for (filter, [yes, unknown, no]) in subqueries {
        for correlation in ["", "AND s.g = t.g"] {
            let rows = format!("(SELECT x FROM s WHERE {filter} {correlation})");
            let conditions = [
                (format!("n IN {rows} OR id = 'none'"), yes),
                (format!("n NOT IN {rows}"), no),
                (format!("n NOT IN {rows} OR id = 'none'"), no),
                (format!("NOT (n IN {rows} OR id = 'none')"), no),
                (format!("(n IN {rows}) IS NULL"), unknown),
                (format!("(n IN {rows}) = false"), no),
                (
                    format!("CASE WHEN n NOT IN {rows} THEN 1 ELSE 0 END = 1"),
                    no,
                ),
                (format!("n <> ALL {rows} OR id = 'none'"), no),
            ];
            for (condition, expected) in conditions {
                fixture
                    .run(&format!("DELETE FROM t WHERE {condition}"))
                    .await;
                let remaining = fixture.db.documents("t").await;
                let deleted: String = stored
                    .iter()
                    .filter(|document| !remaining.contains(document))
                    .map(|document| document["id"].as_str().unwrap())
                    .collect();
                assert_eq!(deleted, expected, "{condition}");
                fixture.db.upsert("t", &stored).await;
            }
        }
    }
}

#[tokio::test]
async fn not_in_is_right_in_joins_and_prepared_queries_too() {
    let fixture = Fixture::with_table(numbered(0..3), NUMBERED_COLUMNS, "").await;
    let condition = "t.n NOT IN (SELECT x FROM (VALUES (1), (NULL)) v(x)) OR t.id = '1'";
    assert_eq!(
        fixture
            .sorted_rows(&format!("SELECT id FROM t JOIN (SELECT 1) ON {condition}"))
            .await,
        json!([["1"]])
    );
    assert_eq!(
        fixture
            .scalar("DELETE FROM t WHERE 7 NOT IN (SELECT nullif(n, 1) FROM t)")
            .await,
        0
    );
    fixture
        .run(&format!("PREPARE p AS SELECT id FROM t WHERE {condition}"))
        .await;
    assert_eq!(fixture.sorted_rows("EXECUTE p").await, json!([["1"]]));
}
