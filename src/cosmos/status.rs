//! The service's status codes by name, and what each means for a request.

use std::fmt;

use crate::error::ErrorKind;

/// HTTP status codes, as numbers that can be used in patterns.
pub(crate) mod code {
    pub(crate) const OK: u16 = 200;
    pub(crate) const CREATED: u16 = 201;
    pub(crate) const ACCEPTED: u16 = 202;
    /// The first of the redirect codes.
    pub(crate) const MULTIPLE_CHOICES: u16 = 300;
    /// The change feed has nothing newer.
    pub(crate) const NOT_MODIFIED: u16 = 304;
    pub(crate) const BAD_REQUEST: u16 = 400;
    pub(crate) const UNAUTHORIZED: u16 = 401;
    pub(crate) const FORBIDDEN: u16 = 403;
    pub(crate) const NOT_FOUND: u16 = 404;
    pub(crate) const METHOD_NOT_ALLOWED: u16 = 405;
    pub(crate) const REQUEST_TIMEOUT: u16 = 408;
    /// The id, or a unique key, is taken.
    pub(crate) const CONFLICT: u16 = 409;
    pub(crate) const GONE: u16 = 410;
    /// The document no longer has the etag that the request named.
    pub(crate) const PRECONDITION_FAILED: u16 = 412;
    pub(crate) const PAYLOAD_TOO_LARGE: u16 = 413;
    /// An operation of a transaction was undone because another one failed.
    pub(crate) const FAILED_DEPENDENCY: u16 = 424;
    pub(crate) const TOO_MANY_REQUESTS: u16 = 429;
    /// Another write to the same document was in progress. Nothing was changed.
    pub(crate) const RETRY_WITH: u16 = 449;
    pub(crate) const INTERNAL_SERVER_ERROR: u16 = 500;
    pub(crate) const NOT_IMPLEMENTED: u16 = 501;
    pub(crate) const BAD_GATEWAY: u16 = 502;
    pub(crate) const SERVICE_UNAVAILABLE: u16 = 503;
    pub(crate) const GATEWAY_TIMEOUT: u16 = 504;
}

/// Sub-statuses from this one up are made by the SDK, not by the service.
pub(super) const FIRST_SDK_SUB_STATUS: u16 = 20000;

/// The HTTP status, and the sub-status from the header `x-ms-substatus`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Status(pub(crate) u16, pub(crate) u16);

impl Status {
    /// The account's network rules refused the request.
    pub(crate) const BLOCKED_BY_FIREWALL: Self = Self(code::FORBIDDEN, 0);
    /// The region does not take writes, as after a failover.
    pub(crate) const WRITE_FORBIDDEN: Self = Self(code::FORBIDDEN, 3);
    /// The region has been removed from the account.
    pub(crate) const REGION_REMOVED: Self = Self(code::FORBIDDEN, 1008);
    /// The documents of one partition key have reached their size limit.
    pub(crate) const LOGICAL_PARTITION_FULL: Self = Self(code::FORBIDDEN, 1014);
    /// The account takes only Entra ID tokens. The service reports it under either status.
    pub(crate) const KEYS_DISABLED: [Self; 2] =
        [Self(code::UNAUTHORIZED, 5202), Self(code::FORBIDDEN, 5202)];
    /// No Entra ID token may do this at the account's endpoint.
    pub(crate) const NEEDS_MANAGEMENT_API: Self = Self(code::FORBIDDEN, 5300);
    /// The identity's roles do not allow the action.
    pub(crate) const MISSING_ROLE: [Self; 2] =
        [Self(code::FORBIDDEN, 5301), Self(code::FORBIDDEN, 5302)];
    /// The document does not exist.
    pub(crate) const NOT_FOUND: Self = Self(code::NOT_FOUND, 0);
    /// The replica is behind the session token. The document may well exist.
    pub(crate) const READ_SESSION_NOT_AVAILABLE: Self = Self(code::NOT_FOUND, 1002);
    pub(crate) const CONTAINER_BEING_CREATED: Self = Self(code::NOT_FOUND, 1013);
    /// The container's name now belongs to a new container.
    pub(crate) const NAME_CACHE_STALE: Self = Self(code::GONE, 1000);
    /// The range has split or merged.
    pub(crate) const PARTITION_KEY_RANGE_GONE: Self = Self(code::GONE, 1002);
    pub(crate) const COMPLETING_SPLIT: Self = Self(code::GONE, 1007);
    pub(crate) const COMPLETING_MIGRATION: Self = Self(code::GONE, 1008);
    /// The reply to a batch had no room for this operation's result.
    pub(crate) const BATCH_RESPONSE_TOO_LARGE: Self = Self(code::PAYLOAD_TOO_LARGE, 3402);
    /// The service is short of capacity. Despite the 429, it is not throttling.
    pub(crate) const SYSTEM_RESOURCE_UNAVAILABLE: Self = Self(code::TOO_MANY_REQUESTS, 3092);
    /// The reply lacks something that it must have.
    pub(crate) const MALFORMED_REPLY: Self = Self(code::INTERNAL_SERVER_ERROR, 0);
    pub(crate) const UNAVAILABLE: Self = Self(code::SERVICE_UNAVAILABLE, 0);
    /// The SDK did not start in the time allowed.
    pub(crate) const CONNECT_TIMEOUT: Self = Self(code::GATEWAY_TIMEOUT, 0);

