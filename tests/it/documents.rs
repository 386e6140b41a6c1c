//! What is written from an inferred table: its documents, and not their view.

use std::sync::Arc;

use datafusion_cosmosdb::datafusion::common::ScalarValue;
use datafusion_cosmosdb::datafusion::prelude::{SessionContext, col, lit};
use datafusion_cosmosdb::{CosmosOptions, CosmosTable, write_dataframe};
use serde_json::{Value, json};

use crate::support::*;

/// Returns three documents whose properties vary in type. The third has properties and types that a
/// sample of the first two misses.
fn mixed_documents() -> Vec<Value> {
    with_ids(json!([
        { "v": 1, "n": 1, "o": { "a": 1 }, "lines": [{ "sku": "a" }], "none": null, "empty": {} },
        { "v": "1", "n": 2, "o": { "b": "x" }, "lines": [] },
        { "v": [true], "n": 2.5, "o": { "a": 2.5, "late": [{}] }, "lines": [{ "sku": "b", "gift": true }, {}], "late": "here" },
    ]))
}

/// Returns [`mixed_documents`] with an edit applied to each.
fn mixed_documents_after(edit: impl Fn(&mut serde_json::Map<String, Value>)) -> Vec<Value> {
    let mut documents = mixed_documents();
    for document in &mut documents {
        edit(document.as_object_mut().unwrap());
    }
    documents
}

#[tokio::test]
async fn a_wildcard_copies_documents_through_any_query_that_passes_them_on() {
    let fixture = Fixture::with_sampled_table(mixed_documents()).await;
    fixture
        .run("CREATE VIEW everything AS SELECT * FROM t WHERE id <> 'none'")
        .await;
    fixture.run("CREATE VIEW halves AS SELECT * FROM t WHERE id = '1' UNION ALL SELECT * FROM t WHERE id > '1'").await;
    let queries = [
        "FROM t",
        "SELECT x.* FROM t AS x ORDER BY o['a'] LIMIT 9",
        "WITH some AS (SELECT * FROM t) SELECT * FROM (SELECT * FROM some WHERE id <> '')",
        "SELECT * FROM everything",
        "SELECT * FROM halves",
        "SELECT DISTINCT * FROM t",
        "SELECT * FROM t GROUP BY ALL",
        "SELECT DISTINCT ON (id) * FROM t ORDER BY id",
        "SELECT t.* FROM t JOIN (VALUES ('1'), ('2'), ('3')) k(id) ON t.id = k.id",
        "SELECT b.* FROM t a JOIN t b USING (pk)",
        "SELECT * FROM t WHERE id IN (SELECT id FROM t) AND EXISTS (SELECT * FROM t x WHERE x.pk = t.pk)",
        "SELECT * FROM t QUALIFY row_number() OVER (PARTITION BY id ORDER BY pk) = 1",
        "SELECT * EXCEPT (r) FROM (SELECT *, rank() OVER (ORDER BY id) AS r FROM t) WHERE r < 9",
        "SELECT * FROM t WHERE id = '1' UNION ALL SELECT * FROM t WHERE id > '1'",
        "SELECT * FROM t UNION SELECT * FROM t",
        "SELECT * FROM t WHERE id = '1' UNION ALL BY NAME SELECT * FROM everything WHERE id > '1'",
    ];
    for query in queries {
        for statement in [copy_to_u(query), format!("INSERT INTO cosmos.db.u {query}")] {
            assert_eq!(fixture.scalar(&statement).await, 3, "{statement}");
            assert_eq!(
                fixture.take_copies().await,
                mixed_documents(),
                "{statement}"
            );
        }
    }
    take_logs();
    fixture.run(&copy_to_u("SELECT * FROM t")).await;
    assert_eq!(take_logs(), "");
}

