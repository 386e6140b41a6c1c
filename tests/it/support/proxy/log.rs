//! The proxy's record of the traffic that it has seen.

use super::reply::Reply;
use super::request::{Request, RequestKind};
use crate::support::status::Status;

/// The authorized requests since the log was last taken, and totals of their replies.
#[derive(Debug, Default)]
pub struct RequestLog {
    /// The requests that read or write documents, in the order of their arrival.
    pub requests: Vec<Request>,
    /// The requests of the kind [`RequestKind::Metadata`], in the order of their arrival.
    pub metadata: Vec<Request>,
    /// How many documents, or rows of a query, the successful reads returned.
    pub documents: usize,
    /// The total size of the bodies that the successful reads returned.
    pub bytes: usize,
    /// The largest number of `requests` that were waiting for a reply at the same time.
    pub max_in_flight: usize,
}

impl RequestLog {
    /// Returns those of `requests` that are of one kind.
    pub fn of_kind(&self, kind: RequestKind) -> Vec<&Request> {
        self.requests
            .iter()
            .filter(|request| request.kind() == kind)
            .collect()
    }

    /// Adds a reply to the totals, if it answers a successful read of documents.
    pub(super) fn record_reply(&mut self, kind: RequestKind, reply: &Reply) {
        let is_read = !matches!(kind, RequestKind::Metadata | RequestKind::Write);
        if is_read && reply.status_code == Status::OK.code {
            // A point read returns one document, and has no item count.
            self.documents += reply
                .headers
                .get("x-ms-item-count")
                .map_or(1, |count| count.to_str().unwrap().parse().unwrap());
            self.bytes += reply.body.len();
        }
    }
}
