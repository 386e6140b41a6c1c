//! What a table must offer for its documents to be kept.

use std::sync::Arc;

use datafusion::arrow::datatypes::{FieldRef, Schema, SchemaRef};
use datafusion::catalog::TableProvider;
use datafusion::error::Result;

/// What a table's column is to the documents behind it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    /// A view of the property of its name, whose original JSON the table can give.
    Property,
    /// It has no original JSON. A wildcard adds its value to the document.
    Value,
    /// It is about the document, and a wildcard does not write it.
    Metadata,
}

pub(crate) trait DocumentSource {
    fn role(&self, column: &str) -> Role;

    /// Whether a wildcard stands for whole documents, and not for a list of the columns.
    fn has_documents(&self) -> bool;

    /// The same table with further columns, which [`Original`](crate::json::original::Original) has named.
    fn with_originals(&self, hidden: Vec<FieldRef>) -> Result<Arc<dyn TableProvider>>;
}

pub(crate) enum Source<'a> {
    Documents(&'a dyn DocumentSource),
    /// It holds a view of documents and has lost the rest. The text says how to avoid that.
    ViewOnly(&'static str),
    Other,
}

/// Tells what kind of table a provider is. This module knows none of their types.
pub(crate) type ClassifyTable = for<'a> fn(&'a Arc<dyn TableProvider>) -> Source<'a>;

pub(crate) fn with_columns(schema: &Schema, added: Vec<FieldRef>) -> SchemaRef {
    Arc::new(Schema::new(
        schema
            .fields()
            .iter()
            .cloned()
            .chain(added)
            .collect::<Vec<_>>(),
    ))
}
