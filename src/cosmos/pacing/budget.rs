//! A throughput control group's budget of request units, and the request sizes that suit it.

use std::sync::Mutex;

use super::limiter::Limiter;
use super::request_size::RequestSize;
use crate::lock::lock;

/// Requests are sized so that one costs at most this many seconds of the budget.
const SECONDS_PER_REQUEST: f64 = 0.25;
/// The fewest documents to ask for. Each page has a fixed cost of a few RU, which would make up
/// most of the cost of a smaller page.
const MIN_PAGE_SIZE: usize = 10;
/// The request units that a page may cost however small the budget is, for the same reason.
const MIN_PAGE_COST: f64 = 20.0;
/// The request units assumed for reading a document until a cost has been measured. The value suits
/// documents of several kilobytes, so that the first requests are too small rather than too large.
const INITIAL_READ_COST: f64 = 1.0;
/// The same for writing a document.
const INITIAL_WRITE_COST: f64 = 20.0;

/// A limit on request units per second, with the average costs that predict a request's charge.
#[derive(Debug)]
pub(crate) struct Budget {
    pub(crate) limiter: Limiter,
    costs: Mutex<AverageCosts>,
}

/// Moving averages of costs in RU. Each is `None` until its first sample.
#[derive(Debug, Default)]
struct AverageCosts {
    read_request: Option<f64>,
    read_item: Option<f64>,
    written_item: Option<f64>,
}

impl AverageCosts {
    fn read_item(&self) -> f64 {
        self.read_item.unwrap_or(INITIAL_READ_COST)
    }

    fn written_item(&self) -> f64 {
        self.written_item.unwrap_or(INITIAL_WRITE_COST)
    }
}

/// Adds a sample to an exponential moving average.
fn update_average(average: &mut Option<f64>, sample: f64) {
    *average = Some(average.map_or(sample, |average| 0.7 * average + 0.3 * sample));
}

impl Budget {
    pub(crate) fn new(rate: f64) -> Self {
        Self {
            limiter: Limiter::new(rate),
            costs: Mutex::default(),
        }
    }

    /// The request units that one request should cost at most.
    fn target_request_cost(&self) -> f64 {
        self.limiter.rate() * SECONDS_PER_REQUEST
    }

    /// The number of documents that the budget allows in one page.
    pub(crate) fn page_size(&self) -> usize {
        let affordable =
            self.target_request_cost().max(MIN_PAGE_COST) / lock(&self.costs).read_item();
        (affordable as usize).max(MIN_PAGE_SIZE)
    }

    /// The number of operations that the budget allows in one batch.
    pub(crate) fn batch_size(&self) -> usize {
        ((self.target_request_cost() / lock(&self.costs).written_item()) as usize).max(1)
    }

    /// Predicts a request's charge in RU.
    pub(crate) fn estimate(&self, request_size: RequestSize) -> f64 {
        let costs = lock(&self.costs);
        match request_size {
            RequestSize::Read(items) => costs
                .read_request
                .unwrap_or(items as f64 * costs.read_item()),
            RequestSize::Write { items, .. } => items as f64 * costs.written_item(),
            RequestSize::EndOfQuery => 0.0,
        }
    }

    /// Updates the averages after a successful request. `items` is the number of documents that a
    /// read returned.
    pub(crate) fn record_cost(&self, request_size: RequestSize, charge: f64, items: usize) {
        let is_expensive = charge > self.target_request_cost().max(MIN_PAGE_COST);
        let mut costs = lock(&self.costs);
        match request_size {
            RequestSize::Write { items, .. } => {
                update_average(&mut costs.written_item, charge / items.max(1) as f64)
            }
            RequestSize::Read(max_items) => {
                update_average(&mut costs.read_request, charge);
                // A short, cheap page says little about what a document costs.
                if items >= max_items.max(2) || (is_expensive && items > 0) {
                    update_average(&mut costs.read_item, charge / items as f64);
                }
            }
            RequestSize::EndOfQuery => {}
        }
    }
}
