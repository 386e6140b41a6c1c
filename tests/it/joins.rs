//! Tests of joins that fetch only the documents that match the other side's keys.

use serde_json::json;

use crate::support::*;

/// Returns a subquery with the `id`, `pk` and `n` of `count` [`numbered`] documents: those for 0,
/// `step`, 2 * `step` and so on.
fn numbered_keys(step: usize, count: usize) -> String {
    format!(
        "(SELECT CAST(value * {step} AS VARCHAR) AS id, 'k' || (value * {step} % 40) AS pk, \
         value * {step} AS n FROM generate_series(0, {}))",
        count - 1
    )
}

#[tokio::test]
async fn only_the_keys_of_the_small_side_are_fetched() {
    let fixture = Fixture::with_table(numbered(0..400), NUMBERED_COLUMNS, "").await;
    fixture.db.create_container("u", &["/pk"], json!({})).await;
    fixture.db.upsert("u", &numbered(0..6)).await;
    let small = numbered_keys(2, 180);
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
        let (rows, log) = fixture
            .rows_and_log(&format!("SELECT count(t.g) FROM {from}"))
            .await;
        assert_eq!(
            (rows, log.documents),
            (json!([[count]]), documents),
            "{from}"
        );
    }
    assert_eq!(
        fixture
            .scalar(&format!(
                "SELECT count(*) FROM {small} v FULL JOIN t ON t.id = v.id"
            ))
            .await,
        400
    );
    assert_eq!(
        fixture
            .scalar(&format!(
                "SELECT count(*) FROM t WHERE id NOT IN (SELECT id FROM {small})"
            ))
            .await,
        220
    );
}

#[tokio::test]
async fn twenty_thousand_keys_are_sent_in_a_few_requests_per_range() {
    let fixture = Fixture::empty(4).await;
    fixture.db.create_container("t", &["/id"], json!({})).await;
    fixture.db.upsert("t", &numbered(0..30)).await;
    fixture
        .declare_table(
            NUMBERED_COLUMNS,
            "'directJoinSetting' 'on', 'read.maxConcurrency' '8'",
        )
        .await;
    let (rows, log) = fixture
        .rows_and_log(&format!(
            "SELECT count(t.g) FROM t JOIN {} v ON t.id = v.id",
            numbered_keys(3, 20_000)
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
    assert!(log.requests.len() <= 12 && log.max_in_flight <= 8);
}

#[tokio::test]
async fn the_options_decide_between_lookups_and_a_scan() {
    let fixture = Fixture::with_container(numbered(0..100)).await;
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
        fixture.declare_table(NUMBERED_COLUMNS, options).await;
        let (rows, log) = fixture
            .rows_and_log(&format!(
                "SELECT count(t.g) FROM t JOIN {} v ON t.id = v.id",
                numbered_keys(5, 20)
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
async fn statistics_are_estimates_that_options_can_override() {
    let fixture = Fixture::with_table(numbered(0..100), NUMBERED_COLUMNS, "").await;
    fixture
        .run("SET datafusion.explain.show_statistics = true")
        .await;
    assert_contains(
        &fixture.explain("EXPLAIN SELECT * FROM t").await,
        &["Rows=Inexact(100)", "Bytes=Inexact("],
    );
    fixture
        .declare_table(
            NUMBERED_COLUMNS,
            "'read.statistics.rowCount' '7', 'read.statistics.sizeInBytes' '900'",
        )
        .await;
    assert_contains(
        &fixture.explain("EXPLAIN SELECT * FROM t").await,
        &["Rows=Inexact(7)", "Bytes=Inexact(900)"],
    );
    assert_eq!(fixture.scalar("SELECT count(*) FROM t").await, 100);
}

#[tokio::test]
async fn item_identity_filters_and_joins_fetch_only_their_documents() {
    let fixture = Fixture::empty(4).await;
    fixture
        .db
        .create_container("t", &["/pk", "/n"], json!({}))
        .await;
    fixture.db.upsert("t", &numbered(0..100)).await;
    fixture
        .declare_table(NUMBERED_COLUMNS, "'read.readManyFiltering.enabled' 'true'")
        .await;
    let (rows, log) = fixture
        .rows_and_log(
            "SELECT _itemIdentity FROM t \
             WHERE _itemIdentity = GetCosmosItemIdentityValue('47', struct('k7', 47))",
        )
        .await;
    assert_eq!(
        (
            rows,
            log.of_kind(RequestKind::PointRead).len(),
            log.requests.len()
        ),
        (json!([[r#"id(47).pk(["k7",47])"#]]), 1, 1)
    );

    let keys = format!(
        "(SELECT GetCosmosItemIdentityValue(id, struct(pk, n)) AS identity FROM {})",
        numbered_keys(7, 10)
    );
    let (rows, log) = fixture
        .rows_and_log(&format!(
            "SELECT count(g) FROM t JOIN {keys} v ON t._itemIdentity = v.identity"
        ))
        .await;
    assert_eq!((rows, log.documents), (json!([[10]]), 10));
    assert_eq!(
        fixture
            .scalar("SELECT GetCosmosItemIdentityValue('a', ['x', 'y'])")
            .await,
        r#"id(a).pk(["x","y"])"#
    );
    assert_contains(
        &fixture
            .error("SELECT GetCosmosItemIdentityValue('', 'x')")
            .await,
        &["not empty"],
    );
}

#[tokio::test]
async fn a_recursive_query_does_not_reuse_old_keys() {
    let fixture = Fixture::with_table(numbered(0..20), NUMBERED_COLUMNS, "").await;
    let sql = "WITH RECURSIVE r(n) AS (SELECT CAST(0 AS BIGINT) AS n \
               UNION ALL SELECT t.n FROM r JOIN t ON t.n = r.n + 5) SELECT sum(n) FROM r";
    assert_eq!(fixture.scalar(sql).await, 30);
}

#[tokio::test]
async fn a_filter_never_reaches_another_column_of_the_same_name() {
    let fixture = Fixture::with_table(numbered(0..30), NUMBERED_COLUMNS, "").await;
    let pairs = "SELECT b.n, a.n AS other FROM t a JOIN t b ON a.g = b.g GROUP BY a.n, b.n";
    let sql = format!("SELECT count(*) FROM (VALUES (3), (4)) v(k) JOIN ({pairs}) x ON x.n = k");
    assert_eq!(fixture.scalar(&sql).await, 20);
}

#[tokio::test]
async fn one_aggregate_does_not_filter_the_rows_of_another() {
    let fixture = Fixture::with_table(numbered(0..30), NUMBERED_COLUMNS, "").await;
    let sql = "SELECT min(n), max(n + 1) FROM (SELECT 5 AS n UNION ALL SELECT n FROM t)";
    for setting in [false, true] {
        fixture
            .run(&format!(
                "SET datafusion.optimizer.enable_aggregate_dynamic_filter_pushdown = {setting}"
            ))
            .await;
        assert!(
            !fixture
                .explain(&format!("EXPLAIN {sql}"))
                .await
                .contains("runtime_filters")
        );
        assert_eq!(fixture.sorted_rows(sql).await, json!([[0, 30]]));
    }
}
