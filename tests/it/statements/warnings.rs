//! Each warning reaches the meter of its own statement, on whichever task it arises.

use datafusion_cosmosdb::UsageMeter;
use serde_json::json;

use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn statements_that_run_together_keep_their_warnings_apart() {
    let documents = with_ids(json!([{ "n": 1 }, { "n": 2 }, { "n": "x" }, { "late": 1 }]));
    let (fixture, folder) = (
        Fixture::with_sampled_table(documents).await,
        TempFolder::new(),
    );
    let export = |query: &str, name| format!("COPY ({query}) TO '{}'", folder.path(name));
    let cases = [
        ("SELECT id FROM t".to_owned(), None),
        (
            "SELECT g, count(*) FROM (SELECT n + 1 AS g FROM t) GROUP BY g".to_owned(),
            Some("column n"),
        ),
        (
            export("SELECT * EXCEPT (n) FROM t", "t.parquet"),
            Some("late"),
        ),
        (
            export("SELECT CAST(NULL AS VARCHAR) AS a", "null.csv"),
            Some("only NULLs"),
        ),
        (
            format!(
                "EXPLAIN ANALYZE {}",
                copy_to_u("SELECT 'a' AS id, 'k' AS pk, DATE '2026-01-01' AS day")
            ),
            Some("stored as a number"),
        ),
    ];
    let run = async |(sql, expected): &(String, Option<&str>)| {
        let meter = UsageMeter::new();
        meter.measure(Box::pin(fixture.run(sql))).await;
        let warnings = meter.take_warnings();
        assert_eq!(
            warnings.len(),
            usize::from(expected.is_some()),
            "{sql}: {warnings:?}"
        );
        assert_contains(&warnings.concat(), expected.as_slice());
        assert_eq!(meter.take_warnings(), [""; 0]);
    };
    futures::future::join_all(cases.iter().map(run)).await;
}
