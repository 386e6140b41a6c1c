//! The verb, columns and effects of every kind of statement, and the read-only check of each.

use datafusion_cosmosdb::datafusion::prelude::col;
use datafusion_cosmosdb::{CosmosOptions, CosmosSession, CosmosTable, Effects, write_dataframe};

use crate::support::postgres::PostgresClient;
use crate::support::process::start_server;
use crate::support::*;

/// Each statement with its verb and its effects, in an order in which all can run. A new kind of
/// statement belongs here. `$dir` is a folder.
const STATEMENTS: &[(&str, &str, &str)] = &[
    ("SELECT * FROM cosmos.db.t", "SELECT", ""),
    ("WITH s AS (VALUES (1)) SELECT * FROM s", "SELECT", ""),
    ("SUMMARIZE cosmos.db.t", "SUMMARIZE", ""),
    ("DESCRIBE cosmos.db.t", "DESCRIBE", ""),
    ("SHOW TABLES", "SHOW", ""),
    ("SHOW DATABASES", "SHOW", ""),
    ("SHOW TBLPROPERTIES cosmos.db.t", "SHOW", ""),
    ("REFRESH TABLE cosmos.db.t", "REFRESH", ""),
    ("EXPLAIN DELETE FROM cosmos.db.t", "EXPLAIN", ""),
    ("PREVIEW DELETE FROM cosmos.db.t", "PREVIEW", ""),
    (
        "ASSERT (SELECT count(*) FROM cosmos.db.t) > 0",
        "ASSERT",
        "",
    ),
    (
        "SET cosmos.write.undoLocation = '$dir/undo'",
        "SET",
        "session",
    ),
    ("SHOW UNDO", "SHOW", ""),
    ("SET cosmos.read.maxItemCount = 5", "SET", "session"),
    ("RESET cosmos.read.maxItemCount", "RESET", "session"),
    (
        "CREATE VIEW v AS SELECT * FROM cosmos.db.t",
        "CREATE VIEW",
        "session",
    ),
    (
        "CREATE TABLE m AS SELECT n FROM v",
        "CREATE TABLE",
        "session",
    ),
    ("INSERT INTO m VALUES (9)", "INSERT", "session m"),
    ("DELETE FROM m", "DELETE", "session all m"),
    ("DROP TABLE m", "DROP TABLE", "session all m"),
    (
        "CREATE EXTERNAL TABLE e STORED AS COSMOS LOCATION 'db/t'",
        "CREATE EXTERNAL TABLE",
        "session",
    ),
    ("COPY v TO '$dir/v.json'", "COPY", "files $dir/v.json"),
    (
        "CREATE MIRROR r FROM cosmos.db.t LOCATION '$dir/r'",
        "CREATE MIRROR",
        "files session r",
    ),
    ("REFRESH MIRROR r", "REFRESH MIRROR", "files r"),
    ("REFRESH MIRROR r FULL", "REFRESH MIRROR", "files r"),
    ("SELECT * FROM r, mirror_at('r', 0)", "SELECT", ""),
    ("SHOW MIRRORS", "SHOW", ""),
    ("DESCRIBE HISTORY r", "DESCRIBE", ""),
    ("VACUUM r", "VACUUM", "files r"),
    ("DROP MIRROR r", "DROP MIRROR", "session"),
    (
        "BACKUP DATABASE cosmos.db TO '$dir/b'",
        "BACKUP",
        "files $dir/b",
    ),
    (
        "BACKUP TABLE cosmos.db.t TO '$dir/b/t' FULL",
        "BACKUP",
        "files $dir/b/t",
    ),
    (
        "RESTORE DATABASE cosmos.copy FROM '$dir/b'",
        "RESTORE",
        "documents definitions files cosmos.copy",
    ),
    (
        "RESTORE TABLE cosmos.db.copy FROM '$dir/b/t'",
        "RESTORE",
        "documents definitions files cosmos.db.copy",
    ),
    ("SELECT * FROM cosmos_diff(v, e)", "SELECT", ""),
    ("SHOW CREATE TABLE cosmos.db.t", "SHOW", ""),
    (
        "CREATE TABLE cosmos.db.twin LIKE cosmos.db.t",
        "CREATE TABLE",
        "definitions cosmos.db.twin",
    ),
    ("PREPARE q AS SELECT id FROM e", "PREPARE", "session"),
    ("EXECUTE q", "SELECT", ""),
    ("DEALLOCATE q", "DEALLOCATE", "session"),
    (
        "PREPARE p AS INSERT INTO e (id, pk) VALUES ('p', 'k')",
        "PREPARE",
        "session",
    ),
    ("EXECUTE p", "INSERT", "documents e"),
    (
        "INSERT INTO e (id, pk) VALUES ('a', 'k')",
        "INSERT",
        "documents e",
    ),
    (
        "WITH s AS (SELECT * FROM v) INSERT INTO e SELECT * FROM s",
        "INSERT",
        "documents e",
    ),
    (
        "COPY v TO 'cosmos://db/t' STORED AS COSMOS",
        "COPY",
        "documents cosmos://db/t",
    ),
    (
        "UPDATE cosmos.db.t SET n = 1 WHERE n = 2",
        "UPDATE",
        "documents cosmos.db.t",
    ),
    (
        "UPDATE e SET n = (SELECT max(n) FROM v WHERE n > 0)",
        "UPDATE",
        "documents all e",
    ),
    ("DELETE FROM e WHERE n = 7", "DELETE", "documents e"),
    (
        "EXPLAIN ANALYZE DELETE FROM e WHERE n = 7",
        "EXPLAIN",
        "documents e",
    ),
    (
        "MERGE INTO e USING (SELECT '1' AS id) s ON e.id = s.id WHEN MATCHED THEN DELETE",
        "MERGE",
        "documents e",
    ),
    ("UNDO", "UNDO", "documents cosmos.db.t"),
    (
        "CREATE DATABASE cosmos.other",
        "CREATE DATABASE",
        "definitions cosmos.other",
    ),
    (
        "DROP DATABASE IF EXISTS cosmos.other",
        "DROP DATABASE",
        "definitions all cosmos.other",
    ),
    (
        "CREATE TABLE cosmos.db.u AS SELECT 'a' AS id",
        "CREATE TABLE",
        "documents definitions cosmos.db.u",
    ),
    (
        "ALTER TABLE cosmos.db.t SET TBLPROPERTIES (defaultTtlInSeconds = -1)",
        "ALTER TABLE",
        "definitions cosmos.db.t",
    ),
    ("USE cosmos.db", "USE", "session"),
    ("DELETE FROM t", "DELETE", "documents all cosmos.db.t"),
    (
        "TRUNCATE cosmos.db.t",
        "TRUNCATE",
        "documents all cosmos.db.t",
    ),
    (
        "DROP TABLE cosmos.db.t",
        "DROP TABLE",
        "definitions all cosmos.db.t",
    ),
];

