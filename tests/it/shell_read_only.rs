//! Tests of `cosmos-sql --read-only`.

use crate::support::process::{ProcessOutput, run_to_exit};
use crate::support::*;

async fn run_read_only(fixture: &Fixture, sql: &str) -> ProcessOutput {
    run_to_exit((fixture.shell()).args(["--read-only", "--format", "csv", "-c", sql])).await
}

/// Fails if a request since the last call could have changed anything.
fn assert_nothing_was_changed(fixture: &Fixture) {
    let log = fixture.proxy.take_log();
    assert!(log.of_kind(RequestKind::Write).is_empty());
    for request in &log.metadata {
        let is_query = request.header("content-type") == Some("application/query+json");
        assert!(request.method == "GET" || is_query, "{}", request.path);
    }
}

#[tokio::test]
async fn every_change_to_the_account_is_refused() {
    let fixture = Fixture::with_container(numbered(0..3)).await;
    let copy = |options| copy_to_t("SELECT 'a' AS id, 'k' AS pk", options);
    for sql in [
        "INSERT INTO cosmos.db.t (id, pk) VALUES ('a', 'k')",
        "UPDATE cosmos.db.t SET n = 1 WHERE n = 2",
        "DELETE FROM cosmos.db.t WHERE n = 2",
        "TRUNCATE cosmos.db.t",
        "MERGE INTO cosmos.db.t t USING (SELECT '1' AS id) s ON t.id = s.id WHEN MATCHED THEN DELETE",
        &copy(""),
        &copy(&format!("'accountKey' '{ACCOUNT_KEY}'")),
        &format!("{}; DELETE FROM t", table_ddl("t", NUMBERED_COLUMNS, "")),
        "EXPLAIN ANALYZE DELETE FROM cosmos.db.t",
        &format!("EXPLAIN ANALYZE {}", copy("")),
        "PREPARE p AS DELETE FROM cosmos.db.t; EXECUTE p",
        "CREATE DATABASE cosmos.other",
        "CREATE TABLE cosmos.db.u AS SELECT 'a' AS id",
        "ALTER TABLE cosmos.db.t SET TBLPROPERTIES (manualThroughput = 500)",
        "DROP TABLE cosmos.db.t",
        "DROP DATABASE cosmos.db CASCADE",
    ] {
        let output = run_read_only(&fixture, sql).await;
        assert_eq!(output.code, Some(1), "{sql}");
        assert_contains(
            &output.stderr,
            &["read-only session refuses this statement"],
        );
        assert_nothing_was_changed(&fixture);
    }
}

#[tokio::test]
async fn options_under_which_a_read_writes_are_refused_wherever_they_are_set() {
    let fixture = Fixture::with_container(numbered(0..3)).await;
    let mut outputs = Vec::new();
    for sql in [
        "SET cosmos.throughputControl.globalControl.container = 'c'",
        "SET cosmos.spark.cosmos.change_feed.BATCH_CHECKPOINT_LOCATION = 'c'",
        &table_ddl(
            "t",
            "",
            "'spark.cosmos.throughputControl.globalControl.container' 'c'",
        ),
        &change_feed_ddl("t", "", "'changefeed_batchcheckpointlocation' 'c'"),
    ] {
        outputs.push(run_read_only(&fixture, sql).await);
    }
    let mut shell = fixture.shell();
    shell.env("COSMOS_CHANGE_FEED_BATCH_CHECKPOINT_LOCATION", "c");
    outputs.push(run_to_exit(shell.args(["--read-only", "-c", "SELECT 1"])).await);
    for output in outputs {
        assert_contains(&output.stderr, &["read-only session refuses the option"]);
    }
    assert!(fixture.proxy.take_log().requests.is_empty());
}

#[tokio::test]
async fn reading_declaring_and_exporting_still_work() {
    let (fixture, folder) = (
        Fixture::with_container(numbered(0..3)).await,
        TempFolder::new(),
    );
    let script = [
        "SET cosmos.maxRequestCharge = 1000; RESET cosmos.maxRequestCharge",
        "SHOW DATABASES; SHOW TBLPROPERTIES cosmos.db.t; REFRESH TABLE cosmos.db.t",
        &table_ddl("t", "", ""),
        "CREATE VIEW v AS SELECT * FROM t WHERE n > 0",
        "CREATE TABLE m AS SELECT n FROM v; INSERT INTO m VALUES (9); DROP TABLE m",
        "EXPLAIN DELETE FROM t; EXPLAIN TRUNCATE t; EXPLAIN ANALYZE SELECT * FROM t",
        "PREPARE p AS SELECT count(*) FROM t; EXECUTE p",
        "SUMMARIZE t; SELECT * FROM cosmos_query('db/t', 'SELECT c.id FROM c')",
        "USE cosmos.db",
        &format!("COPY (SELECT * FROM v) TO '{}'", folder.path("out.jsonl")),
    ];
    let output = run_read_only(&fixture, &script.join(";")).await;
    assert_eq!(output.code, Some(0), "{}", output.stderr);
    assert_eq!(folder.read_documents("out.jsonl"), numbered(1..3));
    assert_nothing_was_changed(&fixture);
}
