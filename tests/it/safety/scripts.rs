//! Scripts: their parameters, `ASSERT`, their statistics, and what a signal leaves of them.

use serde_json::{Value, json};

use crate::support::process::{ProcessOutput, run_to_exit};
use crate::support::*;

async fn run(fixture: &Fixture, arguments: &[&str]) -> ProcessOutput {
    run_to_exit(fixture.shell().args(["--format", "csv"]).args(arguments)).await
}

#[tokio::test]
async fn a_parameter_is_text_and_never_sql() {
    let fixture = Fixture::with_container(numbered(0..3)).await;
    let script = "USE cosmos.db; UPDATE t SET g = $g WHERE n = $n;
                  PREPARE p(VARCHAR) AS SELECT $1 AS a, '$g' AS b; EXECUTE p($n)";
    let text = "'; DELETE FROM t; -- a=b";
    let output = run(
        &fixture,
        &[
            "--param",
            &format!("g={text}"),
            "--param",
            "n=1",
            "-c",
            script,
        ],
    )
    .await;
    assert_eq!(output.stdout, "count\n1\na,b\n1,$g\n", "{}", output.stderr);
    assert_eq!(fixture.db.documents("t").await[1]["g"], text);
}

#[tokio::test]
async fn nothing_runs_before_the_whole_script_is_known_to_parse() {
    let fixture = Fixture::with_container(numbered(0..3)).await;
    let truncate = ["-c", "TRUNCATE cosmos.db.t"];
    for (rest, error) in [
        (&["-c", "SELECT 1;\nSELEC 2"][..], "line 2: SELEC 2"),
        (&["-c", "SELECT 'open"], "syntax error"),
        (&["-c", "REFRESH everything"], "write REFRESH CATALOG"),
        (&["-c", "SELECT $day"], "$day has no value"),
        (
            &["--param", "dya=1", "-c", "SELECT $day"],
            "no statement has the parameter $dya",
        ),
        (&["--param", "day"], "NAME=VALUE"),
    ] {
        let output = run(&fixture, &[&truncate[..], rest].concat()).await;
        assert_contains(&output.stderr, &[error]);
        assert!(fixture.proxy.take_log().requests.is_empty(), "{rest:?}");
    }
    let after_use = "USE cosmos.db; SHOW TBLPROPERTIES t; \
                     CREATE TABLE u (id VARCHAR) TBLPROPERTIES (partitionKeyPath = '/id')";
    let output = run(&fixture, &["-c", after_use]).await;
    assert_eq!(output.code, Some(0), "{}", output.stderr);
    assert_eq!(output.stderr.matches("warning").count(), 1);
}

#[tokio::test]
async fn an_assertion_fails_at_once_unless_it_is_true() {
    let fixture = Fixture::with_table(numbered(0..3), "", "").await;
    for condition in [
        "true",
        "(SELECT count(*) FROM t) = 3",
        "NOT EXISTS (SELECT * FROM t WHERE n > 2)",
    ] {
        assert_eq!(fixture.row_count(&format!("ASSERT {condition}")).await, 0);
    }
    for (condition, error) in [
        ("1 > 2", "an ASSERT has failed: 1 > 2 is not true"),
        ("NULL", "NULL is not true"),
        ("(SELECT max(n) FROM t WHERE n > 9) > 0", "is not true"),
        (
            "1 IS DISTINCT FROM 2 AND false AS 'it''s off'",
            "failed: it's off",
        ),
        ("(SELECT count(*) FROM t)", "takes a condition"),
        ("count(*) > 0", "in a subquery"),
        ("unnest([true, false])", "in a subquery"),
    ] {
        let refusal = fixture.cosmos.sql(&format!("ASSERT {condition}")).await;
        assert_contains(&refusal.unwrap_err().to_string(), &[error]);
    }
}

#[tokio::test]
async fn the_statistics_have_a_line_for_each_statement() {
    let (fixture, folder) = (
        Fixture::with_container(numbered(0..3)).await,
        TempFolder::new(),
    );
    let secret = table_ddl(
        "t",
        NUMBERED_COLUMNS,
        &format!("'accountKey' '{ACCOUNT_KEY}'"),
    );
    let script = format!(
        "{secret};\nSELECT id FROM t;\nDELETE FROM t WHERE n > 0;\nSELECT nothing; SELECT 1"
    );
    let output = run(
        &fixture,
        &["--stats", &folder.path("stats.jsonl"), "-c", &script],
    )
    .await;
    assert_eq!(output.code, Some(1));

    let text = folder.read("stats.jsonl");
    let lines: Vec<Value> = text
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    let fields = [
        "line",
        "statement",
        "verb",
        "status",
        "rows",
        "documentsChanged",
    ];
    let summary: Value = lines
        .iter()
        .map(|line| json!(fields.map(|it| &line[it])))
        .collect();
    let expected = json!([
        [1, null, "CREATE EXTERNAL TABLE", "ok", 0, 0],
        [2, "SELECT id FROM t", "SELECT", "ok", 3, 0],
        [3, "DELETE FROM t WHERE n > 0", "DELETE", "ok", 1, 2],
        [4, "SELECT nothing", null, "failed", 0, 0],
    ]);
    assert_eq!(summary, expected);
    let charge = lines[2]["requestCharge"].as_f64().unwrap();
    assert_contains(&output.stderr, &[&format!(" s, {charge:.1} RU")]);
    assert!(lines[2]["seconds"].is_f64());
}

