//! A reply that the proxy sends to the product.

use axum::body::Bytes;
use axum::http::{HeaderMap, HeaderName};
use serde_json::{Value, json};

use crate::support::status::Status;

/// An HTTP response that comes from the emulator, or that a script has made.
#[derive(Debug, Clone)]
pub struct Reply {
    /// The HTTP status code. The sub-status is one of the headers.
    pub status_code: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Reply {
    /// Returns a reply with a JSON body.
    pub fn new(status: Status, body: Value) -> Self {
        let reply = Self {
            status_code: status.code,
            headers: HeaderMap::new(),
            body: body.to_string().into(),
        };
        match status.sub_status {
            0 => reply,
            sub_status => reply.with_header("x-ms-substatus", sub_status),
        }
    }

    /// Returns an error in the service's format.
    pub fn error(status: Status, message: &str) -> Self {
        Self::new(status, json!({ "code": "Error", "message": message }))
    }

    /// Returns a page of a query or of the change feed, from a JSON array. It has no continuation.
    pub fn page(documents: Value) -> Self {
        let count = documents.as_array().unwrap().len();
        let body = json!({ "_rid": "", "Documents": documents, "_count": count });
        Self::new(Status::OK, body).with_header("x-ms-item-count", count)
    }

    /// Returns the change feed's reply when it has no changes after the position `etag`.
    pub fn not_modified(etag: &str) -> Self {
        Self::new(Status::NOT_MODIFIED, Value::Null)
            .with_header("etag", etag)
            .with_raw_body("")
    }

    /// Returns [`Status::THROTTLED`], and asks the client to wait for 5 ms.
    pub fn throttled() -> Self {
        Self::error(Status::THROTTLED, "Request rate is large")
            .with_header("x-ms-retry-after-ms", 5)
    }

    /// Sets a header. Its name must be in lower case.
    pub fn with_header(mut self, name: &'static str, value: impl ToString) -> Self {
        self.headers.insert(
            HeaderName::from_static(name),
            value.to_string().parse().unwrap(),
        );
        self
    }

    /// Replaces the body with JSON.
    pub fn with_body(self, body: &Value) -> Self {
        self.with_raw_body(body.to_string())
    }

    /// Replaces the body with bytes that need not be valid JSON.
    pub fn with_raw_body(mut self, body: impl Into<Bytes>) -> Self {
        self.body = body.into();
        self
    }

    /// Returns the body as JSON, or null if it is not JSON.
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }
}
