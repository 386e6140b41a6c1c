//! Tests of strings that the service stores although JSON forbids them.

use serde_json::json;

use crate::support::*;

/// Returns a container in whose replies the text `XX` of document 2 becomes `bytes`.
async fn with_bytes(bytes: &'static [u8]) -> Fixture {
    let stored = with_ids(json!([{ "s": "fine" }, { "s": "aXXb" }]));
    let fixture = Fixture::with_container(stored).await;
    fixture.proxy.script_all(move |request| async move {
        let reply = request.forward().await;
        let mut body = reply.body.to_vec();
        if let Some(at) = memchr::memmem::find(&body, b"aXXb") {
            body.splice(at + 1..at + 3, bytes.iter().copied());
        }
        Some(reply.with_raw_body(body))
    });
    fixture.declare_table("", "").await;
    fixture
}

/// An UPDATE with too many properties for a patch, which must read and replace.
fn wide_update(id: u8) -> String {
    let assignments: Vec<String> = (0..11).map(|n| format!("p{n} = 1")).collect();
    format!("UPDATE t SET {} WHERE id = '{id}'", assignments.join(", "))
}

#[tokio::test]
async fn a_control_character_is_kept() {
    let fixture = with_bytes(b"\x01\n").await;
    for filter in ["id > '1'", "id = '2' AND pk = 'k2'"] {
        let sql = format!("SELECT s FROM t WHERE {filter}");
        assert_eq!(fixture.scalar(&sql).await, "a\u{1}\nb");
    }
    fixture.run(&wide_update(2)).await;
    assert_eq!(fixture.db.documents("t").await[1]["s"], "a\u{1}\nb");
    assert!(!take_logs().contains("UTF-8"));
}

#[tokio::test]
async fn a_bad_byte_is_reported_and_never_written_back() {
    let fixture = with_bytes(b"\xc3\x28").await;
    take_logs();
    let rows = fixture.sorted_rows("SELECT id, s FROM t").await;
    assert_eq!(rows, json!([["1", "fine"], ["2", "a\u{fffd}(b"]]));
    assert_eq!(take_logs().matches("document '2'").count(), 1);
    fixture.account().check(Some("db/t"), drop).await;
    assert_eq!(take_logs(), "");
    let folder = TempFolder::new();
    fixture
        .run(&format!("COPY t TO '{}'", folder.path("t.json")))
        .await;
    assert_contains(&folder.read("t.json"), &["a\u{fffd}(b"]);

    for is_bulk in [true, false] {
        fixture
            .run(&format!("SET cosmos.write.bulk.enabled = {is_bulk}"))
            .await;
        assert_contains(&fixture.error(&wide_update(2)).await, &["not UTF-8"]);
    }
    fixture.run("UPDATE t SET n = 1").await;
    assert_eq!(fixture.db.documents("t").await[1]["s"], "aXXb");
}
