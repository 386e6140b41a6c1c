//! Tests that `read.customQuery` returns the result for the whole container, not for each range.

use serde_json::json;

use crate::support::*;

/// Returns the table options for a custom query, with pages small enough that it needs several.
fn custom_query_options(query: &str) -> String {
    format!(
        "'read.customQuery' '{}', 'read.maxItemCount' '7'",
        query.replace('\'', "''")
    )
}

#[tokio::test]
async fn supported_queries_are_merged_across_ranges() {
    let mut documents = numbered(0..60);
    documents[5]["tags"] = json!(["a", "b"]);
    documents[6]["odd"] = json!(1);
    documents[7]["odd"] = json!(null);
    let fixture = Fixture::with_container(documents).await;
    let cases = [
        (
            "SELECT c.n FROM c WHERE c.g = \"g1\" AND c.n < 5",
            json!([[1], [4]]),
        ),
        (
            "SELECT VALUE tag FROM c JOIN tag IN c.tags",
            json!([["a"], ["b"]]),
        ),
        (
            "SELECT TOP 2 c.n FROM c ORDER BY c.n DESC",
            json!([[58], [59]]),
        ),
        (
            "SELECT c.n FROM c ORDER BY c.n OFFSET 3 LIMIT 2",
            json!([[3], [4]]),
        ),
        (
            "SELECT DISTINCT VALUE c.g FROM c",
            json!([["g0"], ["g1"], ["g2"]]),
        ),
        (
            "select value count(1) from root r -- all of them",
            json!([[60]]),
        ),
        (
            "SELECT MIN(c.n) low, MAX(c.g) AS high, SUM(c.n), AVG(c.n) FROM c",
            json!([[0, "g2", 1770, 29.5]]),
        ),
        (
            "SELECT c.g, COUNT(1) AS total FROM c WHERE c.n > 0 GROUP BY c.g",
            json!([["g0", 19], ["g1", 20], ["g2", 20]]),
        ),
        (
            "SELECT VALUE COUNT(1) FROM c GROUP BY c.g OFFSET 1 LIMIT 5",
            json!([[20], [20]]),
        ),
        (
            "SELECT COUNT(c.odd) AS counted, SUM(c.odd) AS spoiled FROM c",
            json!([[2, null]]),
        ),
        ("SELECT c.n, c.g FROM c WHERE c.n < 0", json!([])),
    ];
    for (query, expected) in cases {
        fixture
            .declare_table("", &custom_query_options(query))
            .await;
        assert_eq!(
            fixture.sorted_rows("SELECT * FROM t").await,
            expected,
            "{query}"
        );
    }
    fixture
        .declare_table("", &custom_query_options("SELECT TOP 9 c.id, c.n FROM c"))
        .await;
    assert_eq!(
        fixture.scalar("SELECT count(*) FROM t WHERE n >= 0").await,
        9
    );
    assert_contains(&fixture.error("DELETE FROM t").await, &["read-only"]);
}

#[tokio::test]
async fn a_query_that_cannot_be_merged_is_refused_with_a_hint() {
    let fixture = Fixture::with_container(Vec::new()).await;
    for query in [
        "SELECT SUM(c.n) / COUNT(1) AS mean FROM c",
        "SELECT VALUE {n: COUNT(1)} FROM c",
        "SELECT c.g, COUNT(1) AS n FROM c GROUP BY c.g ORDER BY c.g",
        "SELECT VALUE COUNT(1) FROM (SELECT DISTINCT c.g FROM c)",
        "SELECT MakeSet(c.g) AS gs FROM c",
    ] {
        assert_contains(
            &fixture
                .error(&table_ddl("t", "", &custom_query_options(query)))
                .await,
            &["read.customQuery", "cannot be merged", "GROUP BY g"],
        );
    }
    assert!(fixture.proxy.take_log().requests.is_empty());
}