#[tokio::test]
async fn a_copy_changes_only_what_its_query_names() {
    let fixture = Fixture::with_sampled_table(mixed_documents()).await;
    let cases = [
        (
            "SELECT * EXCEPT (o, v) FROM t ORDER BY v",
            mixed_documents_after(|d| d.retain(|name, _| name != "o" && name != "v")),
        ),
        (
            "SELECT *, 'eu' AS region FROM t",
            mixed_documents_after(|d| {
                d.insert("region".into(), json!("eu"));
            }),
        ),
        (
            "SELECT *, o AS again FROM t",
            mixed_documents_after(|d| {
                d.insert("again".into(), d["o"].clone());
            }),
        ),
        (
            "SELECT * REPLACE (o AS v) FROM t",
            mixed_documents_after(|d| d["v"] = d["o"].clone()),
        ),
        (
            "SELECT * REPLACE (NULL AS empty) FROM t",
            mixed_documents_after(|d| {
                if let Some(value) = d.get_mut("empty") {
                    *value = Value::Null;
                }
            }),
        ),
        (
            "SELECT a.*, b.v AS w FROM t a LEFT JOIN t b ON a.id = b.id",
            mixed_documents_after(|d| {
                d.insert("w".into(), d["v"].clone());
            }),
        ),
        (
            "SELECT id, pk, v, n, o, lines FROM t",
            mixed_documents_after(|d| {
                d.retain(|name, _| !["none", "empty", "late"].contains(&name.as_str()))
            }),
        ),
        (
            "SELECT * FROM (SELECT id, pk FROM t ORDER BY n LIMIT 5)",
            mixed_documents_after(|d| d.retain(|name, _| name == "id" || name == "pk")),
        ),
        (
            "SELECT id, pk FROM (SELECT * FROM t ORDER BY n LIMIT 5)",
            mixed_documents_after(|d| d.retain(|name, _| name == "id" || name == "pk")),
        ),
        (
            "FROM t |> ORDER BY n |> SELECT id, pk",
            mixed_documents_after(|d| d.retain(|name, _| name == "id" || name == "pk")),
        ),
    ];
    for (query, expected) in cases {
        fixture.run(&copy_to_u(query)).await;
        assert_eq!(fixture.take_copies().await, expected, "{query}");
    }
}

#[tokio::test]
async fn an_expression_that_passes_a_value_on_keeps_its_json() {
    let fixture = Fixture::with_sampled_table(mixed_documents()).await;
    let (gift, object) = (
        json!({ "sku": "b", "gift": true }),
        mixed_documents()[2]["o"].clone(),
    );
    let cases = [
        ("n", json!(2.5)),
        ("o.a", json!(2.5)),
        ("none", Value::Null),
        ("lines[1]", gift.clone()),
        ("lines[-2]['sku']", json!("b")),
        ("coalesce(none, v)", json!([true])),
        ("coalesce(n, 0)", json!(2.5)),
        ("nullif(v, 'x')", json!([true])),
        ("CASE WHEN id = '3' THEN v ELSE 'other' END", json!([true])),
        ("CASE WHEN id = '3' THEN 7 ELSE v END", json!(7)),
        ("{old: o, k: 1}", json!({ "old": object, "k": 1 })),
        ("[v, 'x']", json!([[true], "x"])),
        (
            "array_append(lines, {sku: 'c'})",
            json!([gift, {}, { "sku": "c" }]),
        ),
        ("lines || lines[1:1]", json!([gift, {}, gift])),
        ("array_concat([[1]], [5])", json!([[1], [5]])),
        (
            "CASE WHEN id = '3' THEN DATE '2024-03-01' ELSE none END",
            json!("2024-03-01"),
        ),
        ("array_reverse(lines)", json!([{}, gift])),
        ("array_pop_back(lines)", json!([gift])),
        ("array_intersect(lines, lines[1:1])", json!([gift])),
        ("array_distinct(lines)", json!([gift, {}])),
        ("(SELECT o FROM t WHERE id = '3')", object.clone()),
        ("first_value(o) OVER (ORDER BY id)", object.clone()),
        ("CAST(v AS VARCHAR)", json!("[true]")),
        (
            "CAST('{\"b\": [1, \"x\"]}' AS JSON)",
            json!({ "b": [1, "x"] }),
        ),
        ("TRY_CAST('{' AS JSON)", Value::Null),
    ];
    for (value, expected) in cases {
        fixture
            .run(&copy_to_u(&format!(
                "SELECT id, pk, {value} AS x FROM t WHERE id = '3'"
            )))
            .await;
        assert_eq!(fixture.take_copies().await[0]["x"], expected, "{value}");
    }
    let queries = [
        (
            "SELECT id, pk, unnest(lines[1:1]) AS x FROM t WHERE id = '3'",
            gift,
        ),
        (
            "SELECT '3' AS id, 'k' AS pk, v AS x FROM t WHERE id = '3' GROUP BY v",
            json!([true]),
        ),
        (
            "SELECT '3' AS id, 'k' AS pk, array_agg(v ORDER BY id) AS x FROM t",
            json!([1, "1", [true]]),
        ),
        (
            "SELECT '3' AS id, 'k' AS pk, last_value(o ORDER BY id) AS x FROM t",
            object,
        ),
        (
            "SELECT id, pk, v AS x FROM t WHERE id = '1' UNION ALL SELECT '9', 'k', 'y'",
            json!(1),
        ),
        (
            "SELECT 'g' || grouping(v) AS id, 'k' AS pk, v AS x FROM t WHERE id = '1' GROUP BY ROLLUP(v)",
            json!(1),
        ),
        (
            "SELECT '3' AS id, 'k' AS pk, array_agg(DISTINCT pk ORDER BY pk) AS x FROM t",
            json!(["k1", "k2", "k3"]),
        ),
    ];
    for (query, expected) in queries {
        fixture.run(&copy_to_u(query)).await;
        assert_eq!(fixture.take_copies().await[0]["x"], expected, "{query}");
    }
    assert_contains(
        &fixture
            .error(&copy_to_u("SELECT id, pk, CAST(pk AS JSON) AS x FROM t"))
            .await,
        &["is cast to JSON"],
    );
}

