//! Requests and replies, as the adapter handles them.

use std::collections::BTreeMap;

use azure_core::http::{Method, StatusCode};
use azure_data_cosmos_driver::SubStatusCode;
use bytes::Bytes;
use serde_json::{Value, json};

#[derive(Debug, Clone)]
pub(super) struct Request {
    pub(super) method: Method,
    /// Decoded.
    pub(super) path: Vec<String>,
    pub(super) headers: BTreeMap<String, String>,
    pub(super) body: Bytes,
}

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

    pub(super) fn with(mut self, name: &str, value: impl Into<String>) -> Self {
        self.headers.insert(name.to_owned(), value.into());
        self
    }

    pub(super) fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(String::as_str)
    }

    pub(super) fn says(&self, name: &str, value: &str) -> bool {
        self.header(name)
            .is_some_and(|given| given.eq_ignore_ascii_case(value))
    }

    pub(super) fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }
}

impl Response {
    pub(super) fn new(status: StatusCode, body: &Value) -> Self {
        let headers = BTreeMap::from([("content-type".to_owned(), "application/json".to_owned())]);
        Self {
            status,
            headers,
            body: body.to_string().into(),
        }
    }

    pub(super) fn error(status: StatusCode, message: impl ToString) -> Self {
        Self::new(
            status,
            &json!({ "code": status.to_string(), "message": message.to_string() }),
        )
    }

    pub(super) fn with(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.insert(name.to_owned(), value.to_string());
        self
    }

    pub(super) fn with_sub_status(self, sub_status: SubStatusCode) -> Self {
        self.with("x-ms-substatus", sub_status.value())
    }

    pub(super) fn number<T: std::str::FromStr>(&self, header: &str) -> Option<T> {
        self.headers.get(header)?.parse().ok()
    }

    pub(super) fn is_success(&self) -> bool {
        self.status.is_success()
    }

    pub(super) fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }
}
