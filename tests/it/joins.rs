//! Joins that fetch only their keys.

use serde_json::json;

use crate::support::*;

fn series(step: usize, count: usize) -> String {
    format!(
        "(SELECT CAST(value * {step} AS VARCHAR) AS id, 'k' || (value * {step} % 40) AS pk, value * {step} AS n FROM generate_series(0, {}))",
        count - 1
    )
}

#[tokio::test]
async fn a_small_side_decides_what_is_fetched() {
    let world = World::with_table(numbered(0..400), NUMBERED, "").await;
    world.container("u", &["/pk"], json!({})).await;
    world.put("u", &numbered(0..6)).await;
    let small = series(2, 180);
    let cases = [
        (format!("t JOIN {small} v ON t.id = v.id"), 180, 180),
        (
            format!("{small} v JOIN t ON t.id = v.id AND t.pk = v.pk"),
            180,
            180,
        ),
        (format!("t JOIN {small} v ON t.n = v.n"), 180, 180),
        (
            format!("t WHERE t.id IN (SELECT id FROM {small})"),
            180,
            180,
        ),
        (
            "(VALUES ('9'), ('none'), (NULL)) v(id) LEFT JOIN t ON t.id = v.id".to_owned(),
            1,
            1,
        ),
        (
            "t JOIN (VALUES ('k1'), ('k1')) v(pk) ON t.pk = v.pk".to_owned(),
            20,
            10,
        ),
        ("t JOIN cosmos.db.u u ON t.id = u.id".to_owned(), 6, 18),
    ];
    for (from, count, documents) in cases {
        let (rows, log) = world
            .measure(&format!("SELECT count(t.g) FROM {from}"))
            .await;
        assert_eq!(
            (rows, log.documents),
            (json!([[count]]), documents),
            "{from}"
        );
    }
    assert_eq!(
        world
            .one(&format!(
                "SELECT count(*) FROM {small} v FULL JOIN t ON t.id = v.id"
            ))
            .await,
        400
    );
    assert_eq!(
        world
            .one(&format!(
                "SELECT count(*) FROM t WHERE id NOT IN (SELECT id FROM {small})"
            ))
            .await,
        220
    );
}

#[tokio::test]
async fn tens_of_thousands_of_keys_go_out_by_range() {
    let world = World::empty(4).await;
    world.container("t", &["/id"], json!({})).await;
    world.put("t", &numbered(0..30)).await;
    world
        .table(
            NUMBERED,
            "'directJoinSetting' 'on', 'read.maxConcurrency' '8'",
        )
        .await;
    let (rows, log) = world
        .measure(&format!(
            "SELECT count(t.g) FROM t JOIN {} v ON t.id = v.id",
            series(3, 20_000)
        ))
        .await;
    assert_eq!((rows, log.documents), (json!([[10]]), 10));
    assert_eq!(
        log.requests
            .iter()
            .map(|request| request.json()["parameters"].as_array().unwrap().len())
            .sum::<usize>(),
        20_000
    );
    assert!(log.requests.len() <= 12 && log.most_in_flight <= 8);
}

#[tokio::test]
async fn the_options_decide_between_lookups_and_a_scan() {
    let world = World::with(numbered(0..100)).await;
    let cases = [
        ("", 20),
        ("'directJoinSetting' 'off'", 100),
        ("'read.runtimeFiltering.enabled' 'false'", 100),
        ("'directJoinSizeRatio' '0.1'", 100),
        ("'directJoinSizeRatio' '0.1', 'directJoinSetting' 'on'", 20),
        (
            "'directJoinSizeRatio' '0.1', 'read.statistics.rowCount' '1000'",
            20,
        ),
    ];
    for (options, documents) in cases {
        world.table(NUMBERED, options).await;
        let (rows, log) = world
            .measure(&format!(
                "SELECT count(t.g) FROM t JOIN {} v ON t.id = v.id",
                series(5, 20)
            ))
            .await;
        assert_eq!(
            (rows, log.documents),
            (json!([[20]]), documents),
            "{options}"
        );
    }
}