#[tokio::test]
async fn a_copy_of_groups_still_pushes_the_aggregate_down() {
    let stored = (0..60).map(|n| json!({ "g": n % 2 == 0, "o": { "k": if n % 2 == 0 { json!(7) } else { json!("x") } } }));
    let fixture = Fixture::with_sampled_table(with_ids(stored.collect())).await;
    let (_, log) = fixture
        .rows_and_log(&copy_to_u(
            "SELECT o.k || '' AS id, o.k AS pk, count(*) AS n FROM t GROUP BY o.k",
        ))
        .await;
    assert!(log.documents <= 8, "{}", log.documents);
    assert_eq!(
        fixture.db.documents("u").await,
        [
            json!({ "id": "7", "pk": 7, "n": 30 }),
            json!({ "id": "x", "pk": "x", "n": 30 })
        ]
    );
}

#[tokio::test]
async fn insert_stores_each_value_in_its_own_type() {
    let sample = json!({ "n": 1, "s": "a", "list": ["a"], "at": "2024-03-01T10:00:00Z" });
    let cases = [
        (
            "(id, pk, n, s, list) VALUES ('9', 'k', 19.99, true, [1, 'x'])",
            json!([{ "n": 19.99, "s": true, "list": [1, "x"] }]),
        ),
        (
            "(id, pk, n) VALUES (8, 'k', 'many'), (9, 'k', {a: [1]})",
            json!([{ "id": "8", "n": "many" }, { "n": { "a": [1] } }]),
        ),
        (
            "(id, pk, new, n) VALUES ('9', 'k', 1, NULL)",
            json!([{ "new": 1, "n": null }]),
        ),
        (
            "(id, pk, n) VALUES ('9', 'k', CAST(19.99 AS BIGINT))",
            json!([{ "n": 19 }]),
        ),
        (
            "(id, pk, at) VALUES ('9', 'k', TIMESTAMP '2025-01-02 03:04:05')",
            json!([{ "at": "2025-01-02T03:04:05Z" }]),
        ),
        ("(pk, id, n) SELECT 'k', 9, 0.5", json!([{ "n": 0.5 }])),
        (
            "BY NAME SELECT 0.5 AS n, 'k' AS pk, '9' AS id",
            json!([{ "n": 0.5 }]),
        ),
        (
            "SELECT * FROM (SELECT 0.5 AS n, 'k' AS pk, '9' AS id)",
            json!([{ "n": 0.5 }]),
        ),
    ];
    for (clauses, expected) in cases {
        let fixture = Fixture::with_sampled_table(with_ids(json!([sample]))).await;
        fixture.run(&format!("INSERT INTO t {clauses}")).await;
        let complete = |body: &Value| {
            let mut document = json!({ "id": "9", "pk": "k" });
            document
                .as_object_mut()
                .unwrap()
                .extend(body.as_object().unwrap().clone());
            document
        };
        assert_eq!(
            fixture.db.documents("t").await[1..],
            expected
                .as_array()
                .unwrap()
                .iter()
                .map(complete)
                .collect::<Vec<_>>(),
            "{clauses}"
        );
        assert_eq!(take_logs(), "", "{clauses}");
    }
}

