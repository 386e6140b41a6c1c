//! Serves the change feed, adding what the SDK's emulator lacks: log sequence numbers (LSNs),
//! pages that hold whole transactions, a start time, deletes, and a charge for each change.

use azure_core::http::{Method, StatusCode};
use azure_data_cosmos_driver::models::{EffectivePartitionKey, PartitionKeyDefinition};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE;
use serde::Deserialize;
use serde_json::{Value, json};

use super::backend::Backend;
use super::message::{Request, Response};
use super::ranges;
use super::write_log::LogEntry;
use crate::cosmos::HashRange;

/// Reads one page of the change feed.
pub(super) async fn read_page(
    backend: &Backend,
    request: &Request,
    has_all_versions: bool,
) -> Response {
    if !request.header_is("a-im", "Full-Fidelity Feed") {
        // The SDK emulator's position holds a document's id, which a header may not be able to.
        let position = request
            .header("if-none-match")
            .and_then(|it| URL_SAFE.decode(it).ok());
        let mut request = request.clone();
        if let Some(position) = position {
            request = request.with_header("if-none-match", String::from_utf8_lossy(&position));
        }
        let mut response = read_latest_versions(backend, &request).await;
        if let Some(etag) = response.headers.get_mut("etag") {
            *etag = URL_SAFE.encode(&etag);
        }
        response
    } else if has_all_versions {
        read_all_versions(backend, request)
            .await
            .unwrap_or_else(|response| response)
    } else {
        let reason = "the all-versions feed needs continuous backup, and is off for this account";
        Response::error(StatusCode::BadRequest, reason)
    }
}

/// Gives a response these changes. Microsoft prices each like a point read: 1 RU for each KB.
fn with_changes(response: Response, mut page: Value, changes: Vec<Value>) -> Response {
    let kilobytes = changes
        .iter()
        .map(|it| document(it).to_string().len().div_ceil(1024));
    let (count, charge) = (changes.len(), kilobytes.sum::<usize>().max(1));
    (page["Documents"], page["_count"]) = (changes.into(), count.into());
    Response {
        status: StatusCode::Ok,
        body: page.to_string().into(),
        ..response
    }
    .with_header("x-ms-item-count", count)
    .with_header("x-ms-request-charge", charge)
}

/// Serves the all-versions feed from the container's log. The error is the response to send.
async fn read_all_versions(backend: &Backend, request: &Request) -> Result<Response, Response> {
    let (container, etag) = (&request.path[..4], request.header("if-none-match"));
    // The SDK's emulator checks the request, and gives the headers of a reply without changes.
    let from_now = etag.map(|_| request.clone().with_header("if-none-match", "*"));
    let response = backend.send(from_now.as_ref().unwrap_or(request)).await;
    if response.status != StatusCode::NotModified {
        return Err(response);
    }
    let path: Vec<&str> = container.iter().map(String::as_str).collect();
    let definition = backend.send(&Request::new(Method::Get, &path)).await;
    let key = PartitionKeyDefinition::deserialize(&definition.json()["partitionKey"])
        .map_err(|_| definition)?;
    let ranges = ranges::list(backend, path[1], path[3]).await?;
    let range_id = request.header("x-ms-documentdb-partitionkeyrangeid");
    let range = ranges
        .into_iter()
        .find(|range| Some(range.id.as_str()) == range_id);
    let bound = |name| EffectivePartitionKey::try_from(request.header(name)?).ok();
    let asked = HashRange::new(
        bound("x-ms-start-epk").unwrap_or(EffectivePartitionKey::MIN),
        bound("x-ms-end-epk").unwrap_or(EffectivePartitionKey::MAX),
    );
    let in_range = range
        .and_then(|it| HashRange::new(it.min_inclusive, it.max_exclusive).intersection(&asked));
    let max_items = request
        .header("x-ms-max-item-count")
        .and_then(|it| it.parse().ok());
    let log = backend.change_logs.start(container, key);
    let (changes, etag) = (log.lock().await)
        .read(
            etag.unwrap_or_default(),
            &in_range.unwrap_or(asked),
            max_items.unwrap_or(usize::MAX),
        )
        .ok_or_else(|| {
            Response::error(
                StatusCode::BadRequest,
                "the position is outside the retention period",
            )
        })?;
    let response = response.with_header("etag", etag);
    Ok(if changes.is_empty() {
        response
    } else {
        with_changes(
            response.with_header("content-type", "application/json"),
            json!({ "_rid": "" }),
            changes,
        )
    })
}

async fn read_latest_versions(backend: &Backend, request: &Request) -> Response {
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
    let changes = std::mem::take(changes);
    with_changes(response, page, changes)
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
