//! What `UNDO` restores, and what it leaves alone.

use serde_json::json;

use super::helpers::*;
use crate::change::helpers::write_concurrently;
use crate::support::*;

#[tokio::test]
async fn every_kind_of_write_is_undone_as_its_preview_shows() {
    for (sql, count) in writes() {
        let (fixture, _folder) = undoable().await;
        assert_eq!(fixture.scalar(&sql).await, count, "{sql}");
        let preview = fixture.rows_in_order("PREVIEW UNDO").await;
        assert_eq!(
            after_preview(&stored(&fixture).await, &preview),
            numbered(0..6),
            "{sql}"
        );

        assert_eq!(fixture.scalar("UNDO").await, count, "{sql}");
        assert_eq!(fixture.db.documents("t").await, numbered(0..6), "{sql}");
        assert_contains(&fixture.error("UNDO").await, &["nothing to undo"]);
    }
}

#[tokio::test]
async fn statements_are_listed_and_undone_the_latest_first() {
    let (fixture, _folder) = undoable().await;
    let statements = [
        "UPDATE t SET n = -1 WHERE n < 2",
        "DELETE FROM t WHERE n = -1",
        "INSERT INTO t (id, pk, n) VALUES ('0', 'k0', 7), ('0', 'k0', 8), ('0', 'k0', 9)",
    ];
    let mut states = Vec::new();
    for sql in statements {
        states.push(stored(&fixture).await);
        fixture.run(sql).await;
    }
    fixture.run("DELETE FROM t WHERE n = 99").await;
    fixture.run("UNDO").await;
    assert_eq!(stored(&fixture).await, states.pop().unwrap());
    assert_contains(&take_logs(), &["last write changed no document"]);

    let listed = fixture.rows_in_order("SHOW UNDO").await;
    let listed: Vec<_> = (listed.as_array().unwrap().iter())
        .map(|row| json!([row[0], row[1], row[2], row[3], row[5]]))
        .collect();
    let expected = [
        json!([3, "undone", 3, statements[2], "db/t"]),
        json!([2, "finished", 2, statements[1], "db/t"]),
        json!([1, "finished", 2, statements[0], "db/t"]),
    ];
    assert_eq!(listed, expected);
    while let Some(state) = states.pop() {
        fixture.run("UNDO").await;
        assert_eq!(stored(&fixture).await, state);
    }
    assert!(!take_logs().contains("someone"));
}

#[tokio::test]
async fn what_another_writer_has_done_since_stays_and_is_named() {
    let (fixture, _folder) = undoable().await;
    let merge = "MERGE INTO t USING (VALUES ('0'), ('1'), ('2'), ('3'), ('a')) s(id) ON t.id = s.id \
                 WHEN MATCHED AND t.n = 0 THEN DELETE WHEN MATCHED THEN UPDATE SET n = -1 \
                 WHEN NOT MATCHED THEN INSERT (id, pk) VALUES (s.id, 'k')";
    fixture.run(merge).await;
    let theirs = [
        json!({"id": "0", "pk": "k0", "by": "them"}),
        json!({"id": "1", "pk": "k1", "n": -1, "g": "g1", "by": "them"}),
        json!({"id": "a", "pk": "k", "by": "them"}),
    ];
    fixture.db.upsert("t", &theirs).await;
    let other = Session::new(fixture.options());
    other.run("DELETE FROM cosmos.db.t WHERE id = '2'").await;

    assert_eq!(fixture.scalar("UNDO").await, 1);
    let expected = [&theirs[..2], &numbered(3..6), &theirs[2..]].concat();
    assert_eq!(stored(&fixture).await, expected);
    assert_contains(&take_logs(), &["4 documents", "'0'", "'1'", "'2'", "'a'"]);
    let state = async || fixture.rows_in_order("SHOW UNDO").await[0][1].clone();
    assert_eq!(state().await, "partly undone");
    assert_contains(&fixture.error("UNDO").await, &["nothing to undo"]);

    fixture.db.upsert("t", &numbered(0..3)).await;
    other.run("DELETE FROM cosmos.db.t WHERE id = 'a'").await;
    assert_eq!(fixture.scalar("UNDO 1").await, 0);
    assert_eq!(state().await, "undone");
    assert_contains(&fixture.error("UNDO 1").await, &["already undone"]);
}

#[tokio::test]
async fn an_undo_that_stops_half_way_is_listed_and_goes_on() {
    let (fixture, _folder) = undoable().await;
    set(&fixture, "write.bulk.enabled", false).await;
    fixture.run("UPDATE t SET n = -1").await;
    set(&fixture, "maxRequestCharge", 25).await;
    assert_contains(&fixture.error("UNDO").await, &["maxRequestCharge"]);
    fixture.run("RESET cosmos.maxRequestCharge").await;
    assert_ne!(stored(&fixture).await, numbered(0..6));
    let listed = fixture.rows_in_order("SHOW UNDO").await;
    assert_eq!(listed[0][1], "undo stopped or running");
    fixture.run("UNDO").await;
    assert_eq!(stored(&fixture).await, numbered(0..6));
}

#[tokio::test]
async fn an_undo_after_a_write_that_failed_early_warns_that_it_is_of_an_earlier_one() {
    for failing in [
        "UPDATE t SET n = missing",
        "INSERT INTO t (pk) VALUES ('k')",
    ] {
        let (fixture, _folder) = undoable().await;
        fixture.run("UPDATE t SET n = -1").await;
        fixture.error(failing).await;
        take_logs();
        fixture.run("UNDO").await;
        assert_contains(&take_logs(), &["an earlier one"]);
    }
}

