//! Reports a container's document count and size in the `x-ms-resource-usage` header.

use std::collections::HashMap;
use std::sync::Mutex;

use super::backend::Backend;
use super::message::{Request, Response};
use crate::json::documents::Documents;
use crate::lock::lock;

/// The usage header of each container, by the container's path. It is cached until the next write,
/// because computing it reads every document.
#[derive(Default)]
pub(super) struct UsageCache(Mutex<HashMap<Vec<String>, String>>);

impl UsageCache {
    /// Serves a request to read a container, and adds the usage header to the response.
    pub(super) async fn read_container(&self, backend: &Backend, request: &Request) -> Response {
        let cached = lock(&self.0).get(&request.path).cloned();
        let usage = match cached {
            Some(usage) => usage,
            None => {
                let usage = compute_usage(backend, request).await;
                lock(&self.0).insert(request.path.clone(), usage.clone());
                usage
            }
        };
        backend
            .send(request)
            .await
            .with_header("x-ms-resource-usage", usage)
    }

    pub(super) fn clear(&self) {
        lock(&self.0).clear();
    }
}

/// Lists all documents of the container that `request` names, and returns its usage header.
async fn compute_usage(backend: &Backend, request: &Request) -> String {
    let mut list = Request {
        headers: Default::default(),
        ..request.clone()
    }
    .with_header("x-ms-max-item-count", "-1");
    list.path.push("docs".to_owned());
    let page = Documents::Page(backend.send(&list).await.body);
    let count = page.split().map_or(0, |documents| documents.len());
    let kilobytes = page.size() / 1024;
    format!("documentsCount={count};documentsSize={kilobytes};collectionSize={kilobytes}")
}
