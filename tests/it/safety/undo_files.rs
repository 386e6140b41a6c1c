//! The files of an undo: their format, their privacy, and what happens if they are not whole.

use serde_json::json;

use super::helpers::*;
use crate::support::*;

#[tokio::test]
async fn format_1_is_read() {
    let (fixture, folder) = undoable().await;
    let header = json!({
        "formatVersion": 1,
        "statement": "MERGE",
        "startedAt": "2027-01-02T06:00:00Z",
        "endpoint": format!("{}/", fixture.proxy.url),
        "database": "db",
        "container": "t",
        "containerRid": fixture.db.container_properties("t").await["_rid"],
    });
    let records = r#"{"number":1,"id":"0","key":["k0"],"before":{"id":"0","pk":"k0","n":9,"old":1},"patch":{"operations":[{"op":"set","path":"/n","value":0},{"op":"add","path":"/g","value":"g0"},{"op":"remove","path":"/old"}]}}
{"number":2,"id":"1","key":["k1"],"before":null,"after":{"id":"1","pk":"k1","n":1,"g":"g1"}}
{"number":3,"id":"2","key":["k2"],"before":null,"after":{"id":"2","pk":"k2","n":2,"g":"g2"}}
{"number":4,"id":"a","key":[{}],"before":{"id":"a"},"after":null}
{"notApplied":[3]}
"#;
    folder.write("undo/000007/statement.json", header.to_string());
    folder.write(
        &format!("undo/000007/part-000001-{}.jsonl", records.len()),
        records,
    );
    let end = r#"{"parts": 1, "documents": 3, "records": 3, "isComplete": false}"#;
    folder.write("undo/000007/end.json", end);
    assert_eq!(fixture.rows_in_order("SHOW UNDO").await[0][1], "stopped");

    assert_eq!(fixture.scalar("UNDO").await, 3);
    let first = json!({"id": "0", "pk": "k0", "n": 9, "old": 1});
    let expected = [vec![first], numbered(2..6), vec![json!({"id": "a"})]].concat();
    assert_eq!(stored(&fixture).await, expected);
    assert!(folder.list("undo/000007").contains(&"undone".to_owned()));
}

#[tokio::test]
async fn damaged_or_newer_files_are_refused_before_any_write() {
    let (fixture, folder) = undoable().await;
    fixture.run("TRUNCATE t").await;
    fixture.proxy.take_log();
    let part = format!("undo/000001/{}", folder.list("undo/000001")[1]);
    let (header, records) = ("undo/000001/statement.json", folder.read(&part));
    for (file, content, error) in [
        (
            &*part,
            records[..records.len() / 2].to_owned(),
            "are damaged: part-000001-",
        ),
        (
            &part,
            records.replace("before", "BEFORE"),
            "line 1 of part-000001-",
        ),
        (header, "{".to_owned(), "are damaged: in statement.json"),
        (
            header,
            r#"{"formatVersion": 2}"#.to_owned(),
            "needs a newer release",
        ),
    ] {
        let whole = folder.read(file);
        folder.write(file, content);
        assert_contains(&fixture.error("UNDO").await, &[error]);
        folder.write(file, whole);
    }
    std::fs::remove_file(folder.path(&part)).unwrap();
    assert_contains(&fixture.error("UNDO").await, &["part 1 is missing"]);
    assert!(!has_sent_a_write(&fixture));
}

#[tokio::test]
async fn nothing_is_changed_that_cannot_be_saved() {
    let (fixture, folder) = undoable().await;
    set(
        &fixture,
        "write.undoLocation",
        folder.write("file", "") + "/undo",
    )
    .await;
    for (sql, _) in writes() {
        assert_contains(&fixture.error(&sql).await, &["write.undoLocation"]);
        assert_eq!(stored(&fixture).await, numbered(0..6), "{sql}");
    }
}

#[tokio::test]
async fn a_write_of_many_parts_that_fails_half_way_is_undone() {
    let (fixture, folder) = undoable().await;
    set(&fixture, "write.bulk.maxPendingOperations", 10).await;
    let rows = "SELECT CASE value WHEN 90 THEN 'a/b' ELSE CAST(value % 60 AS VARCHAR) END AS id, \
                'k' || value % 20 AS pk, value AS n FROM range(100)";
    assert_contains(&fixture.error(&copy_to_t(rows, "")).await, &["'a/b'"]);
    assert!(folder.list("undo/000001").len() > 10);
    assert_eq!(fixture.rows_in_order("SHOW UNDO").await[0][1], "stopped");
    fixture.run("UNDO").await;
    assert_eq!(stored(&fixture).await, numbered(0..6));
    assert!(!take_logs().contains("someone"));
}

#[cfg(unix)]
#[tokio::test]
async fn the_files_are_private_and_hold_no_secret() {
    use std::os::unix::fs::PermissionsExt;
    let (fixture, folder) = undoable().await;
    let key = format!("'accountKey' '{ACCOUNT_KEY}'");
    fixture.run(&copy_to_t("SELECT * FROM t", &key)).await;
    let mode = |name: &str| {
        std::fs::metadata(folder.path(name))
            .unwrap()
            .permissions()
            .mode()
            & 0o777
    };
    assert_eq!([mode("undo"), mode("undo/000001")], [0o700; 2]);
    let names = folder.list("undo/000001");
    assert!(names.len() >= 3, "{names:?}");
    for file in names.iter().map(|name| format!("undo/000001/{name}")) {
        assert_eq!(mode(&file), 0o600);
        assert!(!folder.read(&file).contains(ACCOUNT_KEY));
    }
}

#[tokio::test]
async fn a_statement_that_ends_after_its_undo_can_be_undone_again() {
    let (fixture, folder) = undoable().await;
    fixture.run("TRUNCATE t").await;
    let (end, hidden) = (folder.path("undo/000001/end.json"), folder.path("end.json"));
    std::fs::rename(&end, &hidden).unwrap();
    fixture.run("UNDO").await;
    assert_contains(&take_logs(), &["killed or is still running"]);
    assert_eq!(fixture.rows_in_order("SHOW UNDO").await[0][1], "undone");

    std::fs::rename(&hidden, &end).unwrap();
    assert_eq!(fixture.rows_in_order("SHOW UNDO").await[0][1], "finished");
    fixture.run("UNDO").await;
    assert_eq!(fixture.rows_in_order("SHOW UNDO").await[0][1], "undone");
}

#[tokio::test]
async fn a_url_without_a_store_is_refused_in_plain_words() {
    let (fixture, _folder) = undoable().await;
    set(&fixture, "write.undoLocation", "s3://bucket/undo").await;
    assert_contains(
        &fixture.error("TRUNCATE t").await,
        &["no object store for s3://"],
    );
}
