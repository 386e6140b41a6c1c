//! How much a scan will read, for DataFusion's planner.

use super::partitioning::Layout;
use crate::cosmos::Details;
use crate::options::CosmosOptions;
use crate::query::predicate::Predicate;

/// DataFusion's own guess at what a filter keeps.
const FILTER_SELECTIVITY: f64 = 0.2;

#[derive(Debug, Clone, Copy, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct Estimate {
    pub(crate) container_rows: Option<usize>,
    pub(crate) rows: Option<usize>,
    pub(crate) bytes: Option<usize>,
}

pub(crate) fn estimate(
    details: &Details,
    options: &CosmosOptions,
    predicate: &Predicate,
    layout: &Layout,
    limit: Option<usize>,
) -> Estimate {
    let container_rows = options.read().row_count.or(details.documents);
    let visited = (layout.partitions.iter().map(Vec::len).sum::<usize>() as f64
        / layout.ranges.max(1) as f64)
        .min(1.0);
    let mut share = visited
        * if *predicate == Predicate::TRUE {
            1.0
        } else {
            FILTER_SELECTIVITY
        };
    let max_rows = limit
        .into_iter()
        .chain((layout.point_reads > 0).then_some(layout.point_reads))
        .min();
    if let Some((most, all)) = max_rows.zip(container_rows) {
        share = share.min(most as f64 / all.max(1) as f64);
    }
    // Bytes are not scaled by the projection: request units go by the documents that are loaded.
    let scaled = |total: Option<usize>| total.map(|total| (total as f64 * share).ceil() as usize);
    Estimate {
        container_rows,
        rows: scaled(container_rows),
        bytes: scaled(options.read().size_in_bytes.or(details.bytes)),
    }
}
