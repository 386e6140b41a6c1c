//! Tests of how `INSERT` pairs values with columns, and which JSON type each value gets.

use datafusion_cosmosdb::datafusion::common::ScalarValue;
use serde_json::{Value, json};

use crate::support::*;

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
    let sql = "INSERT INTO t SELECT * \
               FROM (SELECT 7 AS code, '{\"a\": 1}' AS body, 'k1' AS pk, 1 AS id)";
    fixture.run(sql).await;
    fixture
        .run("INSERT INTO t BY NAME SELECT 'k2' AS pk, '2' AS id, {b: [2]} AS body")
        .await;
    fixture
        .run("INSERT INTO t VALUES ('3', 'k3', true, 'plain')")
        .await;
    let expected = json!([
        { "code": "7", "body": { "a": 1 } },
        { "code": null, "body": { "b": [2] } },
        { "code": "true", "body": "plain" },
    ]);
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
