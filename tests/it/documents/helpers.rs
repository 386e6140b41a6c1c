//! The documents that these tests copy.

use serde_json::{Value, json};

use crate::support::*;

/// Returns three documents whose properties vary in type. The third has properties and types that a
/// sample of the first two misses.
pub fn mixed_documents() -> Vec<Value> {
    with_ids(json!([
        { "v": 1, "n": 1, "o": { "a": 1 }, "lines": [{ "sku": "a" }], "none": null, "empty": {} },
        { "v": "1", "n": 2, "o": { "b": "x" }, "lines": [] },
        {
            "v": [true],
            "n": 2.5,
            "o": { "a": 2.5, "late": [{}] },
            "lines": [{ "sku": "b", "gift": true }, {}],
            "late": "here",
        },
    ]))
}

/// Returns [`mixed_documents`] with an edit applied to each.
pub fn mixed_documents_after(edit: impl Fn(&mut serde_json::Map<String, Value>)) -> Vec<Value> {
    let mut documents = mixed_documents();
    for document in &mut documents {
        edit(document.as_object_mut().unwrap());
    }
    documents
}
