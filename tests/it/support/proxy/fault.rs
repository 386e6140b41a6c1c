//! The transient faults that the proxy can inject.

use super::reply::Reply;
use super::request::Request;
use crate::support::status::Status;

/// A temporary failure of the service or the network, which the product must cope with.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Fault {
    /// The reply is [`Status::THROTTLED`], and the request is not applied.
    Throttle,
    /// The reply is [`Status::SERVICE_UNAVAILABLE`], and the request is not applied.
    Unavailable,
    /// The connection breaks before the request is applied.
    ConnectionReset,
    /// The connection breaks after the request is applied.
    LostReply,
    /// The range that the request names is split just before the request arrives, so that the
    /// emulator replies [`Status::PARTITION_KEY_RANGE_GONE`].
    Split,
}

impl Fault {
    /// Every fault, for tests that try each in turn.
    pub const ALL: [Self; 5] = [
        Self::Throttle,
        Self::Unavailable,
        Self::ConnectionReset,
        Self::LostReply,
        Self::Split,
    ];

    /// Handles a request with this fault. Returns the reply, or `None` to break the connection.
    pub async fn apply(self, request: &Request) -> Option<Reply> {
        match self {
            Self::Throttle => Some(Reply::throttled()),
            Self::Unavailable => Some(Reply::error(
                Status::SERVICE_UNAVAILABLE,
                "Service is unavailable",
            )),
            Self::ConnectionReset => None,
            Self::LostReply => {
                request.forward().await;
                None
            }
            Self::Split => {
                request.split_target_range().await;
                Some(request.forward().await)
            }
        }
    }
}
