//! A request that the proxy has received.

use axum::body::Bytes;
use axum::http::{HeaderMap, Method};
use serde_json::Value;

use super::reply::Reply;

/// What a request does. A script or a fault applies to one kind.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum RequestKind {
    /// Touches no documents: it is for the account, a database, a container, its ranges, an offer
    /// or a query plan.
    Metadata,
    /// Fetches a page of a query.
    Query,
    /// Reads one document by its id and partition key.
    PointRead,
    /// Fetches a page of the change feed.
    ChangeFeed,
    /// Writes or deletes one document, or sends a batch of operations.
    Write,
}

/// A request from the product. A script may edit it before it calls [`Request::forward`].
#[derive(Debug, Clone)]
pub struct Request {
    pub method: Method,
    /// The URL's path, such as `/dbs/db/colls/t/docs`.
    pub path: String,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub(super) emulator_url: String,
    pub(super) http: reqwest::Client,
}

impl Request {
    /// Returns the value of a header, if the request has it.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    /// Returns the body as JSON, or null if it is not JSON.
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }

    /// Returns the Cosmos SQL of a query, or empty text for any other request.
    pub fn query_text(&self) -> String {
        self.json()["query"].as_str().unwrap_or_default().to_owned()
    }

    /// Returns the id of the range that the request is addressed to, if it names one.
    pub fn range_id(&self) -> Option<&str> {
        self.header("x-ms-documentdb-partitionkeyrangeid")
    }

    /// Returns whether this is a bulk request: a batch whose operations succeed or fail separately.
    pub fn is_bulk(&self) -> bool {
        self.header("x-ms-cosmos-batch-atomic") == Some("false")
    }

    /// Classifies the request by its path, headers and method.
    pub fn kind(&self) -> RequestKind {
        let is_query_plan = self.header("x-ms-cosmos-is-query-plan-request").is_some();
        if !self.path.contains("/docs") || is_query_plan {
            RequestKind::Metadata
        } else if self.header("a-im").is_some() {
            RequestKind::ChangeFeed
        } else if self.header("x-ms-documentdb-isquery").is_some() {
            RequestKind::Query
        } else if self.method == Method::GET {
            RequestKind::PointRead
        } else {
            RequestKind::Write
        }
    }

    /// Sends the request to the emulator, and returns the emulator's reply.
    pub async fn forward(&self) -> Reply {
        let mut headers = self.headers.clone();
        headers.remove("host");
        headers.remove("content-length");
        let url = format!("{}{}", self.emulator_url, self.path);
        let request = self
            .http
            .request(self.method.clone(), url)
            .headers(headers)
            .body(self.body.clone());
        let response = request.send().await.unwrap();
        Reply {
            status_code: response.status().as_u16(),
            headers: response.headers().clone(),
            body: response.bytes().await.unwrap(),
        }
    }

    /// Has the emulator split the range that the request is addressed to, if it names one.
    pub async fn split_target_range(&self) {
        let Some(range) = self.range_id() else {
            return;
        };
        // The path is `/dbs/{database}/colls/{container}/docs`.
        let segments: Vec<&str> = self.path.split('/').collect();
        let (database, container) = (segments[2], segments[4]);
        let url = format!(
            "{}/_emulator/split/{database}/{container}/{range}",
            self.emulator_url
        );
        self.http.post(url).send().await.unwrap();
    }
}