    /// No connection could be made, so nothing was sent.
    pub(crate) const NOT_CONNECTED: Self = Self(code::SERVICE_UNAVAILABLE, 20010);
    /// The connection broke, perhaps after the request was sent.
    pub(crate) const CONNECTION_BROKE: Self = Self(code::SERVICE_UNAVAILABLE, 20011);
    pub(crate) const DNS_FAILED: Self = Self(code::SERVICE_UNAVAILABLE, 20012);
    /// The credential gave no token.
    pub(crate) const NO_TOKEN: Self = Self(code::UNAUTHORIZED, 20402);

    /// The HTTP status.
    pub(crate) fn code(self) -> u16 {
        self.0
    }

    pub(crate) fn is_success(self) -> bool {
        matches!(
            self.code(),
            code::OK..code::MULTIPLE_CHOICES | code::NOT_MODIFIED
        )
    }

    fn is_redirect(self) -> bool {
        matches!(self.code(), code::MULTIPLE_CHOICES..code::BAD_REQUEST) && !self.is_success()
    }

    /// Whether the request exceeded the provisioned request units.
    pub(crate) fn is_throttled(self) -> bool {
        self.code() == code::TOO_MANY_REQUESTS && self != Self::SYSTEM_RESOURCE_UNAVAILABLE
    }

    /// Whether the range has split, merged or moved.
    pub(crate) fn is_range_gone(self) -> bool {
        matches!(
            self,
            Self::PARTITION_KEY_RANGE_GONE | Self::COMPLETING_SPLIT | Self::COMPLETING_MIGRATION
        )
    }

    /// Whether the account's regions have changed since they were listed.
    pub(crate) fn is_wrong_region(self) -> bool {
        matches!(self, Self::WRITE_FORBIDDEN | Self::REGION_REMOVED)
    }

    /// Whether another region is likely to do better.
    pub(crate) fn is_regional_failure(self) -> bool {
        self.is_timeout_or_server_error()
            || self.is_wrong_region()
            || self == Self::READ_SESSION_NOT_AVAILABLE
    }

    /// Whether the same request may succeed later.
    pub(crate) fn is_transient(self) -> bool {
        match self {
            // The SDK's own 500 is a reply that it cannot use, and a retry would get the same.
            Self(code::INTERNAL_SERVER_ERROR, sub_status) => sub_status < FIRST_SDK_SUB_STATUS,
            Self::READ_SESSION_NOT_AVAILABLE | Self::CONTAINER_BEING_CREATED => true,
            _ if self.is_wrong_region() => true,
            _ => matches!(
                self.code(),
                code::REQUEST_TIMEOUT
                    | code::GONE
                    | code::TOO_MANY_REQUESTS
                    | code::RETRY_WITH
                    | code::BAD_GATEWAY
                    | code::SERVICE_UNAVAILABLE
                    | code::GATEWAY_TIMEOUT
            ),
        }
    }

