//! Serves the SDK's emulator over HTTP, and sends what it lacks to the modules that fill the gaps.

use std::io;
use std::sync::Arc;

use azure_core::http::{Method, StatusCode};
use percent_encoding::percent_decode_str;

use super::backend::Backend;
use super::message::{Request, Response};
use super::offers::Offers;
use super::usage::UsageCache;
use super::{bulk, feed, query, ranges};

/// Above the service's 2 MB, so that the emulator's own check answers.
const MAX_BODY_BYTES: usize = 16 * 1024 * 1024;

pub(super) struct Gateway {
    backend: Backend,
    /// The number of physical partitions of each new container.
    partitions: usize,
    offers: Offers,
    usage: UsageCache,
}

impl Gateway {
    pub(super) fn new(url: &str, partitions: usize) -> io::Result<Self> {
        Ok(Self {
            backend: Backend::new(url)?,
            partitions,
            offers: Offers::default(),
            usage: UsageCache::default(),
        })
    }

    pub(super) async fn serve(
        self: Arc<Self>,
        request: axum::extract::Request,
    ) -> axum::response::Response {
        let response = match read(request).await {
            // On a task of its own, a write completes even if its client goes away.
            Ok(request) => tokio::spawn(async move { self.answer(request).await })
                .await
                .unwrap_or_else(|error| Response::error(StatusCode::InternalServerError, error)),
            Err(response) => response,
        };
        let headers = response
            .headers
            .iter()
            .filter(|(name, _)| *name != "content-length");
        let head = headers.fold(
            axum::response::Response::builder(),
            |head, (name, value)| head.header(name, value),
        );
        head.status(u16::from(response.status))
            .body(response.body.into())
            .unwrap_or_default()
    }

    async fn answer(&self, mut request: Request) -> Response {
        let path = request.path.clone();
        let path: Vec<&str> = path.iter().map(String::as_str).collect();
        let is_query = request
            .header("content-type")
            .is_some_and(|kind| kind.contains("query+json"))
            || request.says("x-ms-documentdb-isquery", "true");
        if is_query {
            request = query::respelled(request).with("x-ms-documentdb-isquery", "true");
        }
        let response = match (request.method, &path[..]) {
            (Method::Post, ["_emulator", "split", database, container, range]) => {
                ranges::split(&self.backend, database, container, range).await
            }
            (Method::Post, ["_emulator", "merge", database, container, low, high]) => {
                ranges::merge(&self.backend, database, container, low, high).await
            }
            (_, ["offers", ..]) => self.offers.answer(&request),
            (Method::Post, ["dbs"] | ["dbs", _, "colls"]) if !is_query => {
                self.create(&request).await
            }
            (Method::Get, ["dbs", _, "colls", _])
                if request.says("x-ms-documentdb-populatequotainfo", "true") =>
            {
                self.usage.read_container(&self.backend, &request).await
            }
            (Method::Get, ["dbs", _, "colls", _, "docs"]) if request.header("a-im").is_some() => {
                feed::read_page(&self.backend, &request).await
            }
            (Method::Post, ["dbs", database, "colls", container, "docs"])
                if request.says("x-ms-cosmos-batch-atomic", "false") =>
            {
                bulk::execute(&self.backend, database, container, &request).await
            }
            _ => self.backend.pass_on(&request).await,
        };
        if request.method != Method::Get && !is_query {
            self.usage.clear();
        }
        response
    }

    async fn create(&self, request: &Request) -> Response {
        let response = self.backend.pass_on(request).await;
        let name = request.json()["id"].as_str().unwrap_or_default().to_owned();
        if response.is_success() {
            let mut read = Request {
                method: Method::Get,
                body: bytes::Bytes::new(),
                ..request.clone()
            };
            read.path.push(name.clone());
            self.offers
                .record(request, &self.backend.pass_on(&read).await.json());
            if let Some(database) = request.path.get(1) {
                return ranges::set_count(&self.backend, database, &name, self.partitions)
                    .await
                    .err()
                    .unwrap_or(response);
            }
        }
        response
    }
}

/// Empty path segments are dropped, as the service drops them.
async fn read(request: axum::extract::Request) -> Result<Request, Response> {
    let (head, body) = request.into_parts();
    let names = head.uri.path().split('/').filter(|name| !name.is_empty());
    let text =
        |value: &axum::http::HeaderValue| String::from_utf8_lossy(value.as_bytes()).into_owned();
    Ok(Request {
        method: head
            .method
            .as_str()
            .parse()
            .map_err(|error| Response::error(StatusCode::MethodNotAllowed, error))?,
        path: names
            .map(|name| percent_decode_str(name).decode_utf8_lossy().into_owned())
            .collect(),
        headers: head
            .headers
            .iter()
            .map(|(name, value)| (name.to_string(), text(value)))
            .collect(),
        body: axum::body::to_bytes(body, MAX_BODY_BYTES)
            .await
            .map_err(|error| Response::error(StatusCode::PayloadTooLarge, error))?,
    })
}
