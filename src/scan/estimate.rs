//! Estimates how much a scan will read, for DataFusion's planner.

use serde::{Deserialize, Serialize};

use super::partitioning::ScanLayout;
use crate::cosmos::ContainerDetails;
use crate::options::CosmosOptions;
use crate::query::predicate::Predicate;

/// The fraction of rows that a filter is assumed to keep. It is DataFusion's own default.
const FILTER_SELECTIVITY: f64 = 0.2;

/// The estimated size of a scan. The field names are part of the plans that are sent to workers.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Estimate {
    /// The number of documents in the whole container.
    pub(crate) container_rows: Option<usize>,
    /// The number of rows that the scan returns.
    pub(crate) rows: Option<usize>,
    /// The size of the documents that the scan loads.
    pub(crate) bytes: Option<usize>,
}

/// Scales the container's size by the share of its ranges that is read, by the filter and by the
/// limit.
pub(crate) fn estimate(
    details: &ContainerDetails,
    options: &CosmosOptions,
    predicate: &Predicate,
    layout: &ScanLayout,
    limit: Option<usize>,
) -> Estimate {
    let container_rows = options.read().row_count.or(details.documents);
    let ranges_read: usize = layout.partitions.iter().map(Vec::len).sum();
    let mut fraction = (ranges_read as f64 / layout.ranges.max(1) as f64).min(1.0);
    if *predicate != Predicate::TRUE {
        fraction *= FILTER_SELECTIVITY;
    }
    let max_rows = limit
        .into_iter()
        .chain((layout.point_reads > 0).then_some(layout.point_reads))
        .min();
    if let Some((max_rows, total_rows)) = max_rows.zip(container_rows) {
        fraction = fraction.min(max_rows as f64 / total_rows.max(1) as f64);
    }
    // Bytes are not scaled by the projection, because RU depend on the whole documents loaded.
    let scaled =
        |total: Option<usize>| total.map(|total| (total as f64 * fraction).ceil() as usize);
    Estimate {
        container_rows,
        rows: scaled(container_rows),
        bytes: scaled(options.read().size_in_bytes.or(details.bytes)),
    }
}