fn words_for(effects: &Effects) -> String {
    let words = [
        (effects.writes_documents, "documents"),
        (effects.changes_definitions, "definitions"),
        (effects.writes_files, "files"),
        (effects.changes_session, "session"),
        (effects.moves_checkpoint, "checkpoint"),
        (effects.touches_every_row, "all"),
    ];
    let words = words
        .iter()
        .filter(|(is_set, _)| *is_set)
        .map(|(_, word)| *word);
    words
        .chain(effects.target.as_deref())
        .collect::<Vec<_>>()
        .join(" ")
}

/// Whether a request since the last call could have changed the account.
fn has_sent_a_change(fixture: &Fixture) -> bool {
    let log = fixture.proxy.take_log();
    let is_change = |request: &Request| {
        request.method != "GET" && request.header("content-type") != Some("application/query+json")
    };
    !log.of_kind(RequestKind::Write).is_empty() || log.metadata.iter().any(is_change)
}

fn read_only_session(fixture: &Fixture) -> Session {
    let ctx = new_context();
    let builder = CosmosSession::builder(fixture.options()).read_only();
    let cosmos = builder.install(&ctx).unwrap();
    cosmos.enable_files();
    Session { ctx, cosmos }
}

#[tokio::test]
async fn the_planner_says_what_each_statement_does() {
    let (fixture, folder) = (
        Fixture::with_container(numbered(0..3)).await,
        TempFolder::new(),
    );
    fixture.cosmos.enable_files();
    for (sql, verb, effects) in STATEMENTS {
        let sql = sql.replace("$dir", &folder.path("out"));
        let planned = fixture.cosmos.plan(&sql).await.expect(&sql);
        assert!(!has_sent_a_change(&fixture), "{sql}");
        assert_eq!(planned.verb(), *verb, "{sql}");
        let expected = effects.replace("$dir", &folder.path("out"));
        assert_eq!(words_for(planned.effects()), expected, "{sql}");

        let rows = fixture.cosmos.execute(planned.clone()).await.expect(&sql);
        assert_eq!(rows.schema().fields(), planned.schema().fields(), "{sql}");
        rows.collect().await.expect(&sql);
        let may_change =
            planned.effects().writes_documents || planned.effects().changes_definitions;
        assert!(!has_sent_a_change(&fixture) || may_change, "{sql}");
    }
}

