//! What the emulator's change feed lacks: sequence numbers, whole transactions and a start time.

use std::collections::HashMap;
use std::sync::Mutex;

use azure_core::http::Method;
use serde_json::Value;

use super::gateway::Gateway;
use super::message::{Request, Response};
use crate::lock::lock;

/// For each version of a document, by its etag: its sequence number, and whether others share it.
#[derive(Default)]
pub(super) struct Log(Mutex<HashMap<String, (u64, bool)>>);

impl Log {
    pub(super) fn record(&self, request: &Request, response: &Response) {
        let is_write = request.method != Method::Get
            && request.path.len() > 4
            && !request.says("x-ms-documentdb-isquery", "true");
        let Some(lsn) = response
            .number("lsn")
            .filter(|_| is_write && response.is_success())
        else {
            return;
        };
        if request.says("x-ms-cosmos-is-batch-request", "true") {
            let entries = response.json();
            let etags = entries
                .as_array()
                .into_iter()
                .flatten()
                .filter_map(|entry| entry["eTag"].as_str());
            lock(&self.0).extend(etags.map(|etag| (etag.to_owned(), (lsn, true))));
        } else if let Some(etag) = response.headers.get("etag") {
            lock(&self.0).insert(etag.clone(), (lsn, false));
        }
    }

    fn find(&self, change: &Value) -> Option<(u64, bool)> {
        lock(&self.0)
            .get(document(change)["_etag"].as_str()?)
            .copied()
    }
}

fn document(change: &Value) -> &Value {
    change
        .get("current")
        .filter(|_| change.get("id").is_none())
        .unwrap_or(change)
}

impl Gateway {
    pub(super) async fn changes(&self, request: Request) -> Response {
        let mut response = self.pass_on(&request).await;
        let mut page = response.json();
        let Some(changes) = page.get_mut("Documents").and_then(Value::as_array_mut) else {
            return response;
        };

        while let Some((lsn, true)) = changes.last().and_then(|last| self.log.find(last))
            && let Some(etag) = response.headers.get("etag")
        {
            let next = self
                .pass_on(
                    &request
                        .clone()
                        .with("if-none-match", etag)
                        .with("x-ms-max-item-count", "1"),
                )
                .await;
            let change = next.json()["Documents"][0].clone();
            let Some(etag) = next
                .headers
                .get("etag")
                .filter(|_| self.log.find(&change) == Some((lsn, true)))
            else {
                break;
            };
            response = response.with("etag", etag);
            changes.push(change);
        }
        if let Some(Ok(start)) = request
            .header("if-modified-since")
            .map(chrono::DateTime::parse_from_rfc2822)
        {
            changes.retain(|change| document(change)["_ts"].as_i64() >= Some(start.timestamp()));
        }
        for change in changes.iter_mut() {
            match (self.log.find(change), change.get("id")) {
                (Some((lsn, _)), Some(_)) => change["_lsn"] = lsn.into(),
                (Some((lsn, _)), None) => change["metadata"]["lsn"] = lsn.into(),
                (None, _) => {}
            }
        }
        let count = changes.len();
        page["_count"] = count.into();
        Response {
            body: page.to_string().into(),
            ..response
        }
        .with("x-ms-item-count", count)
    }
}