#[cfg(unix)]
#[tokio::test]
async fn after_a_signal_the_closing_line_counts_what_was_in_flight_and_it_can_be_undone() {
    use std::sync::Arc;

    use nix::sys::signal::{SIGINT, SIGTERM};
    use tokio::sync::Notify;

    for (signal, code) in [(SIGINT, 130), (SIGTERM, 143)] {
        let (fixture, folder) = (
            Fixture::with_container(numbered(0..600)).await,
            TempFolder::new(),
        );
        let is_writing = Arc::new(Notify::new());
        let notify = Arc::clone(&is_writing);
        fixture.proxy.script(RequestKind::Write, move |request, _| {
            notify.notify_one();
            async move {
                tokio::time::sleep(std::time::Duration::from_millis(500)).await;
                Some(request.forward().await)
            }
        });
        let undo = format!("-owrite.undoLocation={}", folder.path("undo"));
        let flags = [
            &undo,
            "-owrite.bulk.maxBatchSize=5",
            "-c",
            "TRUNCATE cosmos.db.t",
        ];
        let process = fixture.shell().args(flags).spawn().unwrap();
        is_writing.notified().await;
        crate::support::process::send_signal(&process, signal);
        let output = process.wait_with_output().await.unwrap();
        assert_eq!(output.status.code(), Some(code));

        let deleted = 600 - fixture.db.documents("t").await.len();
        assert!((1..600).contains(&deleted));
        let line = format!("RU, {deleted} document");
        assert_contains(&String::from_utf8_lossy(&output.stderr), &[&line]);
        fixture.proxy.clear_script();
        run(&fixture, &[&undo, "-c", "UNDO"]).await;
        assert_eq!(fixture.db.documents("t").await, numbered(0..600));
    }
}

#[tokio::test]
async fn an_assertion_leaves_a_feeds_changes_for_the_next_statement() {
    let (fixture, folder) = (
        Fixture::with_container(numbered(0..3)).await,
        TempFolder::new(),
    );
    let feed = format!(
        "CREATE EXTERNAL TABLE f STORED AS COSMOS_CHANGE_FEED LOCATION 'db/t' \
         OPTIONS ('changeFeed.batchCheckpointLocation' '{}')",
        folder.path("checkpoint")
    );
    fixture.run(&feed).await;
    fixture.error("ASSERT (SELECT count(*) FROM f) = 0").await;
    let assertion = "ASSERT (SELECT count(*) FROM f) = 3";
    assert!(
        !fixture
            .cosmos
            .plan(assertion)
            .await
            .unwrap()
            .effects()
            .moves_checkpoint
    );
    fixture.run(assertion).await;
    assert_eq!(fixture.row_count("SELECT * FROM f").await, 3);
}

#[tokio::test]
async fn a_parameter_can_be_a_limit_and_is_not_stored_among_numbers_in_silence() {
    let fixture = Fixture::with_container(numbered(0..3)).await;
    for (sql, warnings) in [
        ("SELECT id FROM t LIMIT $n OFFSET $n", 0),
        ("UPDATE t SET g = $n, n = CAST($n AS BIGINT)", 0),
        (
            "PREVIEW INSERT INTO t (id, pk, n) VALUES ($n, 'k', $n), ('b', 'k', $n)",
            1,
        ),
        ("UPDATE t SET n = $n", 1),
    ] {
        let output = run(
            &fixture,
            &["--param", "n=1", "-c", "USE cosmos.db", "-c", sql],
        )
        .await;
        assert_eq!(output.code, Some(0), "{}", output.stderr);
        assert_eq!(
            output.stderr.matches("CAST(... AS BIGINT)").count(),
            warnings,
            "{sql}"
        );
    }
}

#[tokio::test]
async fn a_folder_does_not_keep_a_table_or_a_view_from_taking_its_name() {
    let (fixture, folder) = (Fixture::empty(1).await, TempFolder::new());
    folder.write("staged/old.csv", "n\n1\n");
    for kind in ["VIEW", "TABLE", "TABLE IF NOT EXISTS"] {
        let sql = format!("CREATE {kind} staged AS SELECT 2 AS n; SELECT * FROM staged");
        let mut shell = fixture.shell();
        shell
            .current_dir(folder.path(""))
            .args(["--format", "csv", "-c", &sql]);
        assert_eq!(run_to_exit(&mut shell).await.stdout, "n\n2\n", "{kind}");
    }
}
