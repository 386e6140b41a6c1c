//! Sends requests to the SDK's in-memory emulator, which stores the data.

use std::io;
use std::sync::Arc;

use azure_core::http::StatusCode;
use azure_data_cosmos_driver::in_memory_emulator::{
    EmulatorStore, InMemoryEmulatorHttpClient, VirtualAccountConfig, VirtualRegion,
};
use serde_json::Value;
use url::Url;

use super::change_log::{ChangeLogs, reads_of};
use super::message::{Request, Response};
use super::write_log::WriteLog;

/// The SDK's emulator, and logs of the writes that it has applied.
pub(super) struct Backend {
    url: Url,
    client: InMemoryEmulatorHttpClient,
    pub(super) write_log: WriteLog,
    pub(super) change_logs: ChangeLogs,
}

impl Backend {
    /// Creates an empty account with one region, whose endpoint is `url`.
    pub(super) fn new(url: &str) -> io::Result<Self> {
        let url = Url::parse(url).map_err(io::Error::other)?;
        let account = VirtualAccountConfig::new(vec![VirtualRegion::new("East US", url.clone())])
            .map_err(io::Error::other)?;
        let client = InMemoryEmulatorHttpClient::try_new(account).map_err(io::Error::other)?;
        Ok(Self {
            url,
            client,
            write_log: WriteLog::default(),
            change_logs: ChangeLogs::default(),
        })
    }

    /// Returns the emulator's store, which can split and merge physical partitions.
    pub(super) fn store(&self) -> Arc<EmulatorStore> {
        self.client.store()
    }

    /// Sends a request to the SDK's emulator as it is, and records any write in the logs.
    pub(super) async fn send(&self, request: &Request) -> Response {
        let log = request
            .is_write()
            .then(|| self.change_logs.get(&request.path[..4]));
        let Some(log) = log.flatten() else {
            return self.execute(request).await;
        };
        let (mut log, reads) = (log.lock().await, reads_of(request));
        let before = self.documents(&reads).await;
        let response = self.execute(request).await;
        let lsn = response.parse_header("lsn").unwrap_or_default();
        for (before, after) in before.iter().zip(self.documents(&reads).await) {
            log.record(request, before, after, lsn);
        }
        response
    }

    /// Returns the document that each point read finds, or null.
    async fn documents(&self, reads: &[Request]) -> Vec<Value> {
        let mut documents = Vec::new();
        for read in reads {
            let response = Some(self.execute(read).await).filter(Response::is_success);
            documents.push(response.map_or(Value::Null, |response| response.json()));
        }
        documents
    }

    async fn execute(&self, request: &Request) -> Response {
        let mut url = self.url.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.clear().extend(&request.path);
        }
        let mut outgoing = azure_core::http::Request::new(url, request.method);
        for (name, value) in &request.headers {
            outgoing.insert_header(name.clone(), value.clone());
        }
        outgoing.set_body(request.body.clone());
        let (status, headers, body) = match self.client.execute_request(&outgoing).await {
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
        self.write_log.record(request, &response);
        response
    }
}
