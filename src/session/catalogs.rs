//! The Cosmos catalogs that are installed in a session, by name.

use std::sync::Arc;

use crate::catalog::CosmosCatalog;
use crate::cosmos::Location;

/// An installed catalog with its name in SQL.
#[derive(Debug, Clone)]
pub(super) struct NamedCatalog {
    pub(super) name: String,
    pub(super) catalog: CosmosCatalog,
}

/// Only these take DDL. A catalog that the application registers itself never deletes anything.
#[derive(Debug, Clone)]
pub(super) struct Catalogs {
    /// Its account also serves the statements that name no catalog, such as `COPY`.
    pub(super) main: NamedCatalog,
    pub(super) others: Arc<[NamedCatalog]>,
}

impl Catalogs {
    pub(super) fn iter(&self) -> impl Iterator<Item = &NamedCatalog> {
        std::iter::once(&self.main).chain(self.others.iter())
    }

    pub(super) fn get(&self, name: &str) -> Option<&CosmosCatalog> {
        let named = self.iter().find(|named| named.name == name)?;
        Some(&named.catalog)
    }

    /// Has a container's columns inferred again, after a write that may add properties.
    ///
    /// A table's options can name any account, so every catalog is told.
    pub(super) fn forget_columns(&self, location: &Location) {
        for NamedCatalog { catalog, .. } in self.iter() {
            catalog.forget_columns(&location.database, Some(&location.container));
        }
    }
}
