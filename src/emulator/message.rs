//! The in-memory HTTP requests and responses that the emulator's modules exchange.

use std::collections::BTreeMap;

use azure_core::http::{Method, StatusCode};
use azure_data_cosmos_driver::SubStatusCode;
use bytes::Bytes;
use serde_json::{Value, json};

/// An HTTP request with its whole body. Header names are in lower case.
#[derive(Debug, Clone)]
pub(super) struct Request {
    pub(super) method: Method,
    /// The segments of the path, percent-decoded.
    pub(super) path: Vec<String>,
    pub(super) headers: BTreeMap<String, String>,
    pub(super) body: Bytes,
}

/// An HTTP response with its whole body.
#[derive(Debug)]
pub(super) struct Response {
    pub(super) status: StatusCode,
    pub(super) headers: BTreeMap<String, String>,
    pub(super) body: Bytes,
}

impl Request {
    pub(super) fn new(method: Method, path: &[&str]) -> Self {
        let path = path.iter().map(|name| (*name).to_owned()).collect();
        Self {
            method,
            path,
            headers: BTreeMap::new(),
            body: Bytes::new(),
        }
    }

    pub(super) fn with_header(mut self, name: &str, value: impl Into<String>) -> Self {
        self.headers.insert(name.to_owned(), value.into());
        self
    }

    pub(super) fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(String::as_str)
    }

    /// Returns whether a header has this value, ignoring ASCII case.
    pub(super) fn header_is(&self, name: &str, value: &str) -> bool {
        self.header(name)
            .is_some_and(|given| given.eq_ignore_ascii_case(value))
    }

    /// Whether it writes documents, whose paths are longer than `dbs/{database}/colls/{container}`.
    pub(super) fn is_write(&self) -> bool {
        self.method != Method::Get
            && self.path.len() > 4
            && !self.header_is("x-ms-documentdb-isquery", "true")
    }

    /// Parses the body. Returns null if it is not JSON.
    pub(super) fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }
}

impl Response {
    /// Creates a response with a JSON body.
    pub(super) fn new(status: StatusCode, body: &Value) -> Self {
        let headers = BTreeMap::from([("content-type".to_owned(), "application/json".to_owned())]);
        Self {
            status,
            headers,
            body: body.to_string().into(),
        }
    }

    /// Creates an error response with the service's `code` and `message` properties.
    pub(super) fn error(status: StatusCode, message: impl ToString) -> Self {
        Self::new(
            status,
            &json!({ "code": status.to_string(), "message": message.to_string() }),
        )
    }

    pub(super) fn with_header(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.insert(name.to_owned(), value.to_string());
        self
    }

    pub(super) fn with_sub_status(self, sub_status: SubStatusCode) -> Self {
        self.with_header("x-ms-substatus", sub_status.value())
    }

    /// Parses a header's value. Returns `None` if it is missing or invalid.
    pub(super) fn parse_header<T: std::str::FromStr>(&self, header: &str) -> Option<T> {
        self.headers.get(header)?.parse().ok()
    }

    pub(super) fn is_success(&self) -> bool {
        self.status.is_success()
    }

    /// Parses the body. Returns null if it is not JSON.
    pub(super) fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }
}
