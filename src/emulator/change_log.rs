//! Keeps the creates, replaces and deletes of a container, for the all-versions feed.
//!
//! That feed can only start from now, so a container has a log from its first such request on.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex};

use azure_core::http::Method;
use azure_data_cosmos_driver::models::PartitionKeyDefinition;
use serde_json::{Map, Value, json};

use super::message::Request;
use crate::cosmos::{HashRange, PartitionKey};
use crate::json::path::Path;
use crate::lock::lock;

/// Older changes are forgotten, and a position before them has expired.
const MAX_ENTRIES: usize = 100_000;
/// Marks the delete of a document whose time to live is over.
pub(super) const EXPIRED_HEADER: &str = "x-emulator-expired";

/// A container's log, which is locked during each write to the container.
pub(super) type SharedLog = Arc<tokio::sync::Mutex<ChangeLog>>;

/// The logs, by the paths of their containers.
#[derive(Default)]
pub(super) struct ChangeLogs(Mutex<HashMap<Vec<String>, SharedLog>>);

impl ChangeLogs {
    pub(super) fn get(&self, container: &[String]) -> Option<SharedLog> {
        lock(&self.0).get(container).cloned()
    }

    pub(super) fn start(&self, container: &[String], key: PartitionKeyDefinition) -> SharedLog {
        let log = ChangeLog {
            id: fastrand::u32(..),
            key,
            forgotten: 0,
            entries: VecDeque::new(),
        };
        let mut logs = lock(&self.0);
        Arc::clone(
            logs.entry(container.to_vec())
                .or_insert(Arc::new(log.into())),
        )
    }

    /// Drops the logs of a container, or of a database's containers.
    pub(super) fn remove_under(&self, path: &[String]) {
        lock(&self.0).retain(|container, _| !container.starts_with(path));
    }
}

/// The changes of all the ranges of one container, oldest first.
pub(super) struct ChangeLog {
    /// It tells this log's positions from those of an earlier one.
    id: u32,
    key: PartitionKeyDefinition,
    forgotten: usize,
    entries: VecDeque<(HashRange, Value)>,
}

impl ChangeLog {
    /// Adds an entry if a write has changed a document, which is null where it does not exist.
    pub(super) fn record(&mut self, write: &Request, before: &Value, after: Value, lsn: u64) {
        let levels = write
            .header("x-ms-documentdb-partitionkey")
            .map(serde_json::from_str::<Vec<Value>>);
        let Some(Ok(levels)) = levels.filter(|_| before["_etag"] != after["_etag"]) else {
            return;
        };
        let Ok(key) = PartitionKey::new(levels.clone(), &self.key) else {
            return;
        };
        let mut metadata = json!({ "lsn": lsn, "crts": chrono::Utc::now().timestamp() });
        let entry = if after.is_null() {
            let names = self
                .key
                .paths()
                .iter()
                .map(|path| Path::from_definition(path).0.join("/"));
            metadata["operationType"] = "delete".into();
            metadata["id"] = before["id"].clone();
            metadata["partitionKey"] = names.zip(levels).collect::<Map<_, _>>().into();
            metadata["timeToLiveExpired"] = write.header(EXPIRED_HEADER).is_some().into();
            json!({ "metadata": metadata })
        } else {
            metadata["operationType"] = if before.is_null() {
                "create"
            } else {
                "replace"
            }
            .into();
            json!({ "current": after, "metadata": metadata })
        };
        self.entries.push_back((key.hash_range, entry));
        if self.entries.len() > MAX_ENTRIES {
            self.entries.pop_front();
            self.forgotten += 1;
        }
    }

    /// Returns the changes of some hashes after a position, and the position after them. Returns
    /// `None` if the position is unknown or has expired.
    pub(super) fn read(
        &self,
        etag: &str,
        hash_range: &HashRange,
        max_items: usize,
    ) -> Option<(Vec<Value>, String)> {
        let mut next = match etag.trim_matches('"').split_once(':') {
            _ if etag == "*" => self.entries.len(),
            Some((id, at)) if id == self.id.to_string() => {
                at.parse::<usize>().ok()?.checked_sub(self.forgotten)?
            }
            _ => return None,
        };
        let mut changes: Vec<Value> = Vec::new();
        for (hash, entry) in self.entries.iter().skip(next) {
            if !hash.overlapping_indexes(&[hash_range], |it| it).is_empty() {
                // A page never ends inside a transaction.
                let is_new_write = changes
                    .last()
                    .is_some_and(|it| it["metadata"]["lsn"] != entry["metadata"]["lsn"]);
                if changes.len() >= max_items && is_new_write {
                    break;
                }
                changes.push(entry.clone());
            }
            next += 1;
        }
        let etag = match etag {
            _ if etag != "*" && changes.is_empty() && self.forgotten == 0 => etag.to_owned(),
            _ => format!("\"{}:{}\"", self.id, self.forgotten + next),
        };
        Some((changes, etag))
    }
}

/// Returns a point read for each document that a write names.
pub(super) fn reads_of(write: &Request) -> Vec<Request> {
    let (body, mut ids) = (write.json(), Vec::new());
    let operations = body
        .as_array()
        .map_or(std::slice::from_ref(&body), Vec::as_slice);
    for operation in operations {
        let id = (write.path.get(5).map(String::as_str))
            .or(operation["id"].as_str())
            .or(operation["resourceBody"]["id"].as_str());
        ids.extend(id.filter(|id| !ids.contains(id)));
    }
    let key = write
        .header("x-ms-documentdb-partitionkey")
        .unwrap_or_default();
    let read = |id| {
        let path: Vec<&str> = write.path[..5]
            .iter()
            .map(String::as_str)
            .chain([id])
            .collect();
        Request::new(Method::Get, &path).with_header("x-ms-documentdb-partitionkey", key)
    };
    ids.into_iter().map(read).collect()
}
