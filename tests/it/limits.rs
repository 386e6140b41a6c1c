//! Tests that very large or deeply nested input either works or fails with the limit that it
//! exceeds.

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn a_filter_too_large_to_send_is_applied_locally() {
    let fixture = Fixture::with_table(numbered(0..50), NUMBERED_COLUMNS, "").await;
    let excluded: Vec<String> = (1..5000).map(|n| n.to_string()).collect();
    let (rows, log) = fixture
        .rows_and_log(&format!(
            "SELECT n FROM t WHERE n NOT IN ({})",
            excluded.join(", ")
        ))
        .await;
    assert_eq!((rows, log.documents), (json!([[0]]), 50));

    // Each condition could be pushed down alone, but together they exceed the 512 KB of a query.
    let long = |n: usize| format!("g <> '{}'", format!("{n}x").repeat(20_000));
    let (rows, log) = fixture
        .rows_and_log(&format!(
            "SELECT count(*) FROM t WHERE {} AND g <> 'g0{}' AND g <> 'g1'",
            (0..9).map(long).collect::<Vec<_>>().join(" AND "),
            " ".repeat(30_000)
        ))
        .await;
    assert_eq!(rows, json!([[33]]));
    assert!(
        log.requests
            .iter()
            .all(|request| request.body.len() < 512 * 1024)
    );
}

#[tokio::test]
async fn a_document_nested_as_deeply_as_the_service_allows_is_read() {
    let deep = (0..120).fold(json!(1), |inner, level| {
        if level % 2 == 0 {
            json!([inner])
        } else {
            json!({ "a": inner })
        }
    });
    let fixture = Fixture::with_table(with_ids(json!([{ "deep": deep }])), "", "").await;
    assert_eq!(fixture.run("SELECT deep FROM t").await[0].num_rows(), 1);
    fixture.declare_table("deep VARCHAR", "").await;
    assert_eq!(fixture.scalar("SELECT deep FROM t").await, deep.to_string());
}

#[tokio::test]
async fn input_past_a_limit_is_refused() {
    let fixture = Fixture::with_table(Vec::new(), "deep VARCHAR", "").await;
    let page = format!(
        r#"{{"Documents":[{{"deep":{}{}}}]}}"#,
        "[".repeat(100_000),
        "]".repeat(100_000)
    );
    fixture.proxy.script(RequestKind::Query, move |_, _| {
        std::future::ready(Some(Reply::page(json!([1])).with_raw_body(page.clone())))
    });
    assert_contains(
        &fixture.error("SELECT deep FROM t").await,
        &["recursion limit"],
    );
    assert_contains(
        &fixture.error(&table_ddl("t", "", "")).await,
        &["recursion limit"],
    );

    let custom = |query: String| table_ddl("t", "n INT", &format!("'read.customQuery' '{query}'"));
    assert_contains(
        &fixture.error(&custom("x".repeat(2_000_000))).await,
        &["1 MB"],
    );
    assert_contains(
        &fixture
            .error(&custom(format!(
                "SELECT * FROM c WHERE {}",
                "true AND ".repeat(70_000)
            )))
            .await,
        &["512 KB"],
    );
    assert_contains(
        &fixture
            .error(&custom(format!(
                "SELECT VALUE {}1{} FROM c",
                "(".repeat(9000),
                ")".repeat(9000)
            )))
            .await,
        &["nested"],
    );
}

#[tokio::test]
async fn a_small_document_cannot_outgrow_the_memory_limit() {
    let wide: serde_json::Map<_, _> = (0..900).map(|n| (format!("f{n}"), json!(n))).collect();
    let items: Vec<_> = [wide.into()]
        .into_iter()
        .chain(vec![json!({}); 200_000])
        .collect();
    let fixture = Fixture::with_container(with_ids(json!([{ "items": items }]))).await;
    let sql = "SELECT cardinality(items) FROM cosmos.db.t";
    let run =
        process::run_to_exit(fixture.shell().args(["--memory-limit", "200M", "-c", sql])).await;
    assert_eq!(run.code, Some(1));
    assert_contains(
        &run.stderr,
        &["column items of document '1'", "memory limit", "VARCHAR"],
    );
}
