//! `PREVIEW`.

use datafusion_cosmosdb::CosmosSession;
use serde_json::json;

use super::helpers::*;
use crate::support::process::run_to_exit;
use crate::support::*;

#[tokio::test]
async fn every_kind_of_write_does_what_its_preview_shows() {
    for (sql, count) in writes() {
        let fixture = Fixture::with_table(numbered(0..6), "", "").await;
        let ctx = new_context();
        let builder = CosmosSession::builder(fixture.options()).read_only();
        let cosmos = builder.install(&ctx).unwrap();
        let reader = Session { ctx, cosmos };
        reader.declare_table("", "").await;

        let rows = reader.rows_in_order(&format!("PREVIEW {sql}")).await;
        assert!(!has_sent_a_write(&fixture), "{sql}");
        assert_eq!(rows.as_array().unwrap().len() as u64, count, "{sql}");
        let estimate = reader.cosmos.usage().estimated_write_charge / count as f64;
        assert!((5.0..15.0).contains(&estimate), "{sql}: {estimate}");

        assert_eq!(fixture.scalar(&sql).await, count, "{sql}");
        let expected = after_preview(&numbered(0..6), &rows);
        assert_eq!(stored(&fixture).await, expected, "{sql}");
    }
}

#[tokio::test]
async fn a_row_has_the_whole_document_and_later_rows_see_earlier_ones() {
    let documents = with_ids(json!([{"n": 1}, {"n": 2}, {"n": 3, "unsampled": {"a": [null]}}]));
    let fixture = Fixture::with_sampled_table(documents).await;
    assert_eq!(
        (fixture.rows_in_order("PREVIEW UPDATE t SET n = n * 10 WHERE id = '3'")).await,
        json!([[
            "update",
            "3",
            r#"["k3"]"#,
            r#"{"id":"3","pk":"k3","n":3,"unsampled":{"a":[null]}}"#,
            r#"{"id":"3","pk":"k3","n":30,"unsampled":{"a":[null]}}"#,
        ]])
    );
    let twice = "PREVIEW INSERT INTO t (id, pk, n) VALUES ('a', 'k', 1), ('a', 'k', 2)";
    let (first, second) = (
        r#"{"id":"a","pk":"k","n":1}"#,
        r#"{"id":"a","pk":"k","n":2}"#,
    );
    assert_eq!(
        fixture.rows_in_order(twice).await,
        json!([
            ["insert", "a", r#"["k"]"#, null, first],
            ["replace", "a", r#"["k"]"#, first, second],
        ])
    );
}

#[tokio::test]
async fn a_preview_fails_or_warns_where_its_statement_would() {
    let (fixture, folder) = undoable().await;
    let bad = "PREVIEW INSERT INTO t (id, pk) VALUES ('a', 'k'), ('b/c', 'k')";
    assert_contains(&fixture.error(bad).await, &["'b/c'", "an id cannot hold"]);

    set(&fixture, "write.onBadRow", "Continue").await;
    set(&fixture, "write.rejectsLocation", folder.path("rejects")).await;
    set(&fixture, "write.maxDocuments", 0).await;
    assert_eq!(fixture.row_count(bad).await, 1);
    let warnings = ["1 bad row would be left out", "write.maxDocuments is 0"];
    assert_contains(&take_logs(), &warnings);
    assert_eq!(folder.list(""), [""; 0]);
}

#[tokio::test]
async fn only_a_write_to_a_container_can_be_previewed() {
    let fixture = Fixture::with_sampled_table(numbered(0..3)).await;
    let folder = TempFolder::new();
    fixture.run("CREATE TABLE m AS VALUES (1)").await;
    for sql in [
        "",
        "SELECT 1",
        "DELETE FROM m",
        "DROP TABLE cosmos.db.t",
        "CREATE TABLE cosmos.db.new AS SELECT 'a' AS id",
        "EXPLAIN ANALYZE DELETE FROM t",
        "ASSERT true",
        &format!("COPY t TO '{}'", folder.path("t.json")),
    ] {
        let error = fixture.error(&format!("PREVIEW {sql}")).await;
        assert_contains(&error, &["PREVIEW goes before"]);
    }
    assert_eq!(fixture.row_count("SELECT * FROM m").await, 1);
    assert_eq!(folder.list(""), [""; 0]);
    assert!(!has_sent_a_write(&fixture));
}

#[tokio::test]
async fn the_closing_line_and_explain_estimate_the_writes() {
    let fixture = Fixture::with_table(numbered(0..6), "", "").await;
    let (merge, _) = writes().pop().unwrap();
    let script = format!("USE cosmos.db; PREVIEW {merge}");
    let output = run_to_exit(fixture.shell().args(["-c", &script])).await;
    let line = "would insert 2 documents, update 3, delete 1, for about 49 RU; previewed in ";
    assert_contains(&output.stderr, &[line]);

    let plan = fixture.explain("EXPLAIN DELETE FROM t").await;
    assert_contains(&plan, &["estimate=about 6 documents written and 3"]);
}

#[tokio::test]
async fn a_preview_says_that_it_cannot_test_a_patch_filter_twice() {
    let fixture = Fixture::with_container(numbered(0..1)).await;
    let options = "'write.strategy' 'ItemPatch', 'write.patch.filter' 'FROM c WHERE c.n < 1'";
    let patch = copy_to_t(
        "SELECT '0' AS id, 'k0' AS pk, 1 AS n FROM range(2)",
        options,
    );
    fixture.run(&format!("PREVIEW {patch}")).await;
    assert_contains(&take_logs(), &["the statement may skip rows"]);
}
