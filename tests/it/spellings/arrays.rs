//! Tests of paths through arrays, joins to them, subqueries over them, and lambdas.

use datafusion_cosmosdb::datafusion::prelude::SessionContext;
use serde_json::{Value, json};

use crate::support::*;

async fn carts() -> Fixture {
    let carts = json!([
        {
            "most": 2,
            "to": { "city": "A", "user": "u" },
            "items": [{ "sku": "a", "qty": 1, "tags": ["x", "y"] }, { "sku": "b", "qty": 5, "user": "v" }],
        },
        { "most": 1, "to": { "city": "B" }, "items": [{ "sku": "b", "qty": 2, "tags": ["y"] }] },
        { "items": [] },
        {},
    ]);
    Fixture::with_table(with_ids(carts), "", "").await
}

async fn assert_rows(fixture: &Fixture, cases: &[(&str, Value)]) {
    for (sql, expected) in cases {
        assert_eq!(fixture.sorted_rows(sql).await, *expected, "{sql}");
    }
}

#[tokio::test]
async fn a_path_goes_through_arrays_and_objects() {
    let fixture = carts().await;
    let cases = [
        (
            "SELECT items[1].sku FROM t",
            json!([["a"], ["b"], [null], [null]]),
        ),
        (
            "SELECT t.items[1].tags[-1], items[2].user, t.to.user, (t.to).city FROM t WHERE id = '1'",
            json!([["y", "v", "u", "A"]]),
        ),
        ("SELECT id FROM t WHERE items[2].qty > 1", json!([["1"]])),
        (
            "SELECT items[1].sku, count(*) FROM t WHERE most > 0 GROUP BY items[1].sku",
            json!([["a", 1], ["b", 1]]),
        ),
        (
            "SELECT id FROM t WHERE EXISTS (SELECT 1 FROM (VALUES ('B')) v(c) WHERE c = t.to.city)",
            json!([["2"]]),
        ),
    ];
    assert_rows(&fixture, &cases).await;
    let rows = fixture
        .cosmos
        .sql("SELECT items[1].sku FROM t")
        .await
        .unwrap();
    assert_eq!(rows.schema().field(0).name(), "items[1].sku");
    assert_eq!(take_logs(), "");
    fixture.run("SELECT items[0].sku FROM t").await;
    assert_contains(&take_logs(), &["arrays count from 1"]);
}

#[tokio::test]
async fn a_row_joins_its_own_array_in_every_spelling() {
    let fixture = carts().await;
    let inner = json!([["1", "a"], ["1", "b"], ["2", "b"]]);
    let outer = json!([["1", "a"], ["1", "b"], ["2", "b"], ["3", null], ["4", null]]);
    for (from, expected) in [
        ("t CROSS JOIN UNNEST(t.items) AS x(i)", &inner),
        ("t, UNNEST(items) AS x(i)", &inner),
        ("t, UNNEST(items) i", &inner),
        ("t, (VALUES (1)) v, LATERAL UNNEST(t.items) AS x(i)", &inner),
        ("t JOIN UNNEST(items) x(i) ON true", &inner),
        ("t c JOIN i IN c.items", &inner),
        ("t LATERAL VIEW explode(items) x AS i", &inner),
        ("t LEFT JOIN UNNEST(items) x(i) ON true", &outer),
        ("t LATERAL VIEW OUTER explode(items) x AS i", &outer),
    ] {
        assert_eq!(
            fixture
                .sorted_rows(&format!("SELECT id, i.sku FROM {from}"))
                .await,
            *expected,
            "{from}"
        );
    }
}

#[tokio::test]
async fn a_join_has_conditions_positions_and_several_levels() {
    let cases = [
        (
            "SELECT id, i.sku FROM t LEFT JOIN UNNEST(items) x(i) ON i.qty > most + 1",
            json!([["1", "b"], ["2", null], ["3", null], ["4", null]]),
        ),
        (
            "SELECT id, i.sku, n FROM t LEFT JOIN UNNEST(items) WITH ORDINALITY x(i, n) ON n > 1 WHERE id < '3'",
            json!([["1", "b", 2], ["2", null, null]]),
        ),
        (
            "SELECT id, n, tag FROM t, UNNEST(items) WITH ORDINALITY x(i, n) LEFT JOIN UNNEST(i.tags) y(tag) ON true",
            json!([["1", 1, "x"], ["1", 1, "y"], ["1", 2, null], ["2", 1, "y"]]),
        ),
        (
            "SELECT p, i.sku FROM t LATERAL VIEW posexplode(items) x AS p, i WHERE id = '1'",
            json!([[0, "a"], [1, "b"]]),
        ),
        (
            "SELECT t.id, price FROM t, UNNEST(items) i JOIN (VALUES ('a', 7)) p(sku, price) ON p.sku = i.sku",
            json!([["1", 7]]),
        ),
        (
            "SELECT * FROM UNNEST(['a', 'b']) WITH ORDINALITY",
            json!([["a", 1], ["b", 2]]),
        ),
    ];
    assert_rows(&carts().await, &cases).await;
}