#[tokio::test]
async fn statistics_are_estimates_that_can_be_replaced() {
    let world = World::with_table(numbered(0..100), NUMBERED, "").await;
    world
        .run("SET datafusion.explain.show_statistics = true")
        .await;
    assert_has(
        &world.explain("EXPLAIN SELECT * FROM t").await,
        &["Rows=Inexact(100)", "Bytes=Inexact("],
    );
    world
        .table(
            NUMBERED,
            "'read.statistics.rowCount' '7', 'read.statistics.sizeInBytes' '900'",
        )
        .await;
    assert_has(
        &world.explain("EXPLAIN SELECT * FROM t").await,
        &["Rows=Inexact(7)", "Bytes=Inexact(900)"],
    );
    assert_eq!(world.one("SELECT count(*) FROM t").await, 100);
}

#[tokio::test]
async fn item_identities_name_documents() {
    let world = World::empty(4).await;
    world.container("t", &["/pk", "/n"], json!({})).await;
    world.put("t", &numbered(0..100)).await;
    world
        .table(NUMBERED, "'read.readManyFiltering.enabled' 'true'")
        .await;
    let (rows, log) = world.measure("SELECT _itemIdentity FROM t WHERE _itemIdentity = GetCosmosItemIdentityValue('47', struct('k7', 47))").await;
    assert_eq!(
        (rows, log.of(Kind::PointRead).len(), log.requests.len()),
        (json!([[r#"id(47).pk(["k7",47])"#]]), 1, 1)
    );

    let keys = format!(
        "(SELECT GetCosmosItemIdentityValue(id, struct(pk, n)) AS identity FROM {})",
        series(7, 10)
    );
    let (rows, log) = world
        .measure(&format!(
            "SELECT count(g) FROM t JOIN {keys} v ON t._itemIdentity = v.identity"
        ))
        .await;
    assert_eq!((rows, log.documents), (json!([[10]]), 10));
    assert_eq!(
        world
            .one("SELECT GetCosmosItemIdentityValue('a', ['x', 'y'])")
            .await,
        r#"id(a).pk(["x","y"])"#
    );
    assert_has(
        &world
            .error("SELECT GetCosmosItemIdentityValue('', 'x')")
            .await,
        &["not empty"],
    );
}

#[tokio::test]
async fn a_recursive_query_does_not_reuse_old_keys() {
    let world = World::with_table(numbered(0..20), NUMBERED, "").await;
    let sql = "WITH RECURSIVE r(n) AS (SELECT CAST(0 AS BIGINT) AS n UNION ALL SELECT t.n FROM r JOIN t ON t.n = r.n + 5) SELECT sum(n) FROM r";
    assert_eq!(world.one(sql).await, 30);
}

#[tokio::test]
async fn a_filter_never_reaches_another_column_of_the_same_name() {
    let world = World::with_table(numbered(0..30), NUMBERED, "").await;
    let pairs = "SELECT b.n, a.n AS other FROM t a JOIN t b ON a.g = b.g GROUP BY a.n, b.n";
    let sql = format!("SELECT count(*) FROM (VALUES (3), (4)) v(k) JOIN ({pairs}) x ON x.n = k");
    assert_eq!(world.one(&sql).await, 20);
}

#[tokio::test]
async fn one_aggregate_does_not_filter_the_rows_of_another() {
    let world = World::with_table(numbered(0..30), NUMBERED, "").await;
    let sql = "SELECT min(n), max(n + 1) FROM (SELECT 5 AS n UNION ALL SELECT n FROM t)";
    for setting in [false, true] {
        world
            .run(&format!(
                "SET datafusion.optimizer.enable_aggregate_dynamic_filter_pushdown = {setting}"
            ))
            .await;
        assert!(
            !world
                .explain(&format!("EXPLAIN {sql}"))
                .await
                .contains("runtime_filters")
        );
        assert_eq!(world.rows(sql).await, json!([[0, 30]]));
    }
}
