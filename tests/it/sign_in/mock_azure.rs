//! A mock of Entra ID and the management API, and sessions that use it.

use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use datafusion_cosmosdb::CosmosOptions;
use datafusion_cosmosdb::azure_core::http::headers::{AUTHORIZATION, Headers};
use datafusion_cosmosdb::azure_core::http::{self, AsyncRawResponse, HttpClient};
use datafusion_cosmosdb::azure_core::time::OffsetDateTime;
use datafusion_cosmosdb::azure_core::{self, Bytes};
use serde_json::{Value, json};

use crate::support::*;

/// An HTTP transport that imitates the token endpoints and the management API. It opens no socket.
#[derive(Debug, Default)]
pub struct MockAzure {
    /// A line for each request: its method, URL, body and `authorization` header.
    requests: Mutex<Vec<String>>,
    /// The management API's remaining answers, with the next one last.
    answers: Mutex<Vec<(Status, Value)>>,
}

impl MockAzure {
    /// Returns the requests since the last call, one to a line.
    pub fn take_requests(&self) -> String {
        std::mem::take(&mut *self.requests.lock().unwrap()).join("\n")
    }

    /// Sets the management API's next answers, in the order in which it gives them.
    pub fn will_answer(&self, answers: &[(Status, Value)]) {
        *self.answers.lock().unwrap() = answers.iter().rev().cloned().collect();
    }
}

#[async_trait]
impl HttpClient for MockAzure {
    async fn execute_request(
        &self,
        request: &http::Request,
    ) -> azure_core::Result<AsyncRawResponse> {
        let body = String::from_utf8(Bytes::from(request.body()).to_vec()).unwrap();
        let bearer = request
            .headers()
            .get_optional_str(&AUTHORIZATION)
            .unwrap_or_default();
        self.requests.lock().unwrap().push(format!(
            "{} {} {body} {bearer}",
            request.method(),
            request.url()
        ));
        let mut headers = Headers::new();
        let (status, answer) = if request.url().path().ends_with("/token") {
            let token = if body.contains("management") {
                "for-management"
            } else {
                "for-data"
            };
            let expiry = (OffsetDateTime::now_utc().unix_timestamp() + 3600).to_string();
            (
                Status::OK,
                json!({
                    "access_token": token,
                    "token_type": "Bearer",
                    "expires_in": 3600,
                    "ext_expires_in": 3600,
                    "expires_on": expiry,
                    "resource": "x",
                }),
            )
        } else {
            headers.insert("retry-after", "0");
            self.answers.lock().unwrap().pop().unwrap()
        };
        if status == Status::ACCEPTED {
            headers.insert(
                "azure-asyncoperation",
                request.url().join("/operations/1").unwrap().to_string(),
            );
            headers.insert(
                "location",
                request.url().join("/results/1").unwrap().to_string(),
            );
        }
        Ok(AsyncRawResponse::from_bytes(
            status.code.into(),
            headers,
            answer.to_string(),
        ))
    }
}

/// The options that sign in as a service principal.
pub const SERVICE_PRINCIPAL: [(&str, &str); 4] = [
    ("auth.type", "ServicePrincipal"),
    ("account.tenantId", "tenant"),
    ("auth.aad.clientId", "app"),
    ("auth.aad.clientSecret", "hush"),
];

/// The options that tell the management API where the account is.
pub const RESOURCE_GROUP: [(&str, &str); 2] = [
    ("account.subscriptionId", "sub"),
    ("account.resourceGroupName", "rg"),
];

/// Returns a session on the fixture's account that signs in as `pairs` say. Its requests for tokens
/// and to the management API go to `azure`.
pub fn entra_session(fixture: &Fixture, azure: &Arc<MockAzure>, pairs: &[(&str, &str)]) -> Session {
    let options = CosmosOptions::from_pairs(pairs.iter().copied())
        .unwrap()
        .with("accountEndpoint", &fixture.proxy.url)
        .unwrap();
    Session::new(options.with_identity_transport(Arc::clone(azure) as _))
}
