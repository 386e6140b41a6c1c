//! What the tests of the guards share.

use serde_json::Value;

use crate::support::*;

/// A statement of each kind that writes to `t`, with the number of documents that it changes among
/// `numbered(0..6)`.
pub fn writes() -> Vec<(String, u64)> {
    // Three of these rows are for stored documents, and two are not.
    let rows = "SELECT CAST(value AS VARCHAR) AS id, 'k' || value AS pk, -1 AS n FROM range(3, 8)";
    let strategy = |name: &str| copy_to_t(rows, &format!("'write.strategy' '{name}'"));
    let increment = "'write.strategy' 'ItemPatchIfExists', \
                     'write.patch.columnConfigs' '[col(n).op(increment)]'";
    let filtered = "'write.strategy' 'ItemPatchIfExists', \
                    'write.patch.filter' 'FROM c WHERE c.n > 3'";
    let merge = format!(
        "MERGE INTO t USING ({rows}) s ON t.id = s.id AND t.pk = s.pk \
         WHEN MATCHED THEN UPDATE SET n = s.n WHEN NOT MATCHED THEN INSERT * \
         WHEN NOT MATCHED BY SOURCE AND t.n = 0 THEN DELETE"
    );
    vec![
        (format!("INSERT INTO t (id, pk, n) {rows}"), 5),
        (copy_to_t(rows, "'write.bulk.enabled' 'false'"), 5),
        (copy_to_t(rows, "'write.bulk.transactional' 'true'"), 5),
        (strategy("ItemAppend"), 2),
        (strategy("ItemOverwriteIfNotModified"), 2),
        (strategy("ItemDelete"), 3),
        (strategy("ItemPatchIfExists"), 3),
        (strategy("ItemBulkUpdate"), 5),
        (copy_to_t(rows, increment), 3),
        (copy_to_t(rows, filtered), 2),
        ("UPDATE t SET n = n + 10 WHERE n > 1".to_owned(), 4),
        ("UPDATE t SET g = DEFAULT".to_owned(), 6),
        ("DELETE FROM t WHERE n < 2".to_owned(), 2),
        ("TRUNCATE t".to_owned(), 6),
        (merge, 6),
    ]
}

/// Returns a fixture whose table `t` has `numbered(0..6)`, and whose writes can be undone.
pub async fn undoable() -> (Fixture, TempFolder) {
    let fixture = Fixture::with_table(numbered(0..6), "", "").await;
    let folder = TempFolder::new();
    set(&fixture, "write.undoLocation", folder.path("undo")).await;
    (fixture, folder)
}

pub async fn set(session: &Session, option: &str, value: impl std::fmt::Display) {
    session
        .run(&format!("SET cosmos.{option} = '{value}'"))
        .await;
}

/// Returns the documents of `t` as the product shows them, in an order that does not depend on when
/// they were written.
pub async fn stored(fixture: &Fixture) -> Vec<Value> {
    let mut documents = fixture.db.documents("t").await;
    for document in &mut documents {
        let properties = document.as_object_mut().unwrap();
        properties.remove("_azsdkPatchTracking");
    }
    sorted(documents)
}

fn sorted(mut documents: Vec<Value>) -> Vec<Value> {
    documents.sort_by_key(|it| (it["id"].to_string(), it.get("pk").map(Value::to_string)));
    documents
}

/// Returns `documents` after the changes of a preview's rows. Each row must begin with the document
/// as the earlier rows have left it.
pub fn after_preview(documents: &[Value], rows: &Value) -> Vec<Value> {
    let mut documents = documents.to_vec();
    for row in rows.as_array().unwrap() {
        let json = |at: usize| Some(serde_json::from_str::<Value>(row[at].as_str()?).unwrap());
        let (before, after) = (json(3), json(4));
        let action = row[0].as_str().unwrap();
        assert_eq!(before.is_none(), action == "insert", "{row}");
        assert_eq!(after.is_none(), action == "delete", "{row}");
        if let Some(before) = before {
            let at = documents.iter().position(|it| *it == before);
            documents.remove(at.unwrap_or_else(|| panic!("{row} begins with no document")));
        }
        documents.extend(after);
    }
    sorted(documents)
}

pub fn has_sent_a_write(fixture: &Fixture) -> bool {
    !fixture
        .proxy
        .take_log()
        .of_kind(RequestKind::Write)
        .is_empty()
}
