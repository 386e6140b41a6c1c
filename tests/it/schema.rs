//! Tests of inferred, declared and raw schemas, and of values that do not fit them.

use serde_json::{Value, json};

use crate::support::*;

/// Infers the table `t` with `options`, and returns its column names. A `!` marks NOT NULL.
async fn inferred_columns(fixture: &Fixture, options: &str) -> Vec<String> {
    fixture.declare_table("", options).await;
    let schema = fixture.ctx.table_provider("t").await.unwrap().schema();
    schema
        .fields()
        .iter()
        .map(|field| {
            format!(
                "{}{}",
                field.name(),
                if field.is_nullable() { "" } else { "!" }
            )
        })
        .collect()
}

#[tokio::test]
async fn the_options_choose_the_columns() {
    let fixture = Fixture::with_container(with_ids(
        json!([{ "a": 1, "b": null, "_azsdkPatchTracking": [] }, { "a": 2, "b": 1 }]),
    ))
    .await;
    let infer = |name: &str, value: &str| format!("'read.inferSchema.{name}' '{value}'");
    assert_eq!(
        inferred_columns(&fixture, "").await,
        ["id!", "pk", "a", "b"]
    );
    assert_eq!(
        inferred_columns(&fixture, &infer("includeTimestamp", "true")).await,
        ["id!", "pk", "a", "b", "_ts!"]
    );
    assert_eq!(
        inferred_columns(&fixture, &infer("includeSystemProperties", "true"))
            .await
            .len(),
        9
    );
    assert_eq!(
        inferred_columns(&fixture, &infer("forceNullableProperties", "false")).await,
        ["id!", "pk!", "a!", "b"]
    );
    assert_eq!(
        inferred_columns(&fixture, &infer("enabled", "false")).await,
        ["_rawBody!", "id!", "_ts!"]
    );
    assert_eq!(
        inferred_columns(
            &fixture,
            &infer("query", "SELECT c.b, c._ts, c.never FROM c")
        )
        .await,
        ["b", "_ts!", "never"]
    );
    assert_eq!(
        inferred_columns(&fixture, "'read.readManyFiltering.enabled' 'true'")
            .await
            .last()
            .unwrap(),
        "_itemIdentity"
    );
}

#[tokio::test]
async fn an_empty_container_has_columns_for_its_id_and_partition_key() {
    let fixture = Fixture::empty(2).await;
    fixture
        .db
        .create_container("t", &["/a/b", "/c"], json!({}))
        .await;
    assert_eq!(inferred_columns(&fixture, "").await, ["id", "a", "c"]);
    assert_eq!(fixture.scalar("SELECT count(a['b']) FROM t").await, 0);
}

#[tokio::test]
async fn the_sample_covers_every_range_and_reaches_its_size_despite_skew() {
    let fixture = Fixture::with_container(numbered(0..200)).await;
    fixture.proxy.take_log();
    fixture
        .declare_table("", "'read.inferSchema.samplingSize' '20'")
        .await;
    let log = fixture.proxy.take_log();
    let ranges: std::collections::HashSet<_> = log.requests.iter().map(Request::range_id).collect();
    assert_eq!((ranges.len(), log.documents), (4, 20));

    let skewed = Fixture::with_container(
        (0..60)
            .map(|n| json!({ "id": n.to_string(), "pk": "one" }))
            .collect(),
    )
    .await;
    skewed
        .declare_table("", "'read.inferSchema.samplingSize' '40'")
        .await;
    assert_eq!(skewed.proxy.take_log().documents, 40);
}

