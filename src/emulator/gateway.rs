//! Serves the SDK's emulator over HTTP, and sends what it lacks to the modules that fill the gaps.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex};

use azure_core::http::{Method, StatusCode};
use azure_data_cosmos_driver::in_memory_emulator::{
    InMemoryEmulatorHttpClient, VirtualAccountConfig, VirtualRegion,
};
use percent_encoding::percent_decode_str;
use url::Url;

use super::feed::Log;
use super::message::{Request, Response};
use super::offers::Offers;
use super::query;
use crate::json::documents::Documents;
use crate::lock::lock;

/// Above the service's 2 MB, so that the emulator's own check answers.
const MAX_BODY_BYTES: usize = 16 * 1024 * 1024;

pub(super) struct Gateway {
    url: Url,
    pub(super) inner: InMemoryEmulatorHttpClient,
    pub(super) partitions: usize,
    pub(super) log: Log,
    pub(super) offers: Offers,
    /// Each container's usage header, until the next write.
    usage: Mutex<HashMap<Vec<String>, String>>,
}

impl Gateway {
    pub(super) fn new(url: &str, partitions: usize) -> io::Result<Self> {
        let url = Url::parse(url).map_err(io::Error::other)?;
        let account = VirtualAccountConfig::new(vec![VirtualRegion::new("East US", url.clone())])
            .map_err(io::Error::other)?;
        let inner = InMemoryEmulatorHttpClient::try_new(account).map_err(io::Error::other)?;
        Ok(Self {
            url,
            inner,
            partitions,
            log: Log::default(),
            offers: Offers::default(),
            usage: Mutex::default(),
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
                self.split(database, container, range).await
            }
            (Method::Post, ["_emulator", "merge", database, container, low, high]) => {
                self.merge(database, container, low, high).await
            }
            (_, ["offers", ..]) => self.offers.answer(&request),
            (Method::Post, ["dbs"] | ["dbs", _, "colls"]) if !is_query => {
                self.create(&request).await
            }
            (Method::Get, ["dbs", _, "colls", _])
                if request.says("x-ms-documentdb-populatequotainfo", "true") =>
            {
                self.with_usage(&request).await
            }
            (Method::Get, ["dbs", _, "colls", _, "docs"]) if request.header("a-im").is_some() => {
                self.changes(request.clone()).await
            }
            (Method::Post, ["dbs", database, "colls", container, "docs"])
                if request.says("x-ms-cosmos-batch-atomic", "false") =>
            {
                self.bulk(database, container, &request).await
            }
            _ => self.pass_on(&request).await,
        };
        if request.method != Method::Get && !is_query {
            lock(&self.usage).clear();
        }
        response
    }

    pub(super) async fn pass_on(&self, request: &Request) -> Response {
        let mut url = self.url.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.clear().extend(&request.path);
        }
        let mut inner = azure_core::http::Request::new(url, request.method);
        request
            .headers
            .iter()
            .for_each(|(name, value)| inner.insert_header(name.clone(), value.clone()));
        inner.set_body(request.body.clone());
        let (status, headers, body) = match self.inner.execute_request(&inner).await {
            Ok(response) => response.deconstruct(),
            Err(error) => return Response::error(StatusCode::InternalServerError, error),
        };
        let headers = headers
            .iter()
            .map(|(name, value)| (name.as_str().to_owned(), value.as_str().to_owned()))
            .collect();
        let response = match body.collect().await {
            Ok(body) => Response {
                status,
                headers,
                body,
            },
            Err(error) => Response::error(StatusCode::InternalServerError, error),
        };
        self.log.record(request, &response);
        response
    }

    async fn create(&self, request: &Request) -> Response {
        let response = self.pass_on(request).await;
        let name = request.json()["id"].as_str().unwrap_or_default().to_owned();
        if response.is_success() {
            let mut read = Request {
                method: Method::Get,
                body: bytes::Bytes::new(),
                ..request.clone()
            };
            read.path.push(name.clone());
            self.offers
                .record(request, &self.pass_on(&read).await.json());
            if let Some(database) = request.path.get(1) {
                return self
                    .reshape(database, &name)
                    .await
                    .err()
                    .unwrap_or(response);
            }
        }
        response
    }

    async fn with_usage(&self, request: &Request) -> Response {
        let known = lock(&self.usage).get(&request.path).cloned();
        let usage = match known {
            Some(usage) => usage,
            None => {
                let mut list = Request {
                    headers: Default::default(),
                    ..request.clone()
                }
                .with("x-ms-max-item-count", "-1");
                list.path.push("docs".to_owned());
                let page = Documents::Page(self.pass_on(&list).await.body);
                let (count, kilobytes) = (
                    page.split().map_or(0, |documents| documents.len()),
                    page.size() / 1024,
                );
                let usage = format!(
                    "documentsCount={count};documentsSize={kilobytes};collectionSize={kilobytes}"
                );
                lock(&self.usage).insert(request.path.clone(), usage.clone());
                usage
            }
        };
        self.pass_on(request)
            .await
            .with("x-ms-resource-usage", usage)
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
