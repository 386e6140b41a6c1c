//! Reads the query metrics and the index metrics of a reply.

use serde::Deserialize;

use crate::cosmos::transport::reply::{Reply, value_in_header};

/// The indexes that the service says might have made a query cheaper.
#[derive(Debug, Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct IndexMetrics {
    potential_single_indexes: Vec<PotentialIndex>,
    potential_composite_indexes: Vec<PotentialIndex>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct PotentialIndex {
    index_spec: String,
    index_specs: Vec<String>,
}

/// The number of documents that the service loaded for a page, if the reply says so.
pub(super) fn documents_loaded(reply: &Reply) -> Option<usize> {
    value_in_header(
        reply.headers.query_metrics.as_deref()?,
        "retrievedDocumentCount",
    )
}

/// Describes each index that the reply suggests. Metrics that cannot be read suggest none.
pub(super) fn suggested_indexes(reply: &Reply) -> Vec<String> {
    let metrics: IndexMetrics = (reply.headers.index_metrics.as_deref())
        .and_then(|json| serde_json::from_str(json).ok())
        .unwrap_or_default();
    let single = (metrics.potential_single_indexes.iter())
        .map(|index| format!("an index on {}", index.index_spec));
    let composite = (metrics.potential_composite_indexes.iter())
        .map(|index| format!("a composite index on ({})", index.index_specs.join(", ")));
    single.chain(composite).collect()
}