#[tokio::test]
async fn a_writer_who_comes_between_is_what_an_undo_brings_back() {
    let theirs = json!({"id": "1", "pk": "k1", "n": 77, "g": "g1"});
    let rows = "SELECT '1' AS id, 'k1' AS pk, 0 AS n";
    for sql in [
        "UPDATE t SET n = 0 WHERE id = '1'".to_owned(),
        "DELETE FROM t WHERE id = '1'".to_owned(),
        copy_to_t(rows, "'write.bulk.enabled' 'false'"),
        copy_to_t(rows, "'write.bulk.transactional' 'true'"),
    ] {
        let (fixture, _folder) = undoable().await;
        write_concurrently(&fixture, theirs.clone(), None);
        assert_eq!(fixture.scalar(&sql).await, 1, "{sql}");
        fixture.run("UNDO").await;
        assert_eq!(stored(&fixture).await[1], theirs, "{sql}");
        assert!(!take_logs().contains("WARN"), "{sql}");
    }
}

#[tokio::test]
async fn the_same_change_by_another_writer_is_not_undone() {
    let (fixture, _folder) = undoable().await;
    let theirs = json!({"id": "1", "pk": "k1", "n": 0, "g": "g1"});
    write_concurrently(&fixture, theirs.clone(), None);
    assert_eq!(
        fixture.scalar("UPDATE t SET n = 0 WHERE n IN (1, 2)").await,
        1
    );
    assert_eq!(fixture.scalar("UNDO").await, 1);
    assert_eq!(
        stored(&fixture).await[1..3],
        [theirs, numbered(2..3).remove(0)]
    );
}

#[tokio::test]
async fn an_undo_does_not_overwrite_a_writer_who_comes_after_its_read() {
    let (fixture, _folder) = undoable().await;
    fixture.run("UPDATE t SET n = 0 WHERE id = '1'").await;
    set(&fixture, "write.bulk.enabled", false).await;
    let theirs = json!({"id": "1", "pk": "k1", "n": 77});
    write_concurrently(&fixture, theirs.clone(), None);
    assert_eq!(fixture.scalar("UNDO").await, 0);
    assert_eq!(stored(&fixture).await[1], theirs);
    assert_contains(&take_logs(), &["document '1'"]);
}

#[tokio::test]
async fn a_unique_key_is_restored_once_it_is_free() {
    let (fixture, folder) = (Fixture::empty(1).await, TempFolder::new());
    let policy = json!({"uniqueKeyPolicy": {"uniqueKeys": [{"paths": ["/n"]}]}});
    fixture.db.create_container("t", &["/pk"], policy).await;
    let documents: Vec<_> = (1..4)
        .map(|n| json!({"id": n.to_string(), "pk": "k", "n": n}))
        .collect();
    fixture.db.upsert("t", &documents).await;
    set(&fixture, "write.undoLocation", folder.path("undo")).await;
    fixture.run("UPDATE cosmos.db.t SET n = n + 10").await;

    // The service refuses the first two tries, as if another document still had the key.
    fixture
        .proxy
        .script(RequestKind::Write, |request, number| async move {
            Some(match number {
                1 | 2 => Reply::error(Status::CONFLICT, "Unique index constraint violation"),
                _ => request.forward().await,
            })
        });
    set(&fixture, "write.bulk.enabled", false).await;
    assert_eq!(fixture.scalar("UNDO").await, 3);
    assert_eq!(stored(&fixture).await, documents);
}

#[tokio::test]
async fn an_undo_never_takes_another_statement_or_container_for_the_one_that_is_meant() {
    let (fixture, folder) = undoable().await;
    fixture.run("UPDATE t SET n = 7 WHERE id = '1'").await;
    fixture.run("RESET cosmos.write.undoLocation").await;
    assert_contains(&fixture.error("UNDO").await, &["write.undoLocation"]);
    fixture.run("DELETE FROM t WHERE id = '2'").await;
    set(&fixture, "write.undoLocation", folder.path("undo")).await;
    assert_contains(&fixture.error("UNDO").await, &["last change was not saved"]);
    assert_contains(&fixture.error("UNDO 2").await, &["no statement 2"]);

    let other = Fixture::with_container(stored(&fixture).await).await;
    set(&other, "write.undoLocation", folder.path("undo")).await;
    assert_contains(&other.error("UNDO").await, &["ran on", &fixture.proxy.url]);

    assert_eq!(fixture.scalar("UNDO 1").await, 1);
    fixture.run("DROP TABLE cosmos.db.t").await;
    fixture.db.create_container("t", &["/pk"], json!({})).await;
    assert_contains(&fixture.error("UNDO 1").await, &["an earlier db/t"]);
}

#[tokio::test]
async fn a_plain_undo_does_not_pass_over_the_sessions_own_change() {
    let (fixture, folder) = undoable().await;
    let other = Session::new(fixture.options());
    set(&other, "write.undoLocation", folder.path("undo")).await;
    fixture.run("DELETE FROM t WHERE id = '1'").await;
    other.run("DELETE FROM cosmos.db.t WHERE id = '2'").await;
    assert_contains(&fixture.error("UNDO").await, &["write UNDO 1 or UNDO 2"]);
    fixture.run("UNDO 1").await;

    other.run("CREATE TABLE cosmos.db.dropped").await;
    other.run("DROP TABLE cosmos.db.dropped").await;
    assert_contains(&other.error("UNDO").await, &["last change was not saved"]);
    fixture.run("UNDO").await;
    assert_eq!(stored(&fixture).await, numbered(0..6));
}
