//! Serves the change feed, adding what the SDK's emulator lacks: log sequence numbers (LSNs),
//! pages that hold whole transactions, and a start time.

use serde_json::Value;

use super::backend::Backend;
use super::message::{Request, Response};
use super::write_log::LogEntry;

/// Reads one page of the change feed.
pub(super) async fn read_page(backend: &Backend, request: &Request) -> Response {
    let mut response = backend.send(request).await;
    let mut page = response.json();
    let Some(changes) = page.get_mut("Documents").and_then(Value::as_array_mut) else {
        return response;
    };

    // The service never ends a page inside a transaction, so the rest of the last one is added.
    while let Some(last) = changes.last().and_then(|last| log_entry(backend, last))
        && last.in_transaction
        && let Some(etag) = response.headers.get("etag")
    {
        let read_next = request
            .clone()
            .with_header("if-none-match", etag)
            .with_header("x-ms-max-item-count", "1");
        let next = backend.send(&read_next).await;
        let change = next.json()["Documents"][0].clone();
        let Some(etag) = next
            .headers
            .get("etag")
            .filter(|_| log_entry(backend, &change) == Some(last))
        else {
            break;
        };
        response = response.with_header("etag", etag);
        changes.push(change);
    }
    if let Some(Ok(start)) = request
        .header("if-modified-since")
        .map(chrono::DateTime::parse_from_rfc2822)
    {
        changes.retain(|change| document(change)["_ts"].as_i64() >= Some(start.timestamp()));
    }
    for change in changes.iter_mut() {
        match (log_entry(backend, change), change.get("id")) {
            (Some(entry), Some(_)) => change["_lsn"] = entry.lsn.into(),
            (Some(entry), None) => change["metadata"]["lsn"] = entry.lsn.into(),
            (None, _) => {}
        }
    }
    let count = changes.len();
    page["_count"] = count.into();
    Response {
        body: page.to_string().into(),
        ..response
    }
    .with_header("x-ms-item-count", count)
}

/// Returns the entry for the write that made a change.
fn log_entry(backend: &Backend, change: &Value) -> Option<LogEntry> {
    backend.write_log.get(document(change)["_etag"].as_str()?)
}

/// Returns the document of a change. A change is either the document itself, or an envelope that
/// has no `id` and holds the document in `current`.
fn document(change: &Value) -> &Value {
    change
        .get("current")
        .filter(|_| change.get("id").is_none())
        .unwrap_or(change)
}
