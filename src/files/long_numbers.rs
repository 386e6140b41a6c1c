//! The numbers in JSON and CSV files that have more digits than a double keeps.

use std::collections::{BTreeSet, HashSet};

use crate::json::infer::SampledNumbers;
use crate::json::path::Path;
use crate::warning::warning;

/// The columns of a table that have such numbers.
#[derive(Debug, Default)]
pub(super) struct LongNumbers {
    /// The top-level columns whose integers are read exactly. Only the service may round them.
    pub(super) integer_columns: HashSet<String>,
    /// The columns and fields whose numbers are rounded when they are read.
    rounded: BTreeSet<String>,
}

impl LongNumbers {
    pub(super) fn in_sample(sample: &SampledNumbers) -> Self {
        let mut long = Self::default();
        for (path, numbers) in sample.iter().filter(|(_, numbers)| numbers.is_long) {
            long.add(path, numbers.are_integers);
        }
        long
    }

    pub(super) fn add(&mut self, path: &Path, are_integers: bool) {
        if are_integers {
            self.integer_columns.extend(path.0.first().cloned());
        } else {
            self.rounded.insert(path.column_name());
        }
    }

    pub(super) fn warn_of_rounded(&self) {
        const MAX_NAMED: usize = 20;
        for column in self.rounded.iter().take(MAX_NAMED) {
            warning!(
                "column {column} has numbers with more digits than a double keeps, which a query or \
                 the service will round: to keep them, declare it as DECIMAL or VARCHAR"
            );
        }
    }
}
