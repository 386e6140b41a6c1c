//! The cost that is shown before and after a query.

use serde_json::json;

use super::helpers::*;
use crate::support::*;

#[tokio::test]
async fn explain_estimates_and_names_what_lacks_an_index_without_a_query() {
    let fixture = with_policy(json!({ "excludedPaths": [{ "path": "/label/?" }] })).await;
    for (sql, expected) in [
        (
            "SELECT * FROM t",
            "estimate=about 600 documents loaded and 2",
        ),
        (
            "SELECT id FROM t WHERE n = 1",
            "estimate=about 120 documents loaded",
        ),
        ("SELECT sum(n) FROM t", "estimate=about 0 documents loaded"),
        (
            "SELECT id FROM t WHERE label = 'a'",
            "estimate=about 600 documents loaded",
        ),
        (
            "SELECT id FROM t WHERE label = 'a'",
            "warnings=[label is not indexed]",
        ),
        (
            "SELECT id FROM t ORDER BY label LIMIT 1",
            "warnings=[label is not indexed]",
        ),
        (
            "SELECT max(label) FROM t",
            "warnings=[label is not indexed]",
        ),
    ] {
        assert_contains(
            &fixture.explain(&format!("EXPLAIN {sql}")).await,
            &[expected],
        );
    }
    assert_eq!(fixture.cosmos.usage().requests, 0);
}

#[tokio::test]
async fn explain_shows_every_query_that_is_then_sent() {
    let fixture =
        with_readings(json!([{ "n": 0.5, "label": 1 }, { "n": "x", "level": "x" }])).await;
    for sql in [
        "SELECT count(*), sum(n), min(level), max(label) FROM t",
        "SELECT count(*) FROM t WHERE n > 0",
        "SELECT id FROM t ORDER BY n DESC LIMIT 5",
        "SELECT id FROM t ORDER BY label DESC LIMIT 5",
        "SELECT id FROM t ORDER BY label LIMIT 5",
    ] {
        let plan = fixture.explain(&format!("EXPLAIN {sql}")).await;
        let (_, log) = fixture.rows_and_log(sql).await;
        assert!(log.requests.len() > 4, "{sql}");
        for request in log.requests {
            // The NULLs that were found are taken off the number after TOP.
            let text = request.query_text();
            assert_contains(
                &plan,
                &[text.split_once("VALUE").map_or(&text, |(_, rest)| rest)],
            );
        }
    }
}

#[tokio::test]
async fn documents_loaded_and_index_advice_are_reported() {
    let fixture = with_policy(json!({ "excludedPaths": [{ "path": "/label/?" }] })).await;
    let sql = "EXPLAIN ANALYZE SELECT id FROM t WHERE label = 'Probe 1'";
    let plan = fixture.explain(sql).await;
    assert_contains(&plan, &["documents=1,"]);
    assert_contains(&plan, &["documents_loaded=600"]);
    assert!(fixture.cosmos.index_advice().is_empty());

    fixture
        .run("SET cosmos.read.indexMetrics.enabled = true")
        .await;
    let advice = "db/t may be cheaper to query with an index on /label/?";
    assert_contains(
        &fixture.explain(sql).await,
        &[&format!("index_advice=[{advice}]")],
    );
    assert_eq!(fixture.cosmos.index_advice(), [advice]);
    assert_eq!(fixture.cosmos.usage().documents_loaded, 1200);
}

#[tokio::test]
async fn a_full_read_of_a_very_large_container_is_announced() {
    let fixture = with_readings(json!([])).await;
    let huge = "'read.statistics.rowCount' '50000000', 'read.statistics.sizeInBytes' '51200000000'";
    fixture.declare_table(COLUMNS, huge).await;
    for sql in [
        "SELECT count(*) FROM t",
        "SELECT id FROM t WHERE g = 'g1'",
        "SELECT id FROM t LIMIT 5",
        "SELECT id FROM t JOIN (VALUES (1)) v(x) ON n = x",
        "EXPLAIN SELECT id FROM t",
    ] {
        fixture.run(sql).await;
        assert_eq!(take_logs(), "", "{sql}");
    }
    fixture.run("SELECT g, count(*) FROM t GROUP BY g").await;
    let notice = "reads all of db/t. Estimate: about 50000000 documents loaded and 1534";
    assert_eq!(take_logs().matches(notice).count(), 1);

    // The shell gives the notice only at a terminal.
    let mut shell = fixture.shell();
    let output = shell
        .args([
            "-c",
            &table_ddl("t", COLUMNS, huge),
            "-c",
            "SELECT id FROM t",
        ])
        .output()
        .await
        .unwrap();
    let messages = String::from_utf8(output.stderr).unwrap();
    assert!(
        messages.contains("600 rows") && !messages.contains("Estimate"),
        "{messages}"
    );
}