#[tokio::test]
async fn a_wildcard_under_other_names_pairs_by_position_with_a_warning() {
    let fixture = Fixture::with_sampled_table(with_ids(json!([{ "n": 1 }]))).await;
    fixture
        .run("INSERT INTO t SELECT * FROM (VALUES ('2', 'k2', 2.5))")
        .await;
    assert_contains(
        &take_logs(),
        &["column1, column2, column3", "id, pk, n", "BY NAME"],
    );
    assert_eq!(
        fixture.db.documents("t").await,
        with_ids(json!([{ "n": 1 }, { "n": 2.5 }]))
    );
    fixture
        .run("INSERT INTO t SELECT * EXCEPT (n), 7 FROM t WHERE id = '1'")
        .await;
    assert_contains(&take_logs(), &["has no name", "by position"]);
    assert_eq!(fixture.db.documents("t").await[0]["n"], 7);
    assert_contains(
        &fixture.error("INSERT INTO t VALUES ('3', 'k3')").await,
        &["2 values", "3 columns"],
    );
}

#[tokio::test]
async fn a_declared_column_is_cast_and_paired_by_name() {
    let fixture = Fixture::with_table(
        Vec::new(),
        "id VARCHAR, pk VARCHAR, code VARCHAR, body JSON",
        "",
    )
    .await;
    fixture.run("INSERT INTO t SELECT * FROM (SELECT 7 AS code, '{\"a\": 1}' AS body, 'k1' AS pk, 1 AS id)").await;
    fixture
        .run("INSERT INTO t BY NAME SELECT 'k2' AS pk, '2' AS id, {b: [2]} AS body")
        .await;
    fixture
        .run("INSERT INTO t VALUES ('3', 'k3', true, 'plain')")
        .await;
    let expected = json!([{ "code": "7", "body": { "a": 1 } }, { "code": null, "body": { "b": [2] } }, { "code": "true", "body": "plain" }]);
    assert_eq!(fixture.db.documents("t").await, with_ids(expected));
    assert_contains(
        &fixture
            .error("INSERT INTO t BY NAME SELECT '1' AS id, 1 AS other")
            .await,
        &["does not declare", "other"],
    );
}

#[tokio::test]
async fn parameters_keep_their_types() {
    let fixture = Fixture::with_sampled_table(with_ids(json!([{ "n": 1 }]))).await;
    let run_with_parameters = async |sql: &str, values: Vec<ScalarValue>| {
        fixture
            .cosmos
            .sql(sql)
            .await
            .unwrap()
            .with_param_values(values)
            .unwrap()
            .collect()
            .await
            .unwrap()
    };
    run_with_parameters(
        "INSERT INTO t (id, pk, n) VALUES ($1, 'k2', $2)",
        vec!["2".into(), 2.5.into()],
    )
    .await;
    run_with_parameters(
        "UPDATE t SET n = $1 WHERE id = $2",
        vec![1.5.into(), "1".into()],
    )
    .await;
    fixture
        .run("PREPARE put AS INSERT INTO t (id, pk, n) VALUES ($1, $2, $3)")
        .await;
    fixture.run("EXECUTE put('3', 'k3', 3.5)").await;
    assert_eq!(
        fixture.db.documents("t").await,
        with_ids(json!([{ "n": 1.5 }, { "n": 2.5 }, { "n": 3.5 }]))
    );
}

