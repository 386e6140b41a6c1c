//! Reports a container's document count and size in the `x-ms-resource-usage` header.

use std::collections::HashMap;
use std::sync::Mutex;

use azure_core::http::Method;

use super::backend::Backend;
use super::message::{Request, Response};
use crate::json::documents::Documents;
use crate::lock::lock;

/// The number of documents in a container, and their total size.
#[derive(Clone, Copy)]
pub(super) struct ContainerSize {
    pub(super) documents: usize,
    pub(super) bytes: usize,
}

/// The size of each container, by the container's path. It is cached until the next write, because
/// computing it reads every document.
#[derive(Default)]
pub(super) struct UsageCache(Mutex<HashMap<Vec<String>, ContainerSize>>);

impl UsageCache {
    /// Serves a request to read a container, and adds the usage header to the response.
    pub(super) async fn read_container(&self, backend: &Backend, request: &Request) -> Response {
        let ContainerSize { documents, bytes } = self.size(backend, &request.path).await;
        let kilobytes = bytes / 1024;
        let usage = format!(
            "documentsCount={documents};documentsSize={kilobytes};collectionSize={kilobytes}"
        );
        backend
            .send(request)
            .await
            .with_header("x-ms-resource-usage", usage)
    }

    /// Returns the size of the container at `path`.
    pub(super) async fn size(&self, backend: &Backend, path: &[String]) -> ContainerSize {
        if let Some(size) = lock(&self.0).get(path) {
            return *size;
        }
        let names: Vec<&str> = path.iter().map(String::as_str).chain(["docs"]).collect();
        let list = Request::new(Method::Get, &names).with_header("x-ms-max-item-count", "-1");
        let page = Documents::Page(backend.send(&list).await.body);
        let size = ContainerSize {
            documents: page.split().map_or(0, |documents| documents.len()),
            bytes: page.size(),
        };
        lock(&self.0).insert(path.to_vec(), size);
        size
    }

    pub(super) fn clear(&self) {
        lock(&self.0).clear();
    }
}
