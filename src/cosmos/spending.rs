//! What a statement has spent and has in flight, which the cost cap is checked against.

use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use super::usage::{Counter, Meter, to_milli_ru};
use crate::error::{Error, Result};
use crate::lock::lock;

/// Reads may reserve this multiple of the cap, so that an estimate which is a little high does not
/// cut the last page in two. The rest of the tenth by which the cap may be passed is for writes.
const READ_LIMIT: f64 = 1.04;
/// The longest wait for any of a statement's other requests to be answered. There must be a limit,
/// because a scan does not poll its requests while its rows are not taken.
const MAX_WAIT: Duration = Duration::from_secs(2);

tokio::task_local! {
    /// The charges of the statement that the current task is planning.
    static PLANNING: Arc<Spending>;
}

/// The request charges of one statement.
#[derive(Debug, Default)]
pub(crate) struct Spending {
    totals: Mutex<Totals>,
    /// Signalled when a request ends.
    request_ended: Notify,
    /// The fraction of the cost cap that this process may spend. If it is not set, all of it.
    share: OnceLock<f64>,
    /// The cap of the statement's write, which also holds for the scans that feed it.
    write_cap: OnceLock<f64>,
    total_cap: Mutex<Option<TotalCap>>,
}

/// The session's cost cap, and the meter of all its statements.
#[derive(Debug, Clone)]
struct TotalCap {
    total: f64,
    session: Arc<Meter>,
}

#[derive(Debug, Default)]
struct Totals {
    /// The charge so far, in thousandths of a request unit.
    spent: u64,
    /// The estimated charge of the requests in flight, in the same unit.
    reserved: u64,
    in_flight: usize,
    /// When a request last began or ended.
    changed_at: Option<Instant>,
    /// No further request may be sent, though some of the cap may be left.
    has_stopped: bool,
}

/// The part of the cost cap that is set aside for a request, until this is dropped.
pub(crate) struct Reservation<'a> {
    spending: &'a Spending,
    milli_ru: u64,
}

impl Reservation<'_> {
    /// Whether less than `request_units` was set aside, and if so, how much.
    pub(super) fn if_less_than(&self, request_units: f64) -> Option<f64> {
        (self.milli_ru < to_milli_ru(request_units)).then_some(self.milli_ru as f64 / 1000.0)
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        let mut totals = lock(&self.spending.totals);
        totals.reserved -= self.milli_ru;
        totals.in_flight -= 1;
        totals.changed_at = Some(Instant::now());
        drop(totals);
        self.spending.request_ended.notify_waiters();
    }
}

impl Spending {
    /// Runs `planning`, whose samples and counts are charged to this.
    pub(crate) fn during<F: Future>(
        self: &Arc<Self>,
        planning: F,
    ) -> impl Future<Output = F::Output> + use<F> {
        PLANNING.scope(Arc::clone(self), planning)
    }

    /// The charges of the statement that the current task is planning, if there is one.
    pub(crate) fn of_planning() -> Option<Arc<Self>> {
        PLANNING.try_with(Arc::clone).ok()
    }

    /// Returns the charge and forgets it, so that only a statement's first run pays for its
    /// planning.
    pub(crate) fn take_charge(&self) -> f64 {
        std::mem::take(&mut lock(&self.totals).spent) as f64 / 1000.0
    }

    /// Limits this process to a fraction of the cost cap, of which planning has spent a part. Only
    /// the first call counts, which is enough because a statement with a cap runs only one scan on
    /// workers.
    #[cfg(feature = "distributed")]
    pub(crate) fn limit_to_share(&self, share: f64, planning_charge: f64) {
        if self.share.set(share).is_ok() {
            self.add_charge(planning_charge * share);
        }
    }

    /// Puts every request of the statement under the cap of its write.
    pub(crate) fn limit_to_write_cap(&self, cap: f64) {
        self.write_cap.get_or_init(|| cap);
    }

    /// Puts the statement under a cap of `total` for all that its session's meter counts.
    pub(super) fn limit_to_total_cap(&self, total: f64, session: &Arc<Meter>) {
        let mut known = lock(&self.total_cap);
        if known.as_ref().is_none_or(|known| total < known.total) {
            let session = Arc::clone(session);
            *known = Some(TotalCap { total, session });
        }
    }

