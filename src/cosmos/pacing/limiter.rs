//! A rate limit for costs that are only known afterwards.

use std::sync::Mutex;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

use crate::lock::lock;

/// How much unused allowance is kept, so that late wake-ups lose none.
const SAVED_SECONDS: f64 = 0.25;

/// A balance that refills at a rate. Whoever finds it out of debt may take any amount, and later
/// corrects that to the true cost. Debt is never forgiven, so the rate holds over time.
#[derive(Debug)]
pub(crate) struct Limiter {
    account: Mutex<Balance>,
    /// Serves waiters in order of arrival.
    turn: tokio::sync::Mutex<()>,
    improved: Notify,
}

#[derive(Debug)]
struct Balance {
    rate: f64,
    amount: f64,
    as_of: Instant,
    spent: f64,
}

impl Limiter {
    pub(crate) fn new(rate: f64) -> Self {
        let balance = Balance {
            rate,
            amount: 0.0,
            as_of: Instant::now(),
            spent: 0.0,
        };
        Self {
            account: Mutex::new(balance),
            turn: tokio::sync::Mutex::default(),
            improved: Notify::new(),
        }
    }

    fn update<T>(&self, change: impl FnOnce(&mut Balance) -> T) -> T {
        let mut balance = lock(&self.account);
        let now = Instant::now();
        let earned = balance.rate * (now - balance.as_of).as_secs_f64();
        // A refund may have lifted the amount past what idling can: that is kept.
        balance.amount =
            (balance.amount + earned).min(balance.amount.max(balance.rate * SAVED_SECONDS));
        balance.as_of = now;
        change(&mut balance)
    }

    /// Waits until there is no debt, then takes what `amount` says by then.
    pub(crate) async fn take(&self, amount: impl Fn() -> f64) -> f64 {
        let _turn = self.turn.lock().await;
        loop {
            let seconds = self.update(|balance| -balance.amount / balance.rate);
            if seconds <= 0.0 {
                let amount = amount();
                self.add_cost(amount);
                return amount;
            }
            let pause = Duration::from_secs_f64(seconds.clamp(0.001, 3600.0));
            // Either way the balance is looked at again.
            let _ = tokio::time::timeout(pause, self.improved.notified()).await;
        }
    }

    /// Takes more at once, or gives back a negative amount.
    pub(crate) fn add_cost(&self, amount: f64) {
        self.update(|balance| {
            balance.amount -= amount;
            balance.spent += amount;
        });
        if amount < 0.0 {
            self.improved.notify_one();
        }
    }

    pub(crate) fn rate(&self) -> f64 {
        lock(&self.account).rate
    }

    pub(crate) fn spent(&self) -> f64 {
        lock(&self.account).spent
    }

    pub(crate) fn set_rate(&self, rate: f64) {
        self.update(|balance| balance.rate = rate);
        self.improved.notify_one();
    }
}