#[tokio::test]
async fn a_data_frame_keeps_its_documents_until_it_is_projected() {
    let fixture = Fixture::with_sampled_table(mixed_documents()).await;
    let write = async |rows| {
        write_dataframe(rows, &fixture.account(), "db/u", CosmosOptions::new())
            .await
            .unwrap()
    };
    let plain = SessionContext::new()
        .read_table(fixture.ctx.table_provider("t").await.unwrap())
        .unwrap();
    for rows in [
        plain.clone().filter(col("id").not_eq(lit(""))).unwrap(),
        fixture.cosmos.sql("SELECT * FROM t").await.unwrap(),
    ] {
        write(rows).await;
        assert_eq!(fixture.take_copies().await, mixed_documents());
    }
    write(plain.select_columns(&["id", "pk", "v"]).unwrap()).await;
    assert_eq!(
        fixture.take_copies().await,
        mixed_documents_after(|d| d.retain(|name, _| ["id", "pk", "v"].contains(&name.as_str())))
    );
    assert_eq!(take_logs(), "");
}

#[tokio::test]
async fn a_batch_of_changes_keeps_its_documents() {
    let fixture = Fixture::with_sampled_table(mixed_documents()).await;
    let sample = CosmosOptions::new()
        .with("read.inferSchema.query", "SELECT * FROM c WHERE c.id = '1'")
        .unwrap();
    let feed = CosmosTable::builder(&fixture.account(), "db/t")
        .with_options(sample)
        .open_change_feed()
        .await
        .unwrap();
    let mut batches = feed.batches(&fixture.ctx).await.unwrap();
    let batch = batches.next_batch().await.unwrap();
    assert_eq!(
        batch.record_batches()[0].schema(),
        Arc::clone(batch.data_frame().unwrap().schema().inner())
    );
    write_dataframe(
        batch.data_frame().unwrap(),
        &fixture.account(),
        "db/u",
        CosmosOptions::new(),
    )
    .await
    .unwrap();
    assert_eq!(fixture.db.documents("u").await, mixed_documents());
}

#[tokio::test]
async fn a_write_that_cannot_keep_the_original_json_warns() {
    let fixture = Fixture::with_sampled_table(mixed_documents()).await;
    let run_on_context = async |ctx: &SessionContext, sql: &str| {
        ctx.sql(sql).await.unwrap().collect().await.unwrap()
    };
    run_on_context(&fixture.ctx, &copy_to_u("SELECT * FROM t")).await;
    assert_contains(
        &take_logs(),
        &[
            "a wildcard cannot be told from a list",
            "CosmosSession::sql",
        ],
    );
    assert_eq!(
        fixture.take_copies().await[2]["o"],
        mixed_documents()[2]["o"]
    );

    fixture.run("CREATE TABLE held AS SELECT * FROM t").await;
    assert_contains(
        &take_logs(),
        &["the table held has fixed columns", "o.late", "lines[].gift"],
    );
    fixture.run(&copy_to_u("SELECT * FROM held")).await;
    assert_contains(&take_logs(), &["held holds only a view", "CREATE VIEW"]);

    fixture
        .run(&copy_to_u("SELECT id, pk, flatten([lines]) AS all FROM t"))
        .await;
    assert_contains(
        &take_logs(),
        &[
            "all is computed from",
            "fields that the sample missed are lost",
        ],
    );

    let plain = SessionContext::new();
    plain
        .register_table("t", fixture.ctx.table_provider("t").await.unwrap())
        .unwrap();
    run_on_context(&plain, "INSERT INTO t (id, pk, n) VALUES ('4', 'k4', 1)").await;
    assert_contains(
        &take_logs(),
        &["casts its values to the types inferred for db/t"],
    );
}

#[tokio::test]
async fn session_context_sql_also_keeps_value_types() {
    let fixture = Fixture::with_sampled_table(with_ids(json!([{ "n": 10, "s": "12" }]))).await;
    let statements = [
        "INSERT INTO t (pk, id, n, s) VALUES ('k2', '2', 19.99, true)",
        "INSERT INTO t (id, pk, n) SELECT '3', 'k3', 0.5",
        "INSERT INTO t (id, pk, n) VALUES ('4', 'k4', CAST(4.5 AS BIGINT))",
        "UPDATE t SET n = n * 1.25, s = CAST(s AS BIGINT) WHERE id = '1'",
    ];
    for sql in statements {
        fixture.ctx.sql(sql).await.unwrap().collect().await.unwrap();
    }
    let expected =
        json!([{ "n": 12.5, "s": 12 }, { "n": 19.99, "s": true }, { "n": 0.5 }, { "n": 4 }]);
    assert_eq!(fixture.db.documents("t").await, with_ids(expected));
}

