//! Tests of `ORDER BY` with `LIMIT` (top-k) that is pushed down to the service.

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn each_range_returns_about_k_documents() {
    let mut documents = numbered(0..300);
    for (n, document) in documents.iter_mut().enumerate() {
        document["in"] = json!({ "price": n as f64 / 4.0 });
        document["at"] = chrono::DateTime::from_timestamp(n as i64 * 86_400, 0)
            .unwrap()
            .to_rfc3339()
            .into();
    }
    let fixture = Fixture::with_table(
        documents,
        &format!(r#"{NUMBERED_COLUMNS}, "in" STRUCT<price DOUBLE>, at TIMESTAMP"#),
        "",
    )
    .await;
    let cases = [
        ("ORDER BY n DESC LIMIT 2", json!([[299], [298]]), 8, 12),
        ("ORDER BY n LIMIT 2 OFFSET 1", json!([[1], [2]]), 4, 16),
        (
            "WHERE n IS NOT NULL ORDER BY n DESC, id LIMIT 2",
            json!([[299], [298]]),
            4,
            12,
        ),
        (
            r#"WHERE g = 'g1' ORDER BY "in"['price'] LIMIT 2"#,
            json!([[1], [4]]),
            4,
            12,
        ),
        (
            "WHERE pk = 'k3' ORDER BY id DESC LIMIT 2",
            json!([[83], [43]]),
            1,
            3,
        ),
        (
            "ORDER BY at DESC NULLS LAST LIMIT 2",
            json!([[299], [298]]),
            8,
            28,
        ),
    ];
    for (clauses, expected, requests, max_documents) in cases {
        assert_eq!(
            fixture
                .rows_in_order(&format!("SELECT n FROM t {clauses}"))
                .await,
            expected,
            "{clauses}"
        );
        let log = fixture.proxy.take_log();
        assert_eq!(log.requests.len(), requests, "{clauses}");
        assert!(
            log.documents <= max_documents,
            "{clauses}: {}",
            log.documents
        );
    }
}

#[tokio::test]
async fn documents_that_the_service_would_drop_or_misplace_are_kept() {
    let values = json!([
        { "v": 2 },
        {},
        { "v": 10 },
        { "v": "b" },
        { "v": null },
        { "v": 2 },
        { "v": "\u{e000}" },
        { "v": "\u{10000}" },
    ]);
    let in_one_range = with_ids(values).into_iter().map(|mut document| {
        document["pk"] = "one".into();
        document
    });
    let fixture = Fixture::with_table(in_one_range.collect(), "id VARCHAR, v BIGINT", "").await;
    assert_eq!(
        fixture
            .rows_in_order("SELECT id FROM t ORDER BY v, id DESC LIMIT 1")
            .await,
        json!([["6"]])
    );
    assert_eq!(
        fixture
            .rows_in_order("SELECT id FROM t ORDER BY v DESC, id LIMIT 2")
            .await,
        json!([["2"], ["4"]])
    );
    assert_eq!(
        fixture
            .rows_in_order("SELECT v FROM t ORDER BY v LIMIT 4")
            .await,
        json!([[2], [2], [10], [null]])
    );
    fixture.declare_table("id VARCHAR, v VARCHAR", "").await;
    assert_eq!(
        fixture
            .rows_in_order("SELECT v FROM t ORDER BY v LIMIT 2")
            .await,
        json!([["10"], ["2"]])
    );
    assert_eq!(
        fixture
            .rows_in_order("SELECT v FROM t ORDER BY v DESC NULLS LAST LIMIT 1")
            .await,
        json!([["\u{10000}"]])
    );
}

#[tokio::test]
async fn a_path_without_an_index_is_not_sorted_in_the_service() {
    let fixture = Fixture::empty(2).await;
    let policy = json!({
        "indexingMode": "consistent",
        "includedPaths": [{ "path": "/n/?" }],
        "excludedPaths": [{ "path": "/*" }],
    });
    fixture
        .db
        .create_container("t", &["/pk"], json!({ "indexingPolicy": policy }))
        .await;
    fixture.db.upsert("t", &numbered(0..20)).await;
    fixture.declare_table(NUMBERED_COLUMNS, "").await;
    for (column, expected, is_pushed) in [
        ("n", json!([[0]]), true),
        ("id", json!([["0"]]), true),
        ("g", json!([["g0"]]), false),
    ] {
        let (rows, log) = fixture
            .rows_and_log(&format!("SELECT {column} FROM t ORDER BY {column} LIMIT 1"))
            .await;
        assert_eq!(
            (rows, log.requests[0].query_text().contains("ORDER BY")),
            (expected, is_pushed)
        );
    }
}

#[tokio::test]
async fn one_field_can_be_two_sort_keys() {
    let documents = with_ids(json!([{ "o": { "i": 2 } }, { "o": { "i": 1 } }]));
    let fixture = Fixture::with_table(documents, "", "'read.pushdown.enabled' 'false'").await;
    let sql = "SELECT o['i'] AS x, o['i'] AS y FROM t ORDER BY x, y LIMIT 1";
    assert_eq!(fixture.rows_in_order(sql).await, json!([[1, 1]]));
}
