//! Estimates what a scan will cost, with no request of its own.

use std::fmt;

use super::estimate::FILTER_SELECTIVITY;
use super::partitioning::is_small_limit;
use super::read::merge::share_with_margin;
use super::spec::{EarlyStop, Scan, ScanMode};
use crate::options::key;
use crate::query::cost::MAX_PAGE_BYTES;
use crate::query::predicate::Predicate;
use crate::query::route::KeyedPredicate;

/// The `tracing` target of the notice that a statement reads a large container in full.
const ESTIMATE_TARGET: &str = "datafusion_cosmosdb::estimate";
/// The estimated request units from which that notice is given.
const NOTABLE_CHARGE: f64 = 10_000.0;
/// The request units of a point read of a small document.
const POINT_READ_CHARGE: f64 = 1.0;

/// A rough estimate of a scan's cost.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Cost {
    pub(crate) loaded: usize,
    pub(crate) request_units: f64,
}

impl fmt::Display for Cost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "about {} documents loaded and {:.0} RU",
            self.loaded, self.request_units
        )
    }
}

/// Estimates a scan's cost, before any runtime filter. Returns `None` if that needs the container's
/// size and it is unknown.
pub(crate) fn estimate_cost(scan: &Scan) -> Option<Cost> {
    let (model, ranges) = (scan.estimate.cost_model(), scan.layout.ranges_read());
    if scan.layout.point_reads > 0 {
        let loaded = scan.layout.point_reads;
        return Some(Cost {
            loaded,
            request_units: POINT_READ_CHARGE * loaded as f64,
        });
    }
    // The documents that are loaded until this many rows are found.
    let until = |rows: usize| {
        let loaded = if scan.is_filter_indexed() {
            rows
        } else {
            (rows as f64 / FILTER_SELECTIVITY) as usize
        };
        Some(loaded.min(scan.estimate.candidates?))
    };
    let limit = match scan.early_stop {
        EarlyStop::After(rows) => Some(rows),
        _ => scan.limit,
    };
    let (queries, loaded) = match &scan.mode {
        ScanMode::Custom(_) => return None,
        ScanMode::Rows if is_small_limit(limit, scan.options()) => (ranges.min(1), until(limit?)?),
        ScanMode::Rows => (ranges, until(limit.unwrap_or(usize::MAX))?),
        ScanMode::TopK(top_k) => (
            2 * ranges,
            until(ranges * share_with_margin(top_k.k, ranges))?,
        ),
        ScanMode::Aggregate(aggregation) => {
            match aggregation.index_queries(&scan.predicate, &scan.indexing, &scan.estimate) {
                Some(columns) => (ranges * (1 + columns.len()), 0),
                None => (ranges, scan.estimate.candidates?),
            }
        }
    };
    let page_size = if scan.options().is_set(key::PAGE_SIZE) {
        scan.options().read().page_size
    } else {
        (MAX_PAGE_BYTES / model.document_bytes).max(1)
    };
    let request_units = model.charge(queries + loaded / page_size, loaded);
    Some(Cost {
        loaded,
        request_units,
    })
}

/// Returns what a scan would cost, or `None` if it only looks up keys or asks the index. An unknown
/// cost is infinite.
#[cfg(feature = "mirror")]
pub(crate) fn charge_of_loading(scan: &Scan) -> Option<f64> {
    let is_look_up = scan.layout.point_reads > 0
        || KeyedPredicate::new(&scan.predicate, &scan.target.key_paths).is_some();
    match estimate_cost(scan) {
        _ if is_look_up => None,
        Some(cost) => (cost.loaded > 0).then_some(cost.request_units),
        None => Some(f64::INFINITY),
    }
}

/// Returns the cost of a scan that loads all of a very large container. `predicate` is the scan's
/// own, with any runtime filters.
pub(crate) fn notable_full_read(scan: &Scan, predicate: &Predicate) -> Option<Cost> {
    estimate_cost(scan).filter(|cost| {
        cost.request_units >= NOTABLE_CHARGE
            && Some(cost.loaded) == scan.estimate.container_rows
            && scan.indexing.indexed_part(predicate) == Predicate::TRUE
            && KeyedPredicate::new(predicate, &scan.target.key_paths).is_none()
    })
}

/// Logs a notice if the scan is about to load all of a very large container.
pub(crate) fn announce_full_read(scan: &Scan, predicate: &Predicate) {
    if let Some(cost) = notable_full_read(scan, predicate) {
        let (location, may) = (&scan.target.location, scan.early_stop != EarlyStop::Never);
        tracing::info!(
            target: ESTIMATE_TARGET,
            "this statement {} all of {location}. Estimate: {cost}",
            if may { "may read" } else { "reads" }
        );
    }
}