    /// Returns the session's cap, and what its other statements have left of it by now. Those may
    /// still be running.
    fn total_cap_and_left(&self) -> Option<(f64, f64)> {
        let TotalCap { total, session } = lock(&self.total_cap).clone()?;
        // A charge is counted here before it is in the session, so it is never taken for another's.
        let in_session = session.get(Counter::MilliRu);
        let by_others = in_session.saturating_sub(lock(&self.totals).spent);
        Some((total, (total - by_others as f64 / 1000.0).max(0.0)))
    }

    /// The error of a statement that `cap` has stopped.
    pub(crate) fn error_for(&self, cap: f64) -> Error {
        let total_cap = self.total_cap_and_left().filter(|(_, left)| *left <= cap);
        Error::CostCap {
            spent: self.spent(),
            cap,
            total_cap: total_cap.map(|(total, _)| total),
        }
    }

    /// The cap for the requests of a table whose own options give `own`.
    pub(super) fn cap(&self, own: Option<f64>) -> Option<f64> {
        let left = self.total_cap_and_left().map(|(_, left)| left);
        let caps = [own, self.write_cap.get().copied(), left];
        caps.into_iter().flatten().reduce(f64::min)
    }

    pub(crate) fn add_charge(&self, charge: f64) {
        lock(&self.totals).spent += to_milli_ru(charge);
    }

    /// The request units that the whole statement has spent. A worker estimates this by assuming
    /// that the other workers spend as fast as it does.
    pub(crate) fn spent(&self) -> f64 {
        lock(&self.totals).spent as f64 / 1000.0 / self.share()
    }

    /// The request units that this process may still spend under `cap`.
    pub(crate) fn left_of(&self, cap: f64) -> f64 {
        (cap - self.spent()).max(0.0) * self.share()
    }

    /// The request units that are set aside for the requests in flight.
    pub(crate) fn reserved(&self) -> f64 {
        lock(&self.totals).reserved as f64 / 1000.0
    }

    fn share(&self) -> f64 {
        self.share.get().copied().unwrap_or(1.0)
    }

    /// Sets `estimate` aside for a request. If the cap has no room for that, it waits for the
    /// requests in flight, which may cost less than was thought, and then takes what is left.
    pub(super) async fn reserve(&self, estimate: f64, cap: Option<f64>) -> Reservation<'_> {
        loop {
            let request_ended = self.request_ended.notified();
            if let Some(reservation) = self.try_reserve(to_milli_ru(estimate), cap) {
                return reservation;
            }
            let _ = timeout(MAX_WAIT, request_ended).await;
        }
    }

    fn try_reserve(&self, estimate: u64, cap: Option<f64>) -> Option<Reservation<'_>> {
        let limit = cap.map_or(u64::MAX, |cap| to_milli_ru(cap * READ_LIMIT * self.share()));
        let mut totals = lock(&self.totals);
        // Reserving at least something makes the next request wait for this one.
        let free = limit.saturating_sub(totals.spent + totals.reserved).max(1);
        let is_worth_waiting =
            totals.reserved > 0 && totals.changed_at.is_some_and(|at| at.elapsed() < MAX_WAIT);
        if estimate > free && is_worth_waiting {
            return None;
        }
        let milli_ru = estimate.min(free);
        totals.reserved += milli_ru;
        totals.in_flight += 1;
        totals.changed_at = Some(Instant::now());
        Some(Reservation {
            spending: self,
            milli_ru,
        })
    }

    /// Whether the statement may send another request under `cap`.
    pub(super) fn has_room(&self, cap: f64) -> bool {
        self.spent() < cap && !lock(&self.totals).has_stopped
    }

    /// Fails if the statement has spent more than `cap`.
    pub(super) async fn check_not_exceeded(&self, cap: Option<f64>) -> Result<()> {
        match cap {
            Some(cap) if self.spent() > cap => Err(self.cap_error(cap).await),
            _ => Ok(()),
        }
    }

    /// Lets no further request under a cap be sent.
    pub(crate) fn stop(&self) {
        lock(&self.totals).has_stopped = true;
    }

    /// Waits for the requests in flight, so that their charges are known, and returns the error of
    /// a statement that `cap` has stopped.
    pub(crate) async fn cap_error(&self, cap: f64) -> Error {
        loop {
            let request_ended = self.request_ended.notified();
            let is_idle = lock(&self.totals).in_flight == 0;
            if is_idle || timeout(MAX_WAIT, request_ended).await.is_err() {
                return self.error_for(cap);
            }
        }
    }
}