#[tokio::test]
async fn a_subquery_reads_the_rows_own_array() {
    let fixture = carts().await;
    for (condition, ids) in [
        (
            "EXISTS (SELECT 1 FROM UNNEST(items) x(i) WHERE x.i.sku = 'b' AND i.qty > most + 1)",
            json!([["1"]]),
        ),
        (
            "NOT EXISTS (SELECT * FROM UNNEST(t.items) i WHERE i.sku = 'a')",
            json!([["2"], ["3"], ["4"]]),
        ),
        (
            "EXISTS (SELECT 1 FROM UNNEST(items) i, UNNEST(i.tags) g WHERE g = 'x')",
            json!([["1"]]),
        ),
        (
            "EXISTS (SELECT VALUE 1 FROM i IN t.items WHERE i.qty = 2)",
            json!([["2"]]),
        ),
        (
            "'a' NOT IN (SELECT i.sku FROM UNNEST(items) i)",
            json!([["2"], ["3"], ["4"]]),
        ),
        (
            "most + 1 IN (SELECT i.qty FROM UNNEST(items) i WHERE i.sku = 'b')",
            json!([["2"]]),
        ),
        (
            "(SELECT count(*) FROM UNNEST(items) i WHERE i.qty > 1) = 0",
            json!([["3"], ["4"]]),
        ),
        (
            "(SELECT sum(i.qty) FROM UNNEST(items) i) = 6",
            json!([["1"]]),
        ),
    ] {
        assert_eq!(
            fixture
                .sorted_rows(&format!("SELECT id FROM t WHERE {condition}"))
                .await,
            ids,
            "{condition}"
        );
    }
    for (sql, cure) in [
        (
            "SELECT (SELECT i.sku FROM UNNEST(items) i LIMIT 1) FROM t",
            r#"CROSS JOIN UNNEST("t"."items")"#,
        ),
        ("SELECT 1 FROM t, UNNEST(most) x", "needs an array"),
        (
            "SELECT 1 FROM t FULL JOIN UNNEST(items) x ON true",
            "LEFT JOIN",
        ),
    ] {
        assert_contains(&fixture.error(sql).await, &[cure]);
    }
}

