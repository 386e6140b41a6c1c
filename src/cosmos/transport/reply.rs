//! The result of one request, whether it went through the driver or over REST, and its error
//! message.

use std::error::Error as StdError;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use azure_data_cosmos_driver::diagnostics::DiagnosticsContext;
use azure_data_cosmos_driver::models::CosmosResponseHeaders;
use azure_data_cosmos_driver::{
    CosmosError, CosmosResponse, CosmosStatus, ResponseBody, Result as SdkResult,
};
use bytes::Bytes;
use url::Url;

use crate::cosmos::status::{Status, code};
use crate::error::{Error, Source, causes, message_with_causes};
use crate::json::documents::{Documents, text_member};
use crate::json::repair::{BadBytes, repaired};

/// The service's response, or a failure to get one. Both have a status, so that the retry policy
/// can treat them alike.
#[derive(Debug, Default)]
pub(crate) struct Reply {
    pub(crate) status: Status,
    pub(crate) headers: Box<CosmosResponseHeaders>,
    /// The header `date`. The driver does not keep it.
    pub(crate) date: Option<String>,
    pub(crate) body: ResponseBody,
    /// The reason for a failure. If it is `None`, the reason is in the body.
    pub(crate) failure: Option<String>,
    /// Advice for the user, in place of that which goes with the status.
    pub(crate) hint: Option<&'static str>,
    /// The error of the driver or the HTTP client that this reply was made from, if any.
    pub(crate) source: Option<Source>,
    /// The request was sent more than once, and an earlier attempt may have been applied.
    pub(crate) was_resent: bool,
}

impl From<&CosmosResponse> for Reply {
    fn from(response: &CosmosResponse) -> Self {
        let (headers, body) = (
            Box::new(response.headers().clone()),
            response.body().clone(),
        );
        let was_resent = was_resent(response.diagnostics_ref());
        Self {
            status: from_driver_status(response.status()),
            headers,
            body,
            failure: None,
            hint: None,
            date: None,
            source: None,
            was_resent,
        }
    }
}

impl From<CosmosError> for Reply {
    fn from(error: CosmosError) -> Self {
        let attempts = error
            .diagnostics()
            .map(|diagnostics| diagnostics.requests());
        let was_never_sent = attempts.is_some_and(|attempts| {
            !attempts.is_empty()
                && attempts
                    .iter()
                    .all(|attempt| attempt.request_sent().definitely_not_sent())
        });
        let status = match from_driver_status(error.status()) {
            Status(code::SERVICE_UNAVAILABLE, _) if was_never_sent => Status::NOT_CONNECTED,
            status => status,
        };
        // The driver wraps some of the service's responses in errors of its own.
        let service_response =
            causes(&error).find_map(|cause| cause.downcast_ref::<CosmosError>()?.response());
        let mut reply = match service_response {
            Some(response) => response.into(),
            None => Self::failed(
                status,
                network_failure(&error).unwrap_or_else(|| {
                    message_with_causes(&error).replace(&format!("{}: ", error.status()), "")
                }),
            ),
        };
        reply.was_resent |= error
            .diagnostics()
            .is_some_and(|diagnostics| was_resent(&diagnostics));
        reply.source = Some(Arc::new(error));
        reply
    }
}

impl From<SdkResult<CosmosResponse>> for Reply {
    fn from(result: SdkResult<CosmosResponse>) -> Self {
        result.map_or_else(Self::from, |response| Self::from(&response))
    }
}

/// Whether an attempt before the last one may have been applied. When a connection breaks, the
/// driver sends the request again on another one, whatever its retry options say.
fn was_resent(diagnostics: &DiagnosticsContext) -> bool {
    let attempts = diagnostics.requests();
    let Some((last, earlier)) = attempts.split_last() else {
        return false;
    };
    earlier.iter().any(|attempt| {
        let status = from_driver_status(*attempt.status());
        let is_in_doubt = if attempt.pipeline_type().is_data_plane() {
            status.may_be_applied()
        } else {
            // A request for documents may have had to fetch metadata first.
            !last.pipeline_type().is_data_plane() && status.has_unknown_outcome()
        };
        is_in_doubt && attempt.request_sent().may_have_been_sent()
    })
}

