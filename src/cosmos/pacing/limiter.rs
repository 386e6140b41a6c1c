//! A rate limit for costs that are only known afterwards.

use std::sync::Mutex;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

use crate::lock::lock;

/// How much unused allowance is kept, so that late wake-ups lose none.
const BURST_SECONDS: f64 = 0.25;

/// A balance that refills at a rate. Whoever finds it out of debt may take any amount, and later
/// corrects that to the true cost. Debt is never forgiven, so the rate holds over time.
#[derive(Debug)]
pub(crate) struct Limiter {
    balance: Mutex<Balance>,
    /// Serves waiters in order of arrival.
    queue: tokio::sync::Mutex<()>,
    wait_changed: Notify,
}

#[derive(Debug)]
struct Balance {
    rate: f64,
    amount: f64,
    updated_at: Instant,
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

    fn update<T>(&self, change: impl FnOnce(&mut Balance) -> T) -> T {
        let mut balance = lock(&self.balance);
        let now = Instant::now();
        let refill = balance.rate * (now - balance.updated_at).as_secs_f64();
        // A refund may have lifted the amount past what idling can: that is kept.
        balance.amount =
            (balance.amount + refill).min(balance.amount.max(balance.rate * BURST_SECONDS));
        balance.updated_at = now;
        change(&mut balance)
    }

    /// Waits until there is no debt, then takes what `amount` says by then.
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
            // Either way the balance is looked at again.
            let _ = tokio::time::timeout(delay, self.wait_changed.notified()).await;
        }
    }

    /// Takes more at once, or gives back a negative amount.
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

    pub(crate) fn spent(&self) -> f64 {
        lock(&self.balance).spent
    }

    pub(crate) fn set_rate(&self, rate: f64) {
        self.update(|balance| balance.rate = rate);
        self.wait_changed.notify_one();
    }
}
