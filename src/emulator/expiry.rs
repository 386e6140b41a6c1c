//! Deletes the documents whose time to live (TTL) is over, before a request can see them.

use std::collections::HashMap;

use azure_core::http::Method;
use serde_json::Value;
use tokio::sync::Mutex;

use super::backend::Backend;
use super::change_log::EXPIRED_HEADER;
use super::message::Request;
use crate::json::documents::push_key;
use crate::json::path::Path;

/// The second in which each container was last searched, by the container's path.
#[derive(Default)]
pub(super) struct Purges(Mutex<HashMap<Vec<String>, i64>>);

impl Purges {
    /// Deletes a container's expired documents. Returns whether there were any.
    pub(super) async fn run(&self, backend: &Backend, container: &[String]) -> bool {
        let (mut searched, now) = (self.0.lock().await, chrono::Utc::now().timestamp());
        // A TTL is at least a second, so nothing more expires within this one.
        if searched.insert(container.to_vec(), now) == Some(now) {
            return false;
        }
        let mut path: Vec<&str> = container.iter().map(String::as_str).collect();
        let definition = backend.send(&Request::new(Method::Get, &path)).await.json();
        let Some(default_ttl) = definition["defaultTtl"].as_i64() else {
            return false;
        };
        let key_paths = definition["partitionKey"]["paths"]
            .as_array()
            .into_iter()
            .flatten();
        let key_paths: Vec<Path> = key_paths
            .filter_map(Value::as_str)
            .map(Path::from_definition)
            .collect();
        path.push("docs");
        let list = Request::new(Method::Get, &path).with_header("x-ms-max-item-count", "-1");
        let (page, mut has_deleted) = (backend.send(&list).await.json(), false);
        for document in page["Documents"].as_array().into_iter().flatten() {
            let ttl = match &document["ttl"] {
                Value::Null => Some(default_ttl),
                own => own.as_i64(),
            };
            let expiry = ttl.filter(|ttl| *ttl > 0).zip(document["_ts"].as_i64());
            if expiry.is_some_and(|(ttl, ts)| ts.saturating_add(ttl) <= now) {
                let (mut key, text) = (Vec::new(), |name: &str| {
                    document[name].as_str().unwrap_or_default()
                });
                push_key(document.to_string().as_bytes(), &key_paths, &mut key);
                let delete = Request::new(Method::Delete, &[&path[..], &[text("id")]].concat())
                    .with_header(
                        "x-ms-documentdb-partitionkey",
                        String::from_utf8_lossy(&key),
                    )
                    .with_header("if-match", text("_etag"))
                    .with_header(EXPIRED_HEADER, "true");
                has_deleted |= backend.send(&delete).await.is_success();
            }
        }
        has_deleted
    }

    /// Has every container searched again, since a TTL setting may have changed.
    pub(super) async fn forget(&self) {
        self.0.lock().await.clear();
    }
}