#[tokio::test]
async fn a_read_only_session_refuses_exactly_the_changes_to_the_account() {
    let (fixture, folder) = (
        Fixture::with_container(numbered(0..3)).await,
        TempFolder::new(),
    );
    // This gives UNDO a statement to refuse.
    let undo = format!(
        "SET cosmos.write.undoLocation = '{}'",
        folder.path("out/undo")
    );
    fixture.run(&undo).await;
    fixture.run("UPDATE cosmos.db.t SET g = 'x'").await;
    assert!(has_sent_a_change(&fixture));
    let session = read_only_session(&fixture);
    for (sql, _, effects) in STATEMENTS {
        let sql = sql.replace("$dir", &folder.path("out"));
        if effects.starts_with("documents") || effects.starts_with("definitions") {
            assert!(session.cosmos.plan(&sql).await.is_err(), "{sql}");
            assert_contains(&session.error(&sql).await, &["read-only session refuses"]);
        } else {
            session.run(&sql).await;
        }
        assert!(!has_sent_a_change(&fixture), "{sql}");
    }
    for sql in [
        "SUMMARIZE WITH x AS (SELECT 1) DELETE FROM t",
        "SELECT * FROM (WITH x AS (SELECT 1) DELETE FROM t) d",
        "WITH d AS (DELETE FROM t) SELECT * FROM d",
        "CREATE TABLE copy AS WITH x AS (SELECT 1) DELETE FROM t",
    ] {
        session.error(sql).await;
        assert!(!has_sent_a_change(&fixture), "{sql}");
    }
}

#[tokio::test]
async fn read_only_holds_beside_the_planner() {
    let fixture = Fixture::with_container(numbered(0..3)).await;
    let Session { ctx, cosmos } = read_only_session(&fixture);
    let outside = CosmosTable::open(&fixture.account(), "db/t").await.unwrap();
    ctx.register_table("outside", std::sync::Arc::new(outside))
        .unwrap();
    let mut errors = Vec::new();
    for sql in ["DELETE FROM cosmos.db.t", "DELETE FROM outside"] {
        errors.push(ctx.sql(sql).await.unwrap().collect().await.unwrap_err());
    }
    // Another session has planned these.
    for sql in ["DELETE FROM cosmos.db.t", "DROP TABLE cosmos.db.t"] {
        let planned = fixture.cosmos.plan(sql).await.unwrap();
        errors.push(cosmos.execute(planned).await.unwrap_err());
    }
    // Only the sink can refuse this, since the rows come from a session that may write.
    let rows = fixture
        .ctx
        .sql("SELECT 'a' AS id, 'k' AS pk")
        .await
        .unwrap();
    let account = cosmos.account().unwrap();
    let write = write_dataframe(rows, &account, "db/t", CosmosOptions::new());
    errors.push(write.await.unwrap_err());
    for error in errors {
        assert_contains(&error.to_string(), &["read-only session refuses"]);
    }
    assert!(!has_sent_a_change(&fixture));
}