#[tokio::test]
async fn a_lambda_and_the_json_operators_work_side_by_side() {
    let fixture = carts().await;
    for (value, expected) in [
        ("array_transform(items, x -> x.qty * most)", json!([2, 10])),
        (
            "list_transform(items, lambda x: x.tags[1])",
            json!(["x", null]),
        ),
        (
            "transform(filter(items, x -> x.qty > 1 AND x.sku = 'b' OR false), x -> x.sku)",
            json!(["b"]),
        ),
        (
            "array_transform(items, x -> array_transform(x.tags, y -> x.sku || y))",
            json!([["ax", "ay"], null]),
        ),
        ("exists(items, x -> x.qty = 5)", json!(true)),
        (
            r#"array_filter(['{"a":"1"}', '{"a":"2"}'], x -> x ->> 'a' = '2')"#,
            json!([r#"{"a":"2"}"#]),
        ),
        ("_rawBody -> 'to' ->> 'city' = 'A'", json!(true)),
    ] {
        assert_eq!(
            fixture
                .scalar(&format!("SELECT {value} FROM t WHERE id = '1'"))
                .await,
            expected,
            "{value}"
        );
    }
}

#[tokio::test]
async fn names_follow_the_sessions_rule_for_case() {
    let fixture = carts().await;
    let session = Session::with_context(SessionContext::new(), fixture.options());
    let sql = "SELECT ITEMS[1].SKU, ARRAY_TRANSFORM(I.Tags, X -> x) FROM cosmos.db.T, UNNEST(Items) i WHERE i.QTY = 2 AND _TS > 0";
    assert_eq!(session.sorted_rows(sql).await, json!([["b", ["y"]]]));
}

#[tokio::test]
async fn filters_on_items_load_only_the_documents_that_have_one() {
    let mut documents = numbered(0..200);
    for (n, document) in documents.iter_mut().enumerate() {
        document["items"] =
            json!([{ "sku": format!("s{n}"), "parts": [{ "code": format!("c{n}") }] }]);
        document["tags"] = json!([format!("t{n}")]);
    }
    let fixture = Fixture::with_table(documents, "", "").await;
    for rest in [
        "WHERE items[1].sku = 's7'",
        "WHERE array_any_match(items, x -> x.sku = 's7')",
        "WHERE EXISTS (SELECT 1 FROM UNNEST(items) i WHERE i.sku = 's7')",
        "WHERE EXISTS (SELECT 1 FROM UNNEST(items) i, UNNEST(i.parts) p WHERE p.code = 'c7')",
        "WHERE 's7' IN (SELECT i.sku FROM UNNEST(items) i)",
        ", UNNEST(items) i WHERE i.sku = 's7'",
        "LEFT JOIN UNNEST(items) WITH ORDINALITY x(i, at) ON true WHERE i.sku = 's7'",
        ", UNNEST(items) i, UNNEST(i.parts) p WHERE p.code = 'c7'",
        ", UNNEST(items) i, UNNEST(tags) tag WHERE tag = 't7'",
    ] {
        let (rows, usage) = fixture
            .rows_and_usage(&format!("SELECT id FROM t {rest}"))
            .await;
        assert_eq!(
            (rows, usage.documents_loaded),
            (json!([["7"]]), 1),
            "{rest}"
        );
    }
}

#[tokio::test]
async fn a_joined_document_and_its_items_are_written_as_stored() {
    let stored = with_ids(
        json!([{ "items": [{ "a": 1 }] }, { "items": [] }, { "missed": 1, "items": [{ "b": [1, "x"] }] }]),
    );
    let fixture = Fixture::with_sampled_table(stored.clone()).await;
    fixture
        .run(&copy_to_u(
            "SELECT t.*, item FROM t, UNNEST(items) item WHERE id = '3'",
        ))
        .await;
    let mut expected = stored[2].clone();
    expected["item"] = json!({ "b": [1, "x"] });
    assert_eq!(
        (fixture.take_copies().await, take_logs()),
        (vec![expected], String::new())
    );
}

#[tokio::test]
async fn workers_run_joins_to_arrays_and_lambdas() {
    let fixture = carts().await;
    let workers = fixture.start_workers(2).await;
    let urls: Vec<_> = workers.iter().map(|worker| &worker.url).collect();
    fixture.cosmos.use_workers(&urls, None).unwrap();
    let sql = "SELECT id, to_json(i.qty + 1) FROM t LEFT JOIN UNNEST(items) i ON i.qty > 2";
    assert_eq!(
        fixture.sorted_rows(sql).await,
        json!([["1", "6"], ["2", null], ["3", null], ["4", null]])
    );
    let sql = "SELECT count(*) FROM t WHERE CAST(concat('2024-01-0', id) AS TIMESTAMP) < now()";
    assert_eq!(fixture.scalar(sql).await, 4);
}

#[tokio::test]
async fn a_path_is_named_as_it_was_written() {
    let fixture = carts().await;
    let sql = "SELECT DISTINCT items[1].sku, i.qty FROM t, UNNEST(items) i ORDER BY i.qty";
    let schema = fixture.run(sql).await[0].schema();
    let names: Vec<&String> = schema.fields().iter().map(|field| field.name()).collect();
    assert_eq!(names, ["items[1].sku", "i.qty"]);
}

#[tokio::test]
async fn exists_over_an_aggregate_is_never_taken_for_a_test_of_the_items() {
    let fixture = carts().await;
    let exists = |list: &str| {
        format!(
            "SELECT id FROM t WHERE EXISTS (SELECT {list} FROM UNNEST(items) i WHERE i.qty > 4)"
        )
    };
    assert_rows(&fixture, &[(&exists("abs(i.qty)"), json!([["1"]]))]).await;
    for list in ["count(*) + 1", "count(*), max(i.qty)"] {
        assert_contains(&fixture.error(&exists(list)).await, &["EXISTS"]);
    }
}

#[tokio::test]
async fn a_json_operator_takes_a_path_and_comes_before_concatenation() {
    let fixture = carts().await;
    for (value, expected) in [
        ("_rawBody ->> '$.items[1].sku'", "b"),
        (r#"_rawBody -> '$.to' ->> '$."city"'"#, "A"),
        ("_rawBody #>> '{items, 0, sku}'", "a"),
        (
            "_rawBody ->> 'id' || '-' || _rawBody -> 'to' ->> 'city'",
            "1-A",
        ),
        ("'[\"' || id || '\"]' ->> 0", "1"),
    ] {
        let sql = format!("SELECT {value} FROM t WHERE {value} = '{expected}'");
        assert_rows(&fixture, &[(&sql, json!([[expected]]))]).await;
    }
    let error = fixture
        .error("SELECT _rawBody ->> '$.items[*].sku' FROM t")
        .await;
    assert_contains(&error, &["not supported", "$.items[0].sku"]);
}
