//! A rate limiter for requests whose cost is known only after they have been sent.

use std::sync::Mutex;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

use crate::lock::lock;

/// How many seconds of unused rate can be saved up, so that none is lost when a waiting task wakes
/// late.
const BURST_SECONDS: f64 = 0.25;

/// A token bucket whose balance may become negative.
///
/// While the balance is not negative, a caller may take any estimated amount, and later corrects it
/// to the real cost. Other callers wait until the balance has refilled to zero, so the average rate
/// holds even if the estimates are wrong.
#[derive(Debug)]
pub(crate) struct Limiter {
    balance: Mutex<Balance>,
    /// Held by the caller that is next. Tokio's mutex is fair, so callers are served in order.
    queue: tokio::sync::Mutex<()>,
    /// Wakes the next caller after a refund or a change of rate.
    wait_changed: Notify,
}

/// The state of the bucket.
#[derive(Debug)]
struct Balance {
    /// The amount that is added per second.
    rate: f64,
    /// What was available at `updated_at`. It is negative after more than that has been taken.
    amount: f64,
    updated_at: Instant,
    /// The total cost so far.
    spent: f64,
}

impl Limiter {
    pub(crate) fn new(rate: f64) -> Self {
        let balance = Balance {
            rate,
            amount: 0.0,
            updated_at: Instant::now(),
            spent: 0.0,
        };
        Self {
            balance: Mutex::new(balance),
            queue: tokio::sync::Mutex::default(),
            wait_changed: Notify::new(),
        }
    }

    /// Refills the balance for the time that has passed, then applies `change` to it.
    fn update<T>(&self, change: impl FnOnce(&mut Balance) -> T) -> T {
        let mut balance = lock(&self.balance);
        let now = Instant::now();
        let refill = balance.rate * (now - balance.updated_at).as_secs_f64();
        // Refilling stops at the burst size, but a refund that went above it is kept.
        balance.amount =
            (balance.amount + refill).min(balance.amount.max(balance.rate * BURST_SECONDS));
        balance.updated_at = now;
        change(&mut balance)
    }

    /// Waits until the balance is not negative, then takes and returns `amount()`. It is called
    /// after the wait, so that it can use the newest estimate.
    pub(crate) async fn acquire(&self, amount: impl Fn() -> f64) -> f64 {
        let _first_in_queue = self.queue.lock().await;
        loop {
            let seconds = self.update(|balance| -balance.amount / balance.rate);
            if seconds <= 0.0 {
                let amount = amount();
                self.add_cost(amount);
                return amount;
            }
            let delay = Duration::from_secs_f64(seconds.clamp(0.001, 3600.0));
            // The balance is checked again after either a timeout or a notification.
            let _ = tokio::time::timeout(delay, self.wait_changed.notified()).await;
        }
    }

    /// Takes an amount without waiting. A negative amount is a refund.
    pub(crate) fn add_cost(&self, amount: f64) {
        self.update(|balance| {
            balance.amount -= amount;
            balance.spent += amount;
        });
        if amount < 0.0 {
            self.wait_changed.notify_one();
        }
    }

    pub(crate) fn rate(&self) -> f64 {
        lock(&self.balance).rate
    }

    /// The total cost so far.
    pub(crate) fn spent(&self) -> f64 {
        lock(&self.balance).spent
    }

    pub(crate) fn set_rate(&self, rate: f64) {
        self.update(|balance| balance.rate = rate);
        self.wait_changed.notify_one();
    }
}
