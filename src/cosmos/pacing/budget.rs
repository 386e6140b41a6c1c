//! A group's request units, and what its requests have been costing.

use std::sync::Mutex;

use super::limiter::Limiter;
use super::request_size::RequestSize;
use crate::lock::lock;

/// One request should cost no more than this much of the budget.
const SECONDS_PER_REQUEST: f64 = 0.25;
/// Each page has a fixed cost of a few RU, so smaller pages would mostly pay for that.
const SMALLEST_PAGE: usize = 10;
const CHEAPEST_USEFUL_PAGE: f64 = 20.0;

#[derive(Debug)]
pub(crate) struct Budget {
    pub(crate) limiter: Limiter,
    costs: Mutex<Costs>,
}

/// Moving averages in RU, none until a reply has been seen.
#[derive(Debug, Default)]
struct Costs {
    read_request: Option<f64>,
    read_item: Option<f64>,
    written_item: Option<f64>,
}

impl Costs {
    /// The guesses suit documents of several kilobytes, so that first requests err on the small side.
    fn read_item(&self) -> f64 {
        self.read_item.unwrap_or(1.0)
    }

    fn written_item(&self) -> f64 {
        self.written_item.unwrap_or(20.0)
    }
}

fn blend(average: &mut Option<f64>, sample: f64) {
    *average = Some(average.map_or(sample, |average| 0.7 * average + 0.3 * sample));
}

impl Budget {
    pub(crate) fn new(rate: f64) -> Self {
        Self {
            limiter: Limiter::new(rate),
            costs: Mutex::default(),
        }
    }

    fn allowance(&self) -> f64 {
        self.limiter.rate() * SECONDS_PER_REQUEST
    }

    pub(crate) fn page_size(&self) -> usize {
        let affordable = self.allowance().max(CHEAPEST_USEFUL_PAGE) / lock(&self.costs).read_item();
        (affordable as usize).max(SMALLEST_PAGE)
    }

    pub(crate) fn batch_size(&self) -> usize {
        ((self.allowance() / lock(&self.costs).written_item()) as usize).max(1)
    }

    pub(crate) fn estimate(&self, request_size: RequestSize) -> f64 {
        let costs = lock(&self.costs);
        match request_size {
            RequestSize::Read(items) => costs
                .read_request
                .unwrap_or(items as f64 * costs.read_item()),
            RequestSize::Write { items, .. } => items as f64 * costs.written_item(),
            RequestSize::Unlikely => 0.0,
        }
    }

    /// Takes note of a successful request, which returned `items` if it was a read.
    pub(crate) fn learn(&self, request_size: RequestSize, charge: f64, items: usize) {
        let is_dear = charge > self.allowance().max(CHEAPEST_USEFUL_PAGE);
        let mut costs = lock(&self.costs);
        match request_size {
            RequestSize::Write { items, .. } => {
                blend(&mut costs.written_item, charge / items.max(1) as f64)
            }
            RequestSize::Read(asked) => {
                blend(&mut costs.read_request, charge);
                // A short, cheap page says little about what a document costs.
                if items >= asked.max(2) || (is_dear && items > 0) {
                    blend(&mut costs.read_item, charge / items as f64);
                }
            }
            RequestSize::Unlikely => {}
        }
    }
}
