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

/// The catalogs that a `CosmosSession` has installed. Only these accept DDL, so a catalog that the
/// application registers itself never deletes anything.
#[derive(Debug, Clone)]
pub(super) struct Catalogs {
    /// The catalog whose account also serves the statements that name no catalog, such as `COPY`.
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

    /// Makes the catalogs infer a container's columns again, after a write that may add properties.
    ///
    /// A table's options can name any account, so this applies to every catalog.
    pub(super) fn forget_columns(&self, location: &Location) {
        for NamedCatalog { catalog, .. } in self.iter() {
            catalog.forget_columns(&location.database, Some(&location.container));
        }
    }
}
