//! Encodes the files of these tests, and reads them back.

use serde_json::Value;

use crate::support::*;

/// Encodes text as UTF-16, in the byte order of `to_bytes`.
pub fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

/// Returns the documents that a write gets from a file, a folder or a glob pattern.
pub async fn documents_of(session: &Session, folder: &TempFolder, path: &str) -> Value {
    session
        .run(&format!(
            "COPY (FROM '{path}') TO '{}'",
            folder.path("out/read.json")
        ))
        .await;
    folder.read_documents("out/read.json").into()
}
