//! The columns that catalogs keep for each container, so that a write can say when they are out of
//! date.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};

use datafusion::arrow::datatypes::Schema;

use super::location::Location;
use crate::lock::lock;

/// The inferred columns of the sessions that share their accounts.
///
/// A table's options can name any account, so a write counts for every container of its name.
#[derive(Debug, Default)]
pub(crate) struct InferredColumns(Mutex<HashMap<Location, Entry>>);

#[derive(Debug, Default)]
struct Entry {
    /// Goes up after each write that the columns may not show.
    version: u64,
    schemas: Vec<Weak<Schema>>,
}

impl InferredColumns {
    /// Columns are up to date while this stays as it was before their sample was read.
    pub(crate) fn version(&self, location: &Location) -> u64 {
        lock(&self.0).get(location).map_or(0, |entry| entry.version)
    }

    /// Records columns that a catalog keeps.
    pub(crate) fn add(&self, location: &Location, schema: &Arc<Schema>) {
        let mut entries = lock(&self.0);
        let schemas = &mut entries.entry(location.clone()).or_default().schemas;
        schemas.retain(|schema| schema.strong_count() > 0);
        schemas.push(Arc::downgrade(schema));
    }

    /// Returns the columns that are kept for a container.
    pub(crate) fn schemas(&self, location: &Location) -> Vec<Arc<Schema>> {
        let entries = lock(&self.0);
        let schemas = entries
            .get(location)
            .into_iter()
            .flat_map(|entry| &entry.schemas);
        schemas.filter_map(Weak::upgrade).collect()
    }

    /// Makes the catalogs infer a container's columns again.
    pub(crate) fn invalidate(&self, location: &Location) {
        let mut entries = lock(&self.0);
        let entry = entries.entry(location.clone()).or_default();
        entry.version += 1;
        entry.schemas.clear();
    }
}
