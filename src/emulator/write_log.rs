//! Records the log sequence number (LSN) of each write, which the SDK's emulator leaves out of its
//! change feed.

use std::collections::HashMap;
use std::sync::Mutex;

use super::message::{Request, Response};
use crate::lock::lock;

/// The write that produced one version of a document.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct LogEntry {
    pub(super) lsn: u64,
    /// Whether the write was part of a transactional batch, whose documents share one LSN.
    pub(super) in_transaction: bool,
}

/// The entry for each version of a document, by its etag.
#[derive(Default)]
pub(super) struct WriteLog(Mutex<HashMap<String, LogEntry>>);

impl WriteLog {
    /// Records the etags in a response, if it is that of a successful write of documents.
    pub(super) fn record(&self, request: &Request, response: &Response) {
        let Some(lsn) = response
            .parse_header("lsn")
            .filter(|_| request.is_write() && response.is_success())
        else {
            return;
        };
        let in_transaction = request.header_is("x-ms-cosmos-is-batch-request", "true");
        let entry = LogEntry {
            lsn,
            in_transaction,
        };
        if in_transaction {
            let results = response.json();
            let etags = results
                .as_array()
                .into_iter()
                .flatten()
                .filter_map(|result| result["eTag"].as_str());
            lock(&self.0).extend(etags.map(|etag| (etag.to_owned(), entry)));
        } else if let Some(etag) = response.headers.get("etag") {
            lock(&self.0).insert(etag.clone(), entry);
        }
    }

    /// Returns the entry for the document version with this etag.
    pub(super) fn get(&self, etag: &str) -> Option<LogEntry> {
        lock(&self.0).get(etag).copied()
    }
}
