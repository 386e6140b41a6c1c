//! The outcome of one request, whichever way it was sent, and the error that it makes.

use std::time::Duration;

use azure_data_cosmos_driver::diagnostics::DiagnosticsContext;
use azure_data_cosmos_driver::models::CosmosResponseHeaders;
use azure_data_cosmos_driver::{CosmosError, CosmosResponse, ResponseBody};
use bytes::Bytes;

use crate::error::{Error, with_causes};
use crate::json::documents::{Documents, text_member};

/// The HTTP status and the sub-status.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Status(pub(crate) u16, pub(crate) u16);

impl Status {
    /// What the SDK reports when it could not connect, so that nothing was sent.
    pub(crate) const NOT_CONNECTED: Self = Self(503, 20010);
    pub(crate) const CONNECTION_BROKE: Self = Self(503, 20011);
    pub(crate) const NOT_FOUND: Self = Self(404, 0);

    pub(crate) fn is_success(self) -> bool {
        matches!(self.0, 200..=299 | 304)
    }

    pub(crate) fn is_throttled(self) -> bool {
        self.0 == 429 && self.1 != 3092
    }

    /// The range has split, merged or moved.
    pub(crate) fn is_gone(self) -> bool {
        matches!(self, Self(410, 1002 | 1007 | 1008))
    }

    /// The same request may succeed later.
    pub(crate) fn is_transient(self) -> bool {
        match self {
            // From 20000 on, a sub-status is the SDK's own: here, a reply that it cannot use.
            Self(500, sub_status) => sub_status < 20000,
            Self(403, 3 | 1008) | Self(404, 1002 | 1013) => true,
            Self(status, _) => matches!(status, 408 | 410 | 429 | 449 | 502..=504),
        }
    }

    /// A write that failed like this may have been applied all the same.
    pub(crate) fn is_ambiguous(self) -> bool {
        matches!(self.0, 408 | 500..) && self != Self::NOT_CONNECTED
    }
}

impl std::fmt::Display for Status {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self(status, 0) => write!(f, "{status}"),
            Self(status, sub_status) => write!(f, "{status}/{sub_status}"),
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Reply {
    pub(crate) status: Status,
    pub(super) headers: Box<CosmosResponseHeaders>,
    pub(super) body: ResponseBody,
    /// What went wrong, where the service did not get to say.
    pub(super) failure: Option<String>,
    /// The SDK had sent it before, and that attempt may have been applied.
    pub(super) is_repeat: bool,
}

impl From<&CosmosResponse> for Reply {
    fn from(response: &CosmosResponse) -> Self {
        let (headers, body) = (
            Box::new(response.headers().clone()),
            response.body().clone(),
        );
        let is_repeat = is_repeat(response.diagnostics_ref());
        Self {
            status: status_of(response.status()),
            headers,
            body,
            failure: None,
            is_repeat,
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
        let status = match status_of(error.status()) {
            Status(503, _) if was_never_sent => Status::NOT_CONNECTED,
            status => status,
        };
        // The SDK wraps some of the service's answers in errors of its own.
        let outermost: &(dyn std::error::Error + 'static) = &error;
        let answered = std::iter::successors(Some(outermost), |cause| cause.source())
            .find_map(|cause| cause.downcast_ref::<CosmosError>()?.response());
        let mut reply = match answered {
            Some(response) => response.into(),
            None => Self::failed(
                status,
                with_causes(&error).replace(&format!("{}: ", error.status()), ""),
            ),
        };
        reply.is_repeat |= error
            .diagnostics()
            .is_some_and(|diagnostics| is_repeat(&diagnostics));
        reply
    }
}

impl From<azure_data_cosmos_driver::Result<CosmosResponse>> for Reply {
    fn from(result: azure_data_cosmos_driver::Result<CosmosResponse>) -> Self {
        result.map_or_else(Self::from, |response| Self::from(&response))
    }
}

/// When a connection breaks, the SDK sends the request again on another, whatever its options.
fn is_repeat(diagnostics: &DiagnosticsContext) -> bool {
    diagnostics.requests().iter().rev().skip(1).any(|attempt| {
        attempt.pipeline_type().is_data_plane()
            && attempt.request_sent().may_have_been_sent()
            && status_of(*attempt.status()).is_ambiguous()
    })
}

fn status_of(status: azure_data_cosmos_driver::CosmosStatus) -> Status {
    Status(status.into(), status.sub_status().map_or(0, Into::into))
}

impl Reply {
    pub(super) fn failed(status: Status, failure: String) -> Self {
        Self {
            status,
            failure: Some(failure),
            ..Self::default()
        }
    }

    pub(super) fn charge(&self) -> f64 {
        self.headers
            .request_charge
            .map_or(0.0, |charge| charge.value())
    }

    pub(super) fn retry_after(&self) -> Option<Duration> {
        self.headers.retry_after_ms.map(Duration::from_millis)
    }

    pub(super) fn bytes(&self) -> Bytes {
        match &self.body {
            ResponseBody::Bytes(bytes) => bytes.clone(),
            _ => Bytes::new(),
        }
    }

    pub(super) fn documents(&self) -> Documents {
        match &self.body {
            ResponseBody::Items(items) => Documents::Items(items.clone()),
            // A page with no body is malformed, and must not pass for an empty one.
            _ if self.status.0 == 304 => Documents::Items(Vec::new()),
            _ => Documents::Page(self.bytes()),
        }
    }

    /// The service's own words, without the diagnostics that it appends.
    pub(super) fn reason(&self) -> String {
        self.failure
            .clone()
            .unwrap_or_else(|| reason_in(&self.bytes()))
    }

    /// `doing` completes "cannot ...".
    pub(super) fn error(&self, doing: &str) -> Error {
        let Status(status, sub_status) = self.status;
        let mut message = format!("cannot {doing}: {} (status {})", self.reason(), self.status);
        if let Some(hint) = hint(self.status) {
            message = format!("{message}. {hint}");
        }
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
        }
    }

    pub(super) fn or_error(self, doing: impl FnOnce() -> String) -> Result<Self, Error> {
        if self.status.is_success() {
            Ok(self)
        } else {
            Err(self.error(&doing()))
        }
    }
}

pub(super) fn reason_in(body: &[u8]) -> String {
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

fn hint(status: Status) -> Option<&'static str> {
    Some(match status {
        Status(401 | 403, 5202) => "The account has turned keys off: sign in with auth.type",
        Status(401, 20000..) => "Check auth.type and the options that go with it",
        Status(401, _) => {
            "Unauthorized: check that the account key, or the token and its tenant, belongs to \
             this account, that a key used for writing is not read-only, and this machine's clock"
        }
        Status(403, 5300) => {
            "An Entra ID token cannot do this on the data plane: set account.subscriptionId and \
             account.resourceGroupName to use the management API, or use a key"
        }
        Status(403, 5301 | 5302) => {
            "Give the identity the role Cosmos DB Built-in Data Reader, or Cosmos DB Built-in Data \
             Contributor to write. Azure's Owner and Contributor roles give no access to data"
        }
        Status(403, 0) => {
            "Check the account's firewall, virtual network and private endpoint settings"
        }
        Status(429, _) => "Raise throttling.maxWaitInSeconds, or the container's throughput",
        Status::NOT_CONNECTED | Status(503, 20012) => "Check accountEndpoint and the network",
        _ => return None,
    })
}
