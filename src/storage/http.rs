//! Sends `object_store`'s requests with this crate's network settings, and explains refusals.
//!
//! `object_store`'s own client follows redirects, and ends any download after 30 seconds.

use async_trait::async_trait;
use http::{Method, StatusCode};
use http_body_util::BodyExt;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse,
    HttpResponseBody, HttpService,
};

use crate::error::{Error, ErrorKind, excerpt, message_with_causes};

/// The HTTP client of one container.
#[derive(Debug, Clone)]
pub(super) struct StorageClient {
    pub(super) downloads: reqwest::Client,
    /// A client with a longer timeout, since that includes the time to send a body.
    pub(super) uploads: reqwest::Client,
    /// The container and its account, for messages.
    pub(super) subject: String,
}

impl HttpConnector for StorageClient {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait]
impl HttpService for StorageClient {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let subject = self.subject.clone();
        let failed = move |error| transport_error(error, &subject);
        let client = match *request.method() {
            Method::PUT => &self.uploads,
            _ => &self.downloads,
        };
        let request = request.map(reqwest::Body::wrap).try_into();
        let reply = client.execute(request.map_err(&failed)?).await;
        let mut reply = http::Response::from(reply.map_err(&failed)?);
        // Hadoop marks a folder with an empty blob of its name, which must not be taken for a file.
        let marker = reply.headers().get("x-ms-meta-hdi_isfolder");
        if marker.is_some_and(|marker| marker == "true") {
            *reply.status_mut() = StatusCode::NOT_FOUND;
        }
        match self.refusal(&reply) {
            Some(error) => Err(HttpError::new(HttpErrorKind::Unknown, error)),
            None => Ok(reply.map(|body| HttpResponseBody::new(body.map_err(failed)))),
        }
    }
}

impl StorageClient {
    /// Returns the error for a reply that only the user can mend.
    fn refusal<B>(&self, reply: &http::Response<B>) -> Option<Error> {
        let code = reply.headers().get("x-ms-error-code");
        let code = code
            .and_then(|code| code.to_str().ok())
            .unwrap_or("no code");
        let (kind, hint) = match (reply.status(), code) {
            (StatusCode::NOT_FOUND, "ContainerNotFound") => {
                (ErrorKind::NotFound, "Check its name, or create it first")
            }
            (StatusCode::UNAUTHORIZED, _) | (StatusCode::FORBIDDEN, "AuthenticationFailed") => (
                ErrorKind::Unauthenticated,
                "Check that the key, the SAS or the identity is for this account and has not expired",
            ),
            (StatusCode::FORBIDDEN, _) => (
                ErrorKind::PermissionDenied,
                "Check the key, the SAS's permissions or the identity's Storage Blob Data role, and \
                 the account's firewall",
            ),
            _ => return None,
        };
        let message = format!(
            "Azure Storage refused a request to {} ({}, {}). {hint}",
            self.subject,
            reply.status().as_u16(),
            excerpt(code)
        );
        Some(service_error(reply.status(), kind, message))
    }
}

/// Converts a failure to send or receive. Its kind tells `object_store` whether to try again.
fn transport_error(error: reqwest::Error, subject: &str) -> HttpError {
    let kind = if error.is_connect() {
        HttpErrorKind::Connect
    } else if error.is_timeout() {
        HttpErrorKind::Timeout
    } else if error.is_request() {
        HttpErrorKind::Request
    } else {
        HttpErrorKind::Interrupted
    };
    // The URL may hold a SAS.
    let reason = message_with_causes(&error.without_url());
    let message = format!("cannot reach {subject}: {reason}. Check its address and the network");
    let status = StatusCode::SERVICE_UNAVAILABLE;
    HttpError::new(kind, service_error(status, ErrorKind::Unavailable, message))
}

pub(super) fn service_error(status: StatusCode, kind: ErrorKind, message: String) -> Error {
    Error::Service {
        status: status.as_u16(),
        sub_status: 0,
        activity_id: None,
        message,
        kind,
        source: None,
    }
}
