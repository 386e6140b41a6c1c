//! The question before a statement that could destroy data.

use crate::support::terminal::Terminal;
use crate::support::*;

#[tokio::test]
async fn nothing_is_destroyed_without_a_yes() {
    let fixture = Fixture::with_container(numbered(0..3)).await;
    let mut terminal = Terminal::open(&mut fixture.shell()).await;
    for (sql, warning, answer) in [
        ("DELETE FROM cosmos.db.t", "DELETE has no WHERE", ""),
        (
            "UPDATE cosmos.db.t SET g = 'where'",
            "UPDATE has no WHERE",
            "n",
        ),
        (
            "EXPLAIN ANALYZE DELETE FROM cosmos.db.t",
            "no WHERE",
            "yes please",
        ),
        (
            "DELETE FROM cosmos.db.t USING (SELECT 1 WHERE true) s",
            "no WHERE",
            "",
        ),
        (
            "TRUNCATE cosmos.db.t",
            "deletes 3 documents in cosmos.db.t",
            "",
        ),
        (
            "UPDATE cosmos.db.t SET n = 9 WHERE n >= 0",
            "changes 3 documents",
            "",
        ),
        (
            "MERGE INTO cosmos.db.t t USING (SELECT 'x' AS id WHERE false) s ON t.id = s.id \
             WHEN NOT MATCHED BY SOURCE THEN DELETE",
            "This MERGE deletes 3 documents in cosmos.db.t. No document is left as it is.",
            "",
        ),
        (
            "MERGE INTO cosmos.db.t t USING (SELECT 'a' || value AS id FROM range(1000)) s \
             ON t.id = s.id WHEN NOT MATCHED THEN INSERT (id, pk) VALUES (s.id, 'k')",
            "This MERGE changes 1,000 documents in cosmos.db.t.",
            "",
        ),
        ("DROP TABLE cosmos.db.t", "the container cosmos.db.t", ""),
        (
            "DROP DATABASE cosmos.db CASCADE",
            "the database cosmos.db",
            "",
        ),
    ] {
        let output = terminal.enter(&format!("{sql}; SELECT 'later';")).await;
        assert_contains(&output, &[warning]);
        terminal.read_until("Run it? [y/N]").await;
        let output = terminal.enter(answer).await;
        assert!(
            output.contains("cancelled") && !output.contains("later"),
            "{output}"
        );
    }
    assert_eq!(fixture.db.documents("t").await, numbered(0..3));

    terminal.enter("DELETE FROM cosmos.db.t;").await;
    assert_contains(&terminal.enter("y").await, &["3 documents deleted"]);
    assert!(!terminal.history().contains(&"y".to_owned()));
}

#[tokio::test]
async fn a_small_change_or_an_explain_is_not_asked_about() {
    let fixture = Fixture::with_container(numbered(0..4)).await;
    let mut terminal = Terminal::open(&mut fixture.shell()).await;
    for (sql, outcome) in [
        ("DELETE FROM cosmos.db.t WHERE n = 0;", "1 document deleted"),
        (
            "UPDATE cosmos.db.t SET n = 9 WHERE n < 3;",
            "2 documents updated",
        ),
        (
            "MERGE INTO cosmos.db.t t USING (VALUES ('1'), ('2'), ('7')) s(id) ON t.id = s.id \
             WHEN MATCHED AND s.id = '1' THEN DELETE WHEN MATCHED THEN UPDATE SET n = 0 \
             WHEN NOT MATCHED THEN INSERT (id, pk) VALUES (s.id, 'k');",
            "1 document inserted, 1 updated, 1 deleted in ",
        ),
        ("EXPLAIN DELETE FROM cosmos.db.t;", " rows in "),
    ] {
        assert_contains(&terminal.enter(sql).await, &[outcome]);
    }
}

#[tokio::test]
async fn a_script_never_asks_even_on_a_terminal() {
    let fixture = Fixture::with_container(numbered(0..3)).await;
    let update = "UPDATE cosmos.db.t SET n = 9";
    let mut terminal = Terminal::start(fixture.shell().args(["-c", update]));
    terminal.read_until("3 documents updated").await;

    let mut terminal = Terminal::open(&mut fixture.shell()).await;
    terminal.home.write("empty it.sql", "TRUNCATE cosmos.db.t");
    assert_contains(&terminal.enter("\\i emp\t").await, &["3 documents deleted"]);
}

#[tokio::test]
async fn read_only_refuses_without_asking() {
    let fixture = Fixture::with_container(numbered(0..3)).await;
    let mut terminal = Terminal::open(fixture.shell().arg("--read-only")).await;
    terminal.home.write("drop.sql", "DROP TABLE cosmos.db.t");
    for input in ["DELETE FROM cosmos.db.t;", "\\i drop.sql"] {
        assert_contains(&terminal.enter(input).await, &["read-only session refuses"]);
    }
}

#[tokio::test]
async fn a_repair_goes_from_its_preview_to_its_undo_under_the_name_of_its_profile() {
    let (fixture, folder) = (
        Fixture::with_container(numbered(0..3)).await,
        TempFolder::new(),
    );
    let config = format!(
        "[profiles.prod]\naccountEndpoint = '{}'\naccountKey = '{ACCOUNT_KEY}'\n\
         write.undoLocation = 'undo'",
        fixture.proxy.url
    );
    let mut shell = fixture.shell();
    shell.env("COSMOS_CONFIG", folder.write("config.toml", config));
    let mut terminal = Terminal::open(shell.args(["--profile", "prod"])).await;
    terminal.read_until("[prod] cosmos> ").await;

    let update = "UPDATE cosmos.db.t SET n = 9 WHERE n = 1;";
    let preview = terminal.enter(&format!("PREVIEW {update}")).await;
    assert_contains(
        &preview,
        &["n: 1 -> 9 ", "would update 1 document, for about 10 RU"],
    );
    assert!(!preview.contains("g1"), "{preview}");
    terminal.enter(update).await;
    let question = terminal.enter("UNDO;").await;
    assert_contains(
        &question,
        &["SET n = 9", "This UNDO changes up to 1 document"],
    );
    assert_contains(&terminal.enter("y").await, &["1 document replaced"]);
    assert_eq!(fixture.db.documents("t").await, numbered(0..3));

    let mut terminal = Terminal::open(&mut fixture.shell()).await;
    let host = fixture.proxy.url.trim_start_matches("http://");
    terminal.read_until(&format!("[{host}] cosmos> ")).await;
}