fn http_error<'a>(error: &'a (dyn StdError + 'static)) -> Option<&'a reqwest::Error> {
    causes(error).find_map(|cause| cause.downcast_ref())
}

/// Describes a failure of the HTTP client by its host and its causes, without the layers of errors
/// that the driver adds.
fn network_failure(error: &(dyn StdError + 'static)) -> Option<String> {
    let error = http_error(error)?;
    let host = error.url()?.origin().ascii_serialization();
    let cause = message_with_causes(error.source()?);
    let cause = cause.trim_start_matches("client error (Connect): ");
    Some(format!("no answer from {host}: {cause}"))
}

/// Reads one value from a header of the form `name=value;name=value`.
pub(crate) fn value_in_header<T: FromStr>(header: &str, name: &str) -> Option<T> {
    let (_, value) = (header.split(';'))
        .filter_map(|pair| pair.split_once('='))
        .find(|(key, _)| key.trim() == name)?;
    value.trim().parse().ok()
}

fn from_driver_status(status: CosmosStatus) -> Status {
    Status(status.into(), status.sub_status().map_or(0, Into::into))
}

impl Reply {
    /// Creates a reply for a failure with the given reason.
    pub(crate) fn failed(status: Status, failure: String) -> Self {
        Self {
            status,
            failure: Some(failure),
            ..Self::default()
        }
    }

    /// Creates a reply for a request that got no response because of `error`.
    pub(crate) fn caused_by(status: Status, error: Source) -> Self {
        let failure =
            network_failure(error.as_ref()).unwrap_or_else(|| message_with_causes(error.as_ref()));
        Self {
            source: Some(error),
            ..Self::failed(status, failure)
        }
    }

    /// The request charge in RU.
    pub(crate) fn charge(&self) -> f64 {
        self.headers
            .request_charge
            .map_or(0.0, |charge| charge.value())
    }

    /// The delay that the service asks for before a retry.
    pub(crate) fn retry_after(&self) -> Option<Duration> {
        self.headers.retry_after_ms.map(Duration::from_millis)
    }

    /// The body. It is empty if the driver has already split it into documents.
    pub(crate) fn bytes(&self) -> Bytes {
        match &self.body {
            ResponseBody::Bytes(bytes) => bytes.clone(),
            _ => Bytes::new(),
        }
    }

    /// The body of a reply with documents that may be changed and written back. One with bytes that
    /// are not UTF-8 cannot be parsed, and does not spoil the others.
    pub(crate) fn bytes_for_replacing(&self) -> Bytes {
        let body = self.bytes();
        repaired(&body, BadBytes::MakeUnreadable).map_or(body, Bytes::from)
    }

    /// The documents in the reply to a query or a change feed request.
    pub(crate) fn documents(&self) -> Documents {
        match &self.body {
            ResponseBody::Items(items) => Documents::Items(items.clone()),
            // Only a 304 may lack a body. Any other page without one must fail to parse.
            _ if self.status.code() == code::NOT_MODIFIED => Documents::Items(Vec::new()),
            _ => Documents::Page(self.bytes()),
        }
    }

    /// The reason for a failure, without the diagnostics that the service appends.
    pub(crate) fn reason(&self) -> String {
        self.failure
            .clone()
            .unwrap_or_else(|| reason_from_body(&self.bytes()))
    }

    /// What the user can do about a failure.
    pub(crate) fn hint(&self) -> Option<&'static str> {
        self.hint.or_else(|| self.status.hint(&self.reason()))
    }

    /// Whether a server was reached, but no TLS connection could be made with it.
    pub(crate) fn is_tls_failure(&self) -> bool {
        self.status.is_tls_failure(&self.reason())
    }

    /// The URL of the request, if it failed in the HTTP client.
    pub(crate) fn failed_url(&self) -> Option<&Url> {
        http_error(self.source.as_deref()?)?.url()
    }

    /// The reason for a failure, followed by its status.
    pub(crate) fn reason_with_status(&self) -> String {
        format!("{} (status {})", self.reason(), self.status)
    }

    /// The reason for a failure, with its status and a hint if there is one.
    pub(crate) fn explanation(&self) -> String {
        let explanation = self.reason_with_status();
        match self.hint() {
            Some(hint) => format!("{explanation}. {hint}"),
            None => explanation,
        }
    }

    /// The error for a failed request. `action` completes the words "cannot ...".
    pub(crate) fn error(&self, action: &str) -> Error {
        self.error_with_message(format!("cannot {action}: {}", self.explanation()))
    }

    /// An [`Error::Service`] with this reply's status, activity id and source.
    pub(crate) fn error_with_message(&self, message: String) -> Error {
        let Status(status, sub_status) = self.status;
        let activity_id = self
            .headers
            .activity_id
            .as_ref()
            .map(|id| id.as_str().to_owned());
        Error::Service {
            status,
            sub_status,
            activity_id,
            message,
            kind: self.status.error_kind(),
            source: self.source.clone(),
        }
    }

    /// Returns the reply if it is a success, and otherwise [`Self::error`].
    pub(crate) fn or_error(self, action: impl FnOnce() -> String) -> Result<Self, Error> {
        if self.status.is_success() {
            Ok(self)
        } else {
            Err(self.error(&action()))
        }
    }
}

/// Extracts the message from an error body, as one line of limited length and without the
/// diagnostics that the service appends.
pub(crate) fn reason_from_body(body: &[u8]) -> String {
    const MAX_CHARACTERS: usize = 500;
    let message = (text_member(body, "message").or_else(|| text_member(body, "code")))
        .unwrap_or_else(|| String::from_utf8_lossy(body).into_owned());
    let words = message
        .split("ActivityId:")
        .next()
        .unwrap_or_default()
        .split_whitespace();
    let reason: String = words
        .collect::<Vec<_>>()
        .join(" ")
        .chars()
        .take(MAX_CHARACTERS)
        .collect();
    match reason.trim_end_matches('.') {
        "" => "the service gave no reason".to_owned(),
        reason => reason.to_owned(),
    }
}
