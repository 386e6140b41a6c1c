//! The Cosmos catalogs that are installed in a session, by name.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

use datafusion::execution::SessionState;

use crate::catalog::CosmosCatalog;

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
    /// The session's default schema, as it was before `USE` first chose a Cosmos catalog.
    pub(super) first_schema: Arc<OnceLock<SchemaName>>,
    /// Whether start-up SQL has left a view or an external table to be made later.
    pub(super) has_deferred_tables: Arc<AtomicBool>,
    /// Whether the first schema also appears in the main catalog, where its tables hide containers.
    pub(super) is_server_client: bool,
}

/// The full name of a schema.
#[derive(Debug, Clone)]
pub(super) struct SchemaName {
    pub(super) catalog: String,
    pub(super) schema: String,
}

impl SchemaName {
    /// Whether the schema lists a table of this name. It opens nothing.
    pub(super) fn has_table(&self, state: &SessionState, name: &str) -> bool {
        let catalog = state.catalog_list().catalog(&self.catalog);
        let schema = catalog.and_then(|catalog| catalog.schema(&self.schema));
        schema.is_some_and(|schema| schema.table_exist(name))
    }
}

impl Catalogs {
    pub(super) fn iter(&self) -> impl Iterator<Item = &NamedCatalog> {
        std::iter::once(&self.main).chain(self.others.iter())
    }

    pub(super) fn get(&self, name: &str) -> Option<&CosmosCatalog> {
        let named = self.iter().find(|named| named.name == name)?;
        Some(&named.catalog)
    }

    /// Returns the catalog of a statement that names none: the session's default if it is a Cosmos
    /// catalog, and otherwise the main one.
    pub(super) fn current(&self, state: &SessionState) -> &NamedCatalog {
        let default = &state.config_options().catalog.default_catalog;
        self.iter()
            .find(|named| named.name == *default)
            .unwrap_or(&self.main)
    }

    /// Returns the schema that keeps the session's own tables and views, once `USE` has left it.
    pub(super) fn first_schema(&self) -> Option<&SchemaName> {
        self.first_schema.get()
    }
}
