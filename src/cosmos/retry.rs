//! When to try a request again.

use std::time::Duration;

use super::client::Client;
use super::reply::Reply;
use super::status::code;
use super::usage::Meter;
use crate::options::CosmosOptions;

/// A pause that doubles with each failure, up to half a second, less a random part.
pub(crate) fn backoff(failures: usize) -> Duration {
    let most = Duration::from_millis(5 << failures.min(7)).min(Duration::from_millis(500));
    most.mul_f64(0.5 + fastrand::f64() / 2.0)
}

/// The retries of one request that is safe to repeat.
#[derive(Debug, Clone)]
pub(super) struct Retry {
    max_failures: usize,
    max_throttle_wait: Option<Duration>,
    failures: usize,
    throttlings: usize,
    throttled: Duration,
    has_renewed_token: bool,
}

impl Retry {
    pub(super) fn new(options: &CosmosOptions) -> Self {
        Self {
            max_failures: options.count(crate::options::key::READ_RETRIES),
            max_throttle_wait: options.statement().max_throttle_wait,
            failures: 0,
            throttlings: 0,
            throttled: Duration::ZERO,
            has_renewed_token: false,
        }
    }

    pub(super) fn at_most(mut self, failures: usize) -> Self {
        self.max_failures = self.max_failures.min(failures);
        self
    }

    /// Whether to send the request again. If so, the wait is over when this returns.
    pub(super) async fn again(&mut self, reply: &Reply, client: &Client, meter: &Meter) -> bool {
        if reply.status.is_throttled() {
            self.throttlings += 1;
            let pause = reply
                .retry_after()
                .unwrap_or_else(|| backoff(self.throttlings));
            let pause = pause.max(Duration::from_millis(1));
            self.throttled += pause;
            if self
                .max_throttle_wait
                .is_some_and(|longest| self.throttled > longest)
            {
                return false;
            }
            tokio::time::sleep(pause).await;
            meter.add_throttled(pause);
            return true;
        }
        if reply.status.code() == code::UNAUTHORIZED
            && !std::mem::replace(&mut self.has_renewed_token, true)
        {
            return client.forget_token().await;
        }
        if !reply.status.is_transient() || self.failures >= self.max_failures {
            return false;
        }
        self.failures += 1;
        tokio::time::sleep(backoff(self.failures)).await;
        true
    }
}
