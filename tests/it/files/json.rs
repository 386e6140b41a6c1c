//! Tests of reading JSON files.

use serde_json::json;

use super::helpers::{documents_of, utf16};
use crate::support::*;

#[tokio::test]
async fn json_is_read_in_every_usual_layout_and_encoding() {
    let expected = json!([{ "id": "1", "v": 1, "o": {} }, { "id": "2", "v": "Köln \u{1F600}" }]);
    let lines = format!("{}\n{}\n", expected[0], expected[1]);
    let files: [(&str, Vec<u8>); 8] = [
        ("lines.ndjson", lines.clone().into()),
        (
            "windows.jsonl",
            format!("\u{feff}\r\n{}\r\n\u{1a}", lines.replace('\n', "\r\n")).into(),
        ),
        ("array.json", format!("{expected:#}").into()),
        (
            "joined.JSON",
            format!("\u{feff}[{}]\u{feff}{:#}", expected[0], expected[1]).into(),
        ),
        (
            "marked.json",
            utf16(&format!("\u{feff}{expected}"), u16::to_le_bytes),
        ),
        (
            "big_endian.json",
            utf16(&format!("\u{feff}{lines}"), u16::to_be_bytes),
        ),
        ("unmarked.json", utf16(&lines, u16::to_le_bytes)),
        ("unknown.txt", lines.clone().into()),
    ];
    let (session, folder) = (Session::for_files(), TempFolder::new());
    for (name, content) in files {
        assert_eq!(
            documents_of(&session, &folder, &folder.write(name, content)).await,
            expected,
            "{name}"
        );
    }
    assert_eq!(take_logs(), "");
}

#[tokio::test]
async fn a_json_copy_keeps_the_exact_text() {
    let line = r#"{"id":"1","cut":"\ud83d","n":1.10,"big":123456789012345678901234567890,"\u0061":-0,"_ts":5}"#;
    let (session, folder) = (Session::for_files(), TempFolder::new());
    let path = folder.write("in.json", line);
    session
        .run(&format!(
            "COPY (SELECT * FROM '{path}' WHERE cut <> '') TO '{}'",
            folder.path("out.json")
        ))
        .await;
    assert_eq!(folder.read("out.json"), format!("{line}\n"));
}

#[tokio::test]
async fn a_declared_numeric_column_accepts_quoted_numbers() {
    let (session, folder) = (Session::for_files(), TempFolder::new());
    let path = folder.write("in.json", r#"{"a":"12","d":"1.50"} {"a":"x","d":2}"#);
    session
        .run(&format!(
            "CREATE EXTERNAL TABLE f (a INT, d DECIMAL(10, 2)) STORED AS JSON LOCATION '{path}'"
        ))
        .await;
    assert_eq!(
        session.sorted_rows("FROM f").await,
        json!([[12, 1.5], [null, 2.0]])
    );
    assert_contains(&take_logs(), &["column a", "\"x\""]);
}

#[tokio::test]
async fn a_column_that_is_declared_as_text_keeps_every_digit() {
    let (session, folder) = (Session::for_files(), TempFolder::new());
    let path = folder.write("in.json", r#"{"x":0.12345678901234567890123}"#);
    session
        .run(&format!(
            "CREATE EXTERNAL TABLE f (x VARCHAR) STORED AS JSON LOCATION '{path}'"
        ))
        .await;
    assert_eq!(session.scalar("FROM f").await, "0.12345678901234567890123");
}

#[tokio::test]
async fn a_raw_body_in_one_line_does_not_change_the_other_lines() {
    let fixture = Fixture::with_sampled_table(Vec::new()).await;
    let folder = TempFolder::new();
    let expected = [
        json!({ "id": "1", "pk": "k", "a": 1 }),
        json!({ "id": "2", "pk": "k", "b": { "c": 2 } }),
        json!({ "id": "3", "pk": "k", "b": { "d": null } }),
    ];
    let wrapped = json!({ "_rawBody": expected[0].to_string() });
    let path = folder.write(
        "in.json",
        format!("{wrapped}\n{}\n{}", expected[1], expected[2]),
    );
    take_logs();
    for statement in [
        copy_to_u(&format!("FROM '{path}'")),
        format!("INSERT INTO cosmos.db.u SELECT * FROM '{path}'"),
    ] {
        fixture.run(&statement).await;
        assert_eq!(fixture.take_copies().await, expected, "{statement}");
        assert_eq!(take_logs(), "", "{statement}");
    }

    let merge = |source: &str| {
        format!(
            "MERGE INTO cosmos.db.u u USING ({source}) s ON u.id = s.id \
             WHEN MATCHED THEN UPDATE SET * WHEN NOT MATCHED THEN INSERT *"
        )
    };
    let error = fixture.error(&merge(&format!("FROM '{path}'"))).await;
    assert_contains(&error, &["_rawBody", "EXCEPT"]);
    assert!(fixture.db.documents("u").await.is_empty());
    for source in [
        format!("FROM '{path}' WHERE _rawBody IS NOT NULL"),
        format!("SELECT * EXCEPT (\"_rawBody\") FROM '{path}' WHERE _rawBody IS NULL"),
    ] {
        fixture.run(&merge(&source)).await;
    }
    assert_eq!(fixture.take_copies().await, expected);
}
