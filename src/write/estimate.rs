//! A model of what writes cost, from the charges in Microsoft's documentation. `docs/cost.md`
//! describes it.

use bytes::Bytes;

use super::job::{Job, JobKind};
use crate::cosmos::ContainerDetails;
use crate::json::path::Path;
use crate::query::cost::CostModel;
use crate::query::index::IndexingPolicy;

/// The documented charges for creating or deleting a document with no index, by its size in KB.
pub(super) const WRITE_CHARGES: [(usize, f64); 9] = [
    (1, MIN_WRITE_CHARGE),
    (4, 6.67),
    (16, 9.52),
    (64, 22.67),
    (128, 48.19),
    (256, 98.29),
    (512, 184.57),
    (1024, 625.0),
    (2048, MAX_WRITE_CHARGE),
];
pub(super) const MIN_WRITE_CHARGE: f64 = 4.95;
pub(super) const MAX_WRITE_CHARGE: f64 = 1250.0;
/// The charge for adding a value to the index, or removing one.
const INDEX_CHARGE: f64 = 0.2;
/// The size of a value with its name, where a document's values cannot be counted.
const BYTES_PER_VALUE: usize = 100;
/// The values that a write is taken to change in a stored document, unless that is known.
const CHANGED_VALUES: usize = 2;

/// Prices the writes to one container.
#[derive(Debug, Clone, Copy)]
pub(super) struct WriteModel {
    index_charge: f64,
    average_bytes: usize,
}

impl WriteModel {
    pub(super) fn new(details: &ContainerDetails) -> Self {
        let average_bytes = CostModel::new(details.documents, details.bytes).document_bytes;
        Self::for_documents(&details.indexing, average_bytes)
    }

    pub(super) fn for_documents(indexing: &IndexingPolicy, average_bytes: usize) -> Self {
        // A policy that lists its paths indexes too few values to matter.
        let indexes_all = indexing.is_indexed(&Path::top("any other property"));
        Self {
            index_charge: if indexes_all { INDEX_CHARGE } else { 0.0 },
            average_bytes,
        }
    }

    /// The charge for a document of the container's average size, which is either changed, or else
    /// created or deleted.
    pub(super) fn average_charge(self, is_change: bool) -> f64 {
        if is_change {
            self.to_change(self.average_bytes, CHANGED_VALUES)
        } else {
            self.to_create(self.average_bytes, self.average_bytes / BYTES_PER_VALUE)
        }
    }

    /// The charge for a job's write, which would leave the document `after`.
    pub(super) fn charge_of(self, job: &Job, after: Option<&Bytes>) -> f64 {
        match (job.before(), after) {
            (Some(_), Some(after)) => match &job.kind {
                JobKind::Update { changes, .. } => self.to_change(after.len(), changes.len()),
                _ => self.to_change(after.len(), CHANGED_VALUES),
            },
            (Some(document), None) | (None, Some(document)) => {
                let values = 1 + memchr::memchr_iter(b',', document).count();
                self.to_create(document.len(), values)
            }
            (None, None) => 0.0,
        }
    }

    fn to_create(self, bytes: usize, values: usize) -> f64 {
        unindexed_charge(bytes) + self.index_charge * values as f64
    }

    /// A replace or a patch costs as much as a delete and a create.
    fn to_change(self, bytes: usize, changed_values: usize) -> f64 {
        2.0 * self.to_create(bytes, changed_values)
    }
}

/// Interpolates between the documented charges.
fn unindexed_charge(bytes: usize) -> f64 {
    let kilobytes = (bytes as f64 / 1024.0).max(1.0);
    let mut steps = WRITE_CHARGES.iter().zip(&WRITE_CHARGES[1..]);
    let step = steps.find(|(_, (size, _))| kilobytes <= *size as f64);
    step.map_or(MAX_WRITE_CHARGE, |(&(from, low), &(to, high))| {
        low + (high - low) * (kilobytes - from as f64) / (to - from) as f64
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_model_gives_the_documented_charges() {
        let model = WriteModel {
            index_charge: INDEX_CHARGE,
            average_bytes: 1024,
        };
        let charges = [
            (model.average_charge(false), 7.0),
            (model.average_charge(true), 10.8),
            (unindexed_charge(10), 4.95),
            (unindexed_charge(64 * 1024), 22.67),
            (unindexed_charge(96 * 1024), 35.43),
            (unindexed_charge(3 << 20), 1250.0),
        ];
        for (charge, documented) in charges {
            assert!((charge - documented).abs() < 0.11, "{charge} {documented}");
        }
    }
}
