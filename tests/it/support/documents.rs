//! Builds and sorts test documents.

use std::ops::Range;

use serde_json::{Value, json};

/// The SQL columns of the documents that [`numbered`] returns.
pub const NUMBERED_COLUMNS: &str = "id VARCHAR, pk VARCHAR, n BIGINT, g VARCHAR";

/// Returns a document for each number, spread over 40 partition keys and 3 groups.
///
/// The document for 47 is `{"id": "47", "pk": "k7", "n": 47, "g": "g2"}`.
pub fn numbered(numbers: Range<usize>) -> Vec<Value> {
    numbers
        .map(|n| {
            json!({
                "id": n.to_string(),
                "pk": format!("k{}", n % 40),
                "n": n,
                "g": format!("g{}", n % 3),
            })
        })
        .collect()
}

/// Turns a JSON array of objects into documents with the ids "1", "2", ... and the partition keys
/// "k1", "k2", ... An object that has its own `id` or `pk` keeps it.
pub fn with_ids(bodies: Value) -> Vec<Value> {
    let mut documents = Vec::new();
    for (number, body) in (1..).zip(bodies.as_array().unwrap()) {
        let mut document = json!({ "id": format!("{number}"), "pk": format!("k{number}") });
        let properties = body.as_object().unwrap().clone();
        document.as_object_mut().unwrap().extend(properties);
        documents.push(document);
    }
    documents
}

/// Sorts documents by id, shorter ids first, so that "9" comes before "10".
pub fn sort_by_id(documents: &mut [Value]) {
    documents.sort_by_key(|document| document["id"].as_str().map(|id| (id.len(), id.to_owned())));
}
