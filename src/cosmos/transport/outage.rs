//! Tells an outage, which is waited out, from a wrong address, which is reported at once.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use super::reply::Reply;
use crate::cosmos::status::Status;
use crate::lock::lock;

/// The `tracing` target of the notice that a request is waiting for an outage to end.
const WAITING_TARGET: &str = "datafusion_cosmosdb::waiting";
/// A shorter pause is not worth a notice.
const MIN_NOTICED_PAUSE: Duration = Duration::from_millis(500);
const NOTICE_INTERVAL: Duration = Duration::from_secs(10);

/// What is known of whether one service can be reached.
#[derive(Debug, Default)]
pub(crate) struct Reachability {
    has_answered: AtomicBool,
    last_notice: Mutex<Option<Instant>>,
}

impl Reachability {
    /// Records that a request has succeeded, so the address and the network settings are right.
    pub(crate) fn record_answer(&self) {
        self.has_answered.store(true, Ordering::Relaxed);
    }

    /// Whether a failure looks like a wrong address: no answer, from a service that never gave one.
    /// A proxy's own error page is no answer.
    pub(super) fn is_unreached(&self, reply: &Reply) -> bool {
        let is_from_proxy = || {
            reply.status.is_outage()
                && reply.failure.is_none()
                && reply.bytes().trim_ascii_start().starts_with(b"<")
        };
        !self.has_answered.load(Ordering::Relaxed)
            && (reply.status.is_network_failure() || is_from_proxy())
    }

    /// Logs that requests are waiting for an outage to end, at most once in ten seconds.
    pub(crate) fn report_pause(&self, status: Status, pause: Duration) {
        if !status.is_outage() || pause < MIN_NOTICED_PAUSE {
            return;
        }
        let mut last_notice = lock(&self.last_notice);
        if last_notice.is_some_and(|last| last.elapsed() < NOTICE_INTERVAL) {
            return;
        }
        *last_notice = Some(Instant::now());
        let problem = if status.is_network_failure() {
            "cannot be reached"
        } else {
            "is unavailable"
        };
        tracing::info!(
            target: WAITING_TARGET,
            "the service {problem} (status {status}): waiting to try again"
        );
    }
}
