//! Estimates how much a scan will read, from the container's size and its indexing policy.

use serde::{Deserialize, Serialize};

use super::partitioning::ScanLayout;
use crate::cosmos::{Container, ContainerDetails};
use crate::json::path::Path;
use crate::options::CosmosOptions;
use crate::query::cost::CostModel;
use crate::query::predicate::Predicate;
use crate::query::route::KeyedPredicate;

/// The fraction of rows that a filter is assumed to keep. It is DataFusion's own default.
pub(super) const FILTER_SELECTIVITY: f64 = 0.2;
/// From this many documents in a range, a plan must not cost more than a plain query would. Below
/// it, all plans cost little.
const LARGE_RANGE: usize = 10_000;

/// The estimated size of a scan. The field names are part of the plans that are sent to workers.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Estimate {
    /// The number of documents in the whole container.
    pub(crate) container_rows: Option<usize>,
    /// The size of the whole container.
    pub(crate) container_bytes: Option<usize>,
    /// The average number of documents in a range. A count of zero is more often stale than true,
    /// so it is treated as unknown.
    pub(crate) range_rows: Option<usize>,
    /// The number of documents that the index cannot rule out, which a plain query loads.
    pub(crate) candidates: Option<usize>,
    /// The number of rows that the scan returns.
    pub(crate) rows: Option<usize>,
    /// The size of the documents of those rows.
    pub(crate) bytes: Option<usize>,
}

impl Estimate {
    /// Scales the container's size by the share of its ranges that is read, by the filter and by
    /// the limit.
    pub(crate) fn new(
        container: &Container,
        details: &ContainerDetails,
        options: &CosmosOptions,
        predicate: &Predicate,
        layout: &ScanLayout,
        limit: Option<usize>,
    ) -> Self {
        let container_rows = options.read().row_count.or(details.documents);
        let share = (layout.ranges_read() as f64 / layout.ranges.max(1) as f64).min(1.0);
        let listed_ids = listed_ids(predicate);
        let rows_kept = |is_filtered: bool| {
            let fraction = if is_filtered { FILTER_SELECTIVITY } else { 1.0 };
            let scaled =
                container_rows.map(|total| (total as f64 * share * fraction).ceil() as usize);
            scaled.into_iter().chain(listed_ids).min()
        };
        let is_narrowed = details.indexing.indexed_part(predicate) != Predicate::TRUE
            || KeyedPredicate::new(predicate, &container.key_paths).is_some();
        let rows = rows_kept(*predicate != Predicate::TRUE);
        let estimate = Self {
            container_rows,
            container_bytes: options.read().size_in_bytes.or(details.bytes),
            range_rows: container_rows
                .filter(|total| *total > 0)
                .map(|total| total / layout.ranges.max(1)),
            candidates: rows_kept(is_narrowed),
            rows: None,
            bytes: None,
        };
        estimate.with_rows(rows.map(|rows| rows.min(limit.unwrap_or(usize::MAX))))
    }

    /// Sets the number of rows, and scales the bytes to it. They are not scaled by the projection,
    /// because RU depend on the whole documents loaded.
    pub(crate) fn with_rows(self, rows: Option<usize>) -> Self {
        let fraction = match rows.zip(self.container_rows) {
            Some((rows, total)) => rows as f64 / total.max(1) as f64,
            None => 1.0,
        };
        let bytes = (self.container_bytes).map(|total| (total as f64 * fraction).ceil() as usize);
        Self {
            rows,
            bytes,
            ..self
        }
    }

    pub(crate) fn cost_model(&self) -> CostModel {
        CostModel::new(self.container_rows, self.container_bytes)
    }

    /// Whether the ranges are large, or of unknown size.
    pub(crate) fn may_have_large_ranges(&self) -> bool {
        self.range_rows.is_none_or(|rows| rows >= LARGE_RANGE)
    }
}

/// The number of ids that a predicate is limited to. An id seldom recurs under another key.
pub(super) fn listed_ids(predicate: &Predicate) -> Option<usize> {
    (predicate.conjuncts().iter())
        .filter_map(Predicate::as_value_list)
        .filter(|list| list.column(&Path::top("id")).is_some())
        .map(|list| list.rows().len())
        .min()
}