#[tokio::test]
async fn unwritten_columns_and_times_stored_as_numbers_warn_once() {
    let fixture = Fixture::with_sampled_table(mixed_documents()).await;
    fixture
        .declare_table("", "'read.inferSchema.enabled' 'false'")
        .await;
    fixture.run(&copy_to_u("SELECT * FROM t")).await;
    assert_eq!(take_logs(), "");
    fixture
        .run(&copy_to_u(
            "SELECT _rawBody, 'eu' AS region, 'new' AS pk FROM t",
        ))
        .await;
    let logs = take_logs();
    assert_contains(
        &logs,
        &["column region is not written", "column pk is not written"],
    );
    assert_eq!(logs.lines().count(), 2);

    let dated = copy_to_u("SELECT id, 'k' AS pk, DATE '2024-03-01' AS day, now() AS at FROM t");
    fixture.run(&dated).await;
    let logs = take_logs();
    assert_contains(&logs, &["column day is stored as a number", "Iso8601"]);
    assert_eq!(logs.lines().count(), 1);
    fixture
        .run(&format!(
            "{dated} OPTIONS ('serialization.dateTimeConversionMode' 'Default')"
        ))
        .await;
    assert_eq!(take_logs(), "");
}

#[tokio::test]
async fn a_copy_takes_an_etag_only_from_its_own_column() {
    let fixture = Fixture::with_sampled_table(mixed_documents()).await;
    let sql = format!(
        "{} OPTIONS ('write.strategy' 'ItemOverwriteIfNotModified')",
        copy_to_u("SELECT * FROM t")
    );
    assert_eq!(fixture.scalar(&sql).await, 3);
    assert_eq!(fixture.db.documents("u").await, mixed_documents());
}

#[tokio::test]
async fn tracking_wildcards_changes_no_view_or_plan() {
    let fixture = Fixture::with_sampled_table(mixed_documents()).await;
    fixture
        .run("CREATE VIEW v AS SELECT * FROM t WHERE n > 1 OR n < 0")
        .await;
    assert_eq!(
        fixture.sorted_rows("SHOW CREATE TABLE v").await[0][3],
        "CREATE VIEW v AS SELECT * FROM t WHERE n > 1 OR n < 0"
    );
    let repeated = "n > (SELECT avg(n) FROM t)";
    assert_eq!(
        fixture
            .sorted_rows(&format!(
                "SELECT {repeated} FROM t WHERE n > 0 GROUP BY {repeated}"
            ))
            .await,
        json!([[false], [true]])
    );
    let sql = "EXPLAIN VERBOSE SELECT * FROM v WHERE id IN (SELECT id FROM t)";
    let untracked_plan = json_rows(&fixture.ctx.sql(sql).await.unwrap().collect().await.unwrap());
    assert_eq!(fixture.rows_in_order(sql).await, json!(untracked_plan));
}

#[tokio::test]
async fn a_copied_partition_key_stays_absent_or_null() {
    let stored = vec![
        json!({ "id": "1", "pk": "k" }),
        json!({ "id": "2" }),
        json!({ "id": "3", "pk": null }),
    ];
    let fixture = Fixture::with_sampled_table(stored.clone()).await;
    fixture
        .run("INSERT INTO cosmos.db.u (id, pk) SELECT id, pk FROM t")
        .await;
    assert_eq!(fixture.take_copies().await, stored);
    fixture
        .run("INSERT INTO cosmos.db.u (id, pk) VALUES ('3', NULL)")
        .await;
    assert_eq!(fixture.take_copies().await, stored[2..]);
}

#[tokio::test]
async fn distinct_warns_when_it_merges_documents_that_differ() {
    let fixture = Fixture::with_sampled_table(with_ids(
        json!([{}, {}, { "pk": 7 }, { "id": "3", "pk": "7" }]),
    ))
    .await;
    assert_eq!(
        fixture.scalar(&copy_to_u("SELECT DISTINCT * FROM t")).await,
        3
    );
    assert_contains(
        &take_logs(),
        &["DISTINCT", "differ only in what their columns do not show"],
    );
}