#[tokio::test]
async fn misfits_are_reported_once_per_column_and_statement() {
    let bodies: Value = (0..20)
        .map(|n| json!({ "qty": if n == 0 { json!(5) } else { json!("many") }, "ok": [true, 7] }))
        .collect();
    let fixture = Fixture::with_table(
        with_ids(bodies),
        "id VARCHAR, qty BIGINT, ok BOOLEAN[]",
        "'read.maxItemCount' '2'",
    )
    .await;
    for _ in 0..2 {
        fixture
            .run("SELECT qty, ok FROM t UNION ALL SELECT qty, ok FROM t")
            .await;
        let logs = take_logs();
        assert_eq!(logs.lines().count(), 2, "{logs}");
        assert_contains(
            &logs,
            &[
                "column qty is Int64, but document '",
                "holds \"many\"",
                "column ok[] is Boolean",
                "VARCHAR",
            ],
        );
    }
    fixture
        .declare_table(
            "id VARCHAR, qty BIGINT",
            "'read.schemaConversionMode' 'Strict'",
        )
        .await;
    for sql in [
        "SELECT qty FROM t",
        "SELECT id FROM t WHERE qty = 5",
        "SELECT sum(qty) FROM t",
        "SELECT qty FROM t ORDER BY qty LIMIT 1",
    ] {
        assert_contains(
            &fixture.error(sql).await,
            &["column qty is Int64", "\"many\"", "Relaxed"],
        );
    }
}

#[tokio::test]
async fn a_missing_value_in_a_not_null_column_names_its_document() {
    let fixture =
        Fixture::with_table(with_ids(json!([{ "n": 1 }, {}])), "n BIGINT NOT NULL", "").await;
    assert_contains(
        &fixture.error("SELECT n FROM t").await,
        &["column n is NOT NULL", "document '2'"],
    );
}

#[tokio::test]
async fn times_in_another_unit_get_a_warning() {
    let fixture = Fixture::with_table(
        with_ids(json!([{ "at": 1_709_251_200_000_i64 }])),
        "at TIMESTAMP",
        "",
    )
    .await;
    assert_eq!(
        fixture.scalar("SELECT at FROM t").await,
        "1970-01-20T18:47:31.200"
    );
    assert_contains(
        &take_logs(),
        &["column at", "January 1970", "AlwaysEpochMilliseconds"],
    );
    fixture
        .declare_table(
            "at TIMESTAMP",
            "'serialization.dateTimeConversionMode' 'AlwaysEpochMilliseconds'",
        )
        .await;
    assert_eq!(
        (fixture.scalar("SELECT at FROM t").await, take_logs()),
        (json!("2024-03-01T00:00:00"), String::new())
    );
}

#[tokio::test]
async fn tables_of_one_account_share_a_client() {
    let fixture = Fixture::with_container(numbered(0..3)).await;
    fixture.db.create_container("u", &["/pk"], json!({})).await;
    fixture.declare_table("", "'read.maxItemCount' '5'").await;
    fixture.proxy.take_log();
    fixture.run(&table_ddl("u", "", "")).await;
    fixture.run("SELECT * FROM cosmos.db.t").await;
    assert!(
        fixture
            .proxy
            .take_log()
            .metadata
            .iter()
            .all(|request| request.path != "/"),
        "a new client reads the account"
    );
}

#[tokio::test]
async fn a_declared_map_is_looked_up_by_its_keys() {
    let fixture = Fixture::with_table(
        with_ids(json!([{ "m": { "a": 1 } }])),
        "m MAP(VARCHAR, BIGINT)",
        "",
    )
    .await;
    assert_eq!(
        fixture.sorted_rows("SELECT m['a'], m['b'] FROM t").await,
        json!([[1, null]])
    );
}

#[tokio::test]
async fn a_pushed_filter_hides_no_misfit_from_strict_mode() {
    let cases = [
        (json!({ "list": [1, "x"] }), "array_has(list, 5)"),
        (json!({ "list": [1, 2.5] }), "array_has_any(list, [5, 6])"),
        (json!({ "list": ["x"] }), "array_has_all(list, [5, 6])"),
        (json!({ "list": "x" }), "NOT array_has(list, 5)"),
        (json!({ "o": "x" }), "o.s = 'y'"),
        (json!({ "pk": "x" }), "pk IS NULL"),
        (json!({ "pk": "x" }), "pk > 5"),
    ];
    for (body, condition) in cases {
        let columns = "id VARCHAR, pk BIGINT, list BIGINT[], o STRUCT<s VARCHAR>";
        let strict = "'read.schemaConversionMode' 'Strict'";
        let fixture = Fixture::with_table(with_ids(json!([body])), columns, strict).await;
        let error = fixture
            .error(&format!("SELECT id FROM t WHERE {condition}"))
            .await;
        assert_contains(&error, &["document '1' holds"]);
    }
}
