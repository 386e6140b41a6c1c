//! The log of requests and pages that the option `diagnostics` turns on.

use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::cosmos::container::Container;
use crate::cosmos::pacing::request_size::RequestSize;
use crate::cosmos::range::HashRange;
use crate::cosmos::status::{Status, code};
use crate::cosmos::transport::reply::Reply;
use crate::error::Result;
use crate::json::documents::{Documents, id_of, push_key};
use crate::lock::lock;
use crate::options::{CosmosOptions, Diagnostics};

const DIAGNOSTICS_TARGET: &str = "datafusion_cosmosdb::diagnostics";

/// Logs the requests to one container, as far as the options ask for that.
pub(super) struct DiagnosticsLog<'a> {
    pub(super) container: &'a Container,
    pub(super) options: &'a CosmosOptions,
}

impl DiagnosticsLog<'_> {
    pub(super) fn request(&self, request_size: RequestSize, reply: &Reply, elapsed: Duration) {
        let is_logged = match self.options.statement().diagnostics {
            None => false,
            Some(Diagnostics::Sampled) => {
                self.is_notable(request_size, reply, elapsed) && self.has_room_in_sample()
            }
            Some(_) => true,
        };
        if is_logged {
            tracing::info!(
                target: DIAGNOSTICS_TARGET,
                container = %self.container.location,
                kind = if request_size.is_write() { "write" } else { "read" },
                status = %reply.status,
                request_charge = reply.charge(),
                ?elapsed,
                activity = reply.headers.activity_id.as_ref().map_or("", |id| id.as_str()),
                "request"
            );
        }
    }

    /// Whether a request has failed, or has passed a threshold. A missing or changed document is an
    /// answer, not a failure.
    fn is_notable(&self, request_size: RequestSize, reply: &Reply, elapsed: Duration) -> bool {
        let config = self.options.statement();
        let max_latency = match request_size {
            RequestSize::Read(1) | RequestSize::Write { items: 1, .. } => config.point_latency,
            _ => config.other_latency,
        };
        let is_answer = reply.status == Status::NOT_FOUND
            || matches!(
                reply.status.code(),
                code::CONFLICT | code::PRECONDITION_FAILED
            );
        !(reply.status.is_success() || is_answer)
            || elapsed > max_latency
            || config
                .charge_threshold
                .is_some_and(|most| reply.charge() > most as f64)
    }

    /// Counts a request towards the account's limit for this interval, if it is below that.
    fn has_room_in_sample(&self) -> bool {
        let config = self.options.statement();
        let mut sample = lock(&self.container.account_client.logged_requests);
        let (started, count) = &mut *sample;
        if started.elapsed() >= config.sampled_interval {
            (*started, *count) = (Instant::now(), 0);
        }
        *count += 1;
        *count <= config.sampled_count
    }

    pub(super) fn page(
        &self,
        reply: &Reply,
        documents: &Documents,
        count: usize,
        hash_range: &HashRange,
    ) -> Result<()> {
        let id_and_key = |document: &Bytes| {
            let mut key = Vec::new();
            push_key(document, &self.container.key_paths, &mut key);
            let id = id_of(document).unwrap_or_default();
            format!("{id} {}", String::from_utf8_lossy(&key))
        };
        let items = match self.options.statement().diagnostics {
            None | Some(Diagnostics::Simple | Diagnostics::Sampled) => return Ok(()),
            Some(Diagnostics::Feed) => None,
            Some(Diagnostics::FeedDetails) => {
                let items: Vec<String> = documents.split()?.iter().map(id_and_key).collect();
                Some(items.join(", "))
            }
        };
        let etag = reply.headers.etag.as_ref().map(ToString::to_string);
        let position = reply.headers.continuation.clone().or(etag);
        tracing::info!(
            target: DIAGNOSTICS_TARGET,
            container = %self.container.location,
            range = %hash_range,
            documents = count,
            position,
            items,
            "page"
        );
        Ok(())
    }
}
