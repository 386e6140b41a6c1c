//! Routes each HTTP request to the SDK's emulator, or to the module that adds a feature it lacks.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use azure_core::http::{Method, StatusCode};
use percent_encoding::percent_decode_str;

use super::backend::Backend;
use super::expiry::Purges;
use super::message::{Request, Response};
use super::offers::Offers;
use super::scripts::Scripts;
use super::usage::UsageCache;
use super::{bulk, feed, query, query_page, ranges};

/// The largest body that is read. It is above the service's limit of 2 MB, so that the emulator's
/// own size check rejects an oversized request.
const MAX_BODY_BYTES: usize = 16 * 1024 * 1024;

/// The HTTP handler, and the state of the account.
pub(super) struct Gateway {
    backend: Backend,
    /// The number of physical partitions of each new container.
    partitions: usize,
    offers: Offers,
    scripts: Scripts,
    usage: UsageCache,
    purges: Purges,
    /// The account's name. Resource ids repeat from one emulator to the next, and this does not.
    name: String,
    pub(super) has_all_versions_feed: Arc<AtomicBool>,
}

impl Gateway {
    pub(super) fn new(url: &str, partitions: usize) -> io::Result<Self> {
        Ok(Self {
            backend: Backend::new(url)?,
            partitions,
            offers: Offers::default(),
            scripts: Scripts::default(),
            usage: UsageCache::default(),
            purges: Purges::default(),
            name: format!("emulator-{:08x}", fastrand::u32(..)),
            has_all_versions_feed: Arc::new(AtomicBool::new(true)),
        })
    }

    /// Handles one HTTP request.
    pub(super) async fn serve(
        self: Arc<Self>,
        request: axum::extract::Request,
    ) -> axum::response::Response {
        let response = match read_request(request).await {
            // A separate task lets a write complete even if its client disconnects.
            Ok(request) => tokio::spawn(async move { self.route(request).await })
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

    /// Passes a request to the handler for its method, path and headers.
    async fn route(&self, mut request: Request) -> Response {
        let path = request.path.clone();
        let path: Vec<&str> = path.iter().map(String::as_str).collect();
        let is_query = request
            .header("content-type")
            .is_some_and(|kind| kind.contains("query+json"))
            || request.header_is("x-ms-documentdb-isquery", "true");
        if is_query {
            request = request.with_header("x-ms-documentdb-isquery", "true");
        }
        if let ["dbs", _, "colls", _, "docs", ..] = path[..]
            && self.purges.run(&self.backend, &request.path[..4]).await
        {
            self.usage.clear();
        }
        let response = match (request.method, &path[..]) {
            (Method::Get, []) => {
                let response = self.backend.send(&request).await;
                let mut account = response.json();
                account["id"] = self.name.as_str().into();
                Response {
                    body: account.to_string().into(),
                    ..response
                }
            }
            (Method::Put, ["dbs", _, "colls", _]) => {
                let response = self.backend.send(&request).await;
                self.purges.forget().await;
                response
            }
            (Method::Post, ["_emulator", "split", database, container, range]) => {
                ranges::split(&self.backend, database, container, range).await
            }
            (Method::Post, ["_emulator", "merge", database, container, low, high]) => {
                ranges::merge(&self.backend, database, container, low, high).await
            }
            (_, ["offers", ..]) => self.offers.serve(&request),
            (_, ["dbs", _, "colls", _, "sprocs" | "triggers" | "udfs", ..]) => {
                let container = self
                    .backend
                    .send(&Request::new(Method::Get, &path[..4]))
                    .await;
                if container.is_success() {
                    self.scripts.serve(&request)
                } else {
                    container
                }
            }
            (Method::Delete, ["dbs", _] | ["dbs", _, "colls", _]) => {
                let response = self.backend.send(&request).await;
                if response.is_success() {
                    self.offers.remove_under(&request.path);
                    self.scripts.remove_under(&request.path);
                    self.backend.change_logs.remove_under(&request.path);
                }
                response
            }
            (Method::Post, ["dbs"] | ["dbs", _, "colls"]) if !is_query => {
                self.create(&request).await
            }
            (Method::Get, ["dbs", _, "colls", _])
                if request.header_is("x-ms-documentdb-populatequotainfo", "true") =>
            {
                self.usage.read_container(&self.backend, &request).await
            }
            (Method::Get, ["dbs", _, "colls", _, "docs"]) if request.header("a-im").is_some() => {
                let has_all_versions = self.has_all_versions_feed.load(Ordering::Relaxed);
                feed::read_page(&self.backend, &request, has_all_versions).await
            }
            (Method::Post, ["dbs", database, "colls", container, "docs"])
                if request.header_is("x-ms-cosmos-batch-atomic", "false") =>
            {
                bulk::execute(&self.backend, database, container, &request).await
            }
            (Method::Post, ["dbs", _, "colls", _, "docs"])
                if is_query
                    && request
                        .header("x-ms-cosmos-is-query-plan-request")
                        .is_none() =>
            {
                query_page::serve(&self.backend, &self.usage, &request).await
            }
            _ if is_query => self.backend.send(&query::rewrite(request.clone())).await,
            _ => self.backend.send(&request).await,
        };
        if request.method != Method::Get && !is_query {
            self.usage.clear();
        }
        response
    }

    /// Creates a database or container, and records its offer. A container is then given the
    /// configured number of physical partitions.
    async fn create(&self, request: &Request) -> Response {
        let response = self.backend.send(request).await;
        let name = request.json()["id"].as_str().unwrap_or_default().to_owned();
        if response.is_success() {
            let mut read = Request {
                method: Method::Get,
                body: bytes::Bytes::new(),
                ..request.clone()
            };
            read.path.push(name.clone());
            self.offers
                .record(request, &self.backend.send(&read).await.json());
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

/// Reads an HTTP request into memory. Empty path segments are dropped, as the service drops them.
/// The error is the response to send.
async fn read_request(request: axum::extract::Request) -> Result<Request, Response> {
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