#[tokio::test]
async fn only_a_statement_that_runs_a_feed_to_its_end_moves_the_checkpoint() {
    let (fixture, folder) = (
        Fixture::with_container(numbered(0..3)).await,
        TempFolder::new(),
    );
    let option = format!(
        "'changeFeed.batchCheckpointLocation' '{}'",
        folder.path("at")
    );
    fixture.run(&change_feed_ddl("t", "", &option)).await;
    fixture.run("CREATE VIEW v AS SELECT id FROM t").await;
    for (sql, moves) in [
        ("SELECT * FROM v", true),
        ("SELECT 1 WHERE EXISTS (SELECT * FROM t)", true),
        ("CREATE TABLE m AS SELECT * FROM t", true),
        ("CREATE VIEW w AS SELECT * FROM t", false),
        ("EXPLAIN ANALYZE SELECT * FROM t", false),
        ("SUMMARIZE SELECT * FROM t", false),
        ("SELECT * FROM cosmos_diff(t, v)", false),
    ] {
        let planned = fixture.cosmos.plan(sql).await.unwrap();
        assert_eq!(planned.effects().moves_checkpoint, moves, "{sql}");
    }
    let rows = fixture
        .ctx
        .table("v")
        .await
        .unwrap()
        .select([col("id")])
        .unwrap();
    assert!(
        fixture
            .cosmos
            .effects(rows.logical_plan())
            .unwrap()
            .moves_checkpoint
    );
}

#[tokio::test]
async fn explain_names_the_verb_of_a_write() {
    let fixture = Fixture::with_table(numbered(0..3), "", "").await;
    fixture.run("CREATE TABLE m AS VALUES (1)").await;
    for (sql, name) in [
        ("INSERT INTO t (id, pk) VALUES ('a', 'k')", "Insert Into"),
        ("DELETE FROM m", "Delete"),
        ("UPDATE t SET n = 1", "Update"),
        ("DELETE FROM t WHERE n = 1", "Delete"),
        ("TRUNCATE t", "Truncate"),
        (
            "MERGE INTO t USING (SELECT '1' AS id) s ON t.id = s.id WHEN MATCHED THEN DELETE",
            "Merge",
        ),
        (&copy_to_t("SELECT * FROM t", ""), "Copy"),
    ] {
        for format in ["", "VERBOSE", "FORMAT pgjson", "FORMAT graphviz"] {
            let plan = fixture.explain(&format!("EXPLAIN {format} {sql}")).await;
            assert_contains(&plan, &[name]);
            assert_eq!(
                plan.contains("Insert Into"),
                name == "Insert Into",
                "{plan}"
            );
        }
    }
}

#[tokio::test]
async fn a_client_of_the_server_runs_only_what_is_on_its_list() {
    const READS: [&str; 4] = ["SELECT", "SUMMARIZE", "DESCRIBE", "CREATE VIEW"];
    const WRITES: [&str; 7] = [
        "INSERT", "UPDATE", "DELETE", "MERGE", "TRUNCATE", "EXPLAIN", "PREVIEW",
    ];
    for allows_writes in [false, true] {
        let (fixture, folder) = (
            Fixture::with_container(numbered(0..3)).await,
            TempFolder::new(),
        );
        let init = format!(
            "USE cosmos.db; CREATE MIRROR r FROM cosmos.db.t LOCATION '{}'",
            folder.path("r")
        );
        fixture
            .run("CREATE TABLE cosmos.db.e LIKE cosmos.db.t AS SELECT * FROM cosmos.db.t")
            .await;
        let mut command = fixture.shell();
        command.args(["serve", "--init", &folder.write("init.sql", init)]);
        command
            .args(allows_writes.then_some("--allow-writes"))
            .env("COSMOS_SERVE_PASSWORD", "p");
        let server = start_server(command.stderr(std::process::Stdio::null())).await;
        let mut client = PostgresClient::connect(&server.url, "p").await;
        has_sent_a_change(&fixture);
        for (sql, verb, effects) in STATEMENTS {
            let is_listed = (READS.contains(verb) || (allows_writes && WRITES.contains(verb)))
                && !effects.ends_with(" m")
                && !sql.starts_with("EXECUTE")
                && !sql.starts_with("DESCRIBE HISTORY")
                || *sql == "SHOW TABLES";
            let error = client
                .error_of(&sql.replace("$dir", &folder.path("out")))
                .await;
            assert_eq!(error.is_none(), is_listed, "{sql}: {error:?}");
            assert!(
                !has_sent_a_change(&fixture) || (is_listed && allows_writes),
                "{sql}"
            );
        }
        assert_eq!(folder.list(""), ["init.sql", "r"]);
    }
}
