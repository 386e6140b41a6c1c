//! The backslash commands, and DuckDB's names for them.

use serde_json::json;

use crate::support::process::shell_without_account;
use crate::support::terminal::Terminal;
use crate::support::*;

#[tokio::test]
async fn databases_and_tables_are_listed_without_reading_documents() {
    let fixture = Fixture::with_container(numbered(0..3)).await;
    let mut terminal = Terminal::open(&mut fixture.shell()).await;
    terminal.enter(".mode csv").await;
    for (command, expected) in [
        ("\\l", "database_name\ndb\n"),
        (".databases", "database_name\ndb\n"),
        ("\\d", "cosmos,db,t,"),
        (".tables", "cosmos,db,t,"),
        ("\\d db", "table_name\nt\n"),
        (".open db", "USE cosmos.database"),
        (".nonsense", "no command .nonsense: \\? lists"),
        ("\\d a b", "\\d takes a name"),
        ("\\d cosmos.db.tt", "Did you mean cosmos.db.t?"),
        ("help", "\\watch"),
    ] {
        assert_contains(&terminal.enter(command).await, &[expected]);
    }
    assert!(fixture.proxy.take_log().requests.is_empty());
}

#[tokio::test]
async fn d_shows_columns_key_size_throughput_and_indexes() {
    let fixture = Fixture::empty(1).await;
    let policy = json!({
        "indexingMode": "consistent",
        "includedPaths": [{ "path": "/*" }],
        "excludedPaths": [{ "path": "/items/*" }],
    });
    fixture
        .run(&format!(
            "CREATE TABLE cosmos.db.t TBLPROPERTIES (partitionKeyPath = '/pk', \
             manualThroughput = 700, indexingPolicy = '{policy}')"
        ))
        .await;
    let documents = with_ids(json!([{ "items": [{ "n": 1 }] }, { "to": { "a b": true } }]));
    fixture.db.upsert("t", &documents).await;
    let mut terminal = Terminal::open(&mut fixture.shell()).await;
    terminal.enter("\\format csv").await;
    terminal
        .enter(&format!("{};", table_ddl("t", "", "")))
        .await;
    for name in ["cosmos.db.t", "t"] {
        assert_contains(
            &terminal.enter(&format!("\\d {name}")).await,
            &[
                "items,struct[]\nitems[].n,bigint\n",
                r#"""a b""",boolean"#,
                "container,cosmos.db.t\npartition key,/pk\n",
                "about 2 documents",
                "throughput,700 RU/s\nindexed paths,/*\npaths not indexed,/items/*\n",
                "4 columns in ",
            ],
        );
    }
    terminal.enter("CREATE VIEW v AS SELECT id FROM t;").await;
    assert_contains(
        &terminal.enter("\\d v").await,
        &["id,varchar\n1 column in "],
    );
}

#[tokio::test]
async fn o_sends_whole_results_to_a_file() {
    let mut terminal = Terminal::open(&mut shell_without_account()).await;
    terminal.enter("\\format markdown").await;
    terminal.enter("\\o out.md").await;
    let output = terminal
        .enter("SELECT * FROM generate_series(1, 100);")
        .await;
    assert!(
        output.contains("100 rows in ") && !output.contains('|'),
        "{output}"
    );
    terminal.enter("\\o").await;
    assert_contains(&terminal.enter("SELECT 'back';").await, &["| back |"]);
    assert!(terminal.home.read("out.md").ends_with("| 99 |\n| 100 |\n"));
    assert_contains(
        &terminal.enter("\\o no/such").await,
        &["cannot write no/such"],
    );
}

#[tokio::test]
async fn i_runs_a_script_up_to_its_first_error() {
    let mut terminal = Terminal::open(&mut shell_without_account()).await;
    terminal
        .home
        .write("a.sql", "SELECT 'first';\nSELECT oops;\nSELECT 'third'");
    let output = terminal.enter("\\i ~/a.sql").await;
    assert_contains(&output, &["first", "line 2: SELECT oops"]);
    assert!(!output.contains("third"));
    assert_contains(&terminal.enter("\\i b.sql").await, &["cannot read b.sql"]);
}

#[tokio::test]
async fn e_runs_what_the_editor_saves() {
    let mut terminal = Terminal::open(shell_without_account().env("EDITOR", "sh editor")).await;
    terminal.enter("SELECT 20 + 1;").await;
    for (editor, expected) in [
        (r#"text=$(sed s/20/40/ "$1"); echo "$text" >"$1""#, " 41 "),
        ("true", "nothing is run"),
        ("exit 3", "the editor sh editor failed"),
    ] {
        terminal.home.write("editor", editor);
        assert_contains(&terminal.enter("\\e").await, &[expected]);
    }
    assert_eq!(terminal.history()[2], "SELECT 40 + 1;");
}

#[tokio::test]
async fn watch_repeats_a_query_and_nothing_else() {
    let fixture = Fixture::with_container(numbered(0..1)).await;
    let mut terminal = Terminal::open(&mut fixture.shell()).await;
    assert_contains(&terminal.enter("\\watch").await, &["run one first"]);
    let output = terminal.enter("SELECT 1 \\watch 0.01 3").await;
    assert_eq!(output.matches("1 row in ").count(), 3);

    terminal
        .enter("SELECT 'is ' || count(*) FROM cosmos.db.t;")
        .await;
    terminal.press("\\watch 0.05\r");
    terminal.read_until("is 1").await;
    fixture.db.upsert("t", &numbered(1..2)).await;
    terminal.read_until("is 2").await;
    terminal.press("\x03");
    assert_contains(&terminal.read_to_prompt().await, &["cancelled"]);

    // With hardly a pause, a Ctrl-C often comes between two steps of a run.
    terminal.enter("SELECT 1;").await;
    for _ in 0..20 {
        terminal.press("\\watch 0.001\r");
        terminal.read_until("1 row in ").await;
        terminal.press("\x03");
        assert_contains(&terminal.read_to_prompt().await, &["cancelled"]);
    }

    let insert = "INSERT INTO cosmos.db.t (id, pk) SELECT uuid(), 'k'";
    for input in [
        format!("{insert};"),
        format!("PREPARE p AS {insert}; EXECUTE p;"),
    ] {
        terminal.enter(&input).await;
        for command in ["\\watch", "\\all"] {
            assert_contains(&terminal.enter(command).await, &["repeats only a query"]);
        }
    }
    assert_eq!(fixture.db.documents("t").await.len(), 4);
}