    /// Whether a write that failed like this may have been applied all the same.
    pub(crate) fn may_be_applied(self) -> bool {
        self.is_timeout_or_server_error() && self != Self::NOT_CONNECTED
    }

    fn is_timeout_or_server_error(self) -> bool {
        matches!(
            self.code(),
            code::REQUEST_TIMEOUT | code::INTERNAL_SERVER_ERROR..
        )
    }

    /// Whether a write failed because of its own document, so that other writes can go on.
    pub(crate) fn is_about_the_document(self) -> bool {
        matches!(self, Self::NOT_FOUND | Self::LOGICAL_PARTITION_FULL)
            || matches!(
                self.code(),
                code::BAD_REQUEST
                    | code::CONFLICT
                    | code::PRECONDITION_FAILED
                    | code::PAYLOAD_TOO_LARGE
            )
    }

    /// Whether a REST request changed nothing, and the same work may succeed through the SDK.
    pub(crate) fn needs_sdk_fallback(self) -> bool {
        self.is_redirect()
            || matches!(
                self,
                Self::NOT_FOUND | Self::NAME_CACHE_STALE | Self::NOT_CONNECTED
            )
            || matches!(
                self.code(),
                code::BAD_REQUEST
                    | code::UNAUTHORIZED
                    | code::METHOD_NOT_ALLOWED
                    | code::PAYLOAD_TOO_LARGE
                    | code::NOT_IMPLEMENTED
            )
    }

    /// The kind of the error that a request ending in this status gives.
    pub(crate) fn error_kind(self) -> ErrorKind {
        match self.code() {
            _ if self.is_throttled() => ErrorKind::Throttled,
            _ if self.is_transient() => ErrorKind::Unavailable,
            _ if self == Self::LOGICAL_PARTITION_FULL => ErrorKind::Other,
            code::BAD_REQUEST => ErrorKind::InvalidInput,
            code::UNAUTHORIZED => ErrorKind::Unauthenticated,
            code::FORBIDDEN => ErrorKind::PermissionDenied,
            code::NOT_FOUND => ErrorKind::NotFound,
            code::CONFLICT => ErrorKind::AlreadyExists,
            code::PRECONDITION_FAILED => ErrorKind::PreconditionFailed,
            code::PAYLOAD_TOO_LARGE => ErrorKind::InvalidData,
            _ => ErrorKind::Other,
        }
    }

    /// What a user can do about a request that ended in this status.
    pub(crate) fn hint(self) -> Option<&'static str> {
        Some(match self {
            _ if Self::KEYS_DISABLED.contains(&self) => {
                "The account has turned keys off: sign in with auth.type"
            }
            Self(code::UNAUTHORIZED, FIRST_SDK_SUB_STATUS..) => {
                "Check auth.type and the options that go with it"
            }
            Self(code::UNAUTHORIZED, _) => {
                "Unauthorized: check that the account key, or the token and its tenant, belongs to \
                 this account, that a key used for writing is not read-only, and this machine's \
                 clock"
            }
            Self::NEEDS_MANAGEMENT_API => {
                "An Entra ID token cannot do this on the data plane: set account.subscriptionId and \
                 account.resourceGroupName to use the management API, or use a key"
            }
            _ if Self::MISSING_ROLE.contains(&self) => {
                "Give the identity the role Cosmos DB Built-in Data Reader, or Cosmos DB Built-in \
                 Data Contributor to write. Azure's Owner and Contributor roles give no access to \
                 data"
            }
            Self::BLOCKED_BY_FIREWALL => {
                "Check the account's firewall, virtual network and private endpoint settings"
            }
            Self(code::TOO_MANY_REQUESTS, _) => {
                "Raise throttling.maxWaitInSeconds, or the container's throughput"
            }
            Self::NOT_CONNECTED | Self::DNS_FAILED => "Check accountEndpoint and the network",
            _ => return None,
        })
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self(code, 0) => write!(f, "{code}"),
            Self(code, sub_status) => write!(f, "{code}/{sub_status}"),
        }
    }
}
