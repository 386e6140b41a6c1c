//! The question before a statement that could destroy data.

use crate::support::terminal::Terminal;
use crate::support::*;

#[tokio::test]
async fn nothing_is_destroyed_without_a_yes() {
    let fixture = Fixture::with_container(numbered(0..3)).await;
    let mut terminal = Terminal::open(&mut fixture.shell()).await;
    let prepared = terminal
        .enter("PREPARE p AS DELETE FROM cosmos.db.t;")
        .await;
    assert_contains(&prepared, &["done in "]);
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
        ("EXECUTE p", "no WHERE", "no"),
        ("TRUNCATE cosmos.db.t", "everything in cosmos.db.t", ""),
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
async fn a_statement_with_a_where_or_under_explain_is_not_asked_about() {
    let fixture = Fixture::with_container(numbered(0..3)).await;
    let mut terminal = Terminal::open(&mut fixture.shell()).await;
    for (sql, outcome) in [
        ("DELETE FROM cosmos.db.t WHERE n = 0;", "1 document deleted"),
        (
            "UPDATE cosmos.db.t SET n = 9 WHERE true;",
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
