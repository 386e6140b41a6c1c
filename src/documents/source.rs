//! The trait through which a table provides the original JSON of its documents.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::datatypes::{FieldRef, Schema, SchemaRef};
use datafusion::catalog::TableProvider;
use datafusion::error::Result;

use crate::json::infer::SampledNumbers;

/// How a table's column relates to the documents behind the table.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ColumnRole {
    /// The column shows the property of the same name, whose original JSON the table can provide.
    Property,
    /// The column has no original JSON. A wildcard adds its value to the document.
    Value,
    /// The column describes the document. A wildcard does not write it.
    Metadata,
}

/// What is known of a column that a query passes on from a table.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct ColumnFacts {
    /// It is a number or a boolean only because text looked like one, in a CSV cell or in the name
    /// of a folder.
    pub(crate) is_guessed: bool,
    /// It comes from a CSV or Parquet file, which has NULL for a property that was absent.
    pub(crate) is_never_absent: bool,
    /// It comes from a file, and has an integer that a double cannot hold.
    pub(crate) has_long_integers: bool,
    /// The sample has numbers among other kinds in it, or in one of its fields.
    pub(crate) is_mixed: bool,
}

/// A table that can provide the original JSON behind its columns.
pub(crate) trait DocumentSource {
    /// Returns how the column of this name relates to the documents.
    fn role(&self, column: &str) -> ColumnRole;

    /// Whether a wildcard stands for whole documents rather than for a list of the columns.
    fn has_documents(&self) -> bool;

    /// Describes the numbers in the sample that the columns were inferred from, if there was one.
    fn sampled_numbers(&self) -> &Arc<SampledNumbers>;

    /// Describes a column of a file. The sample tells the rest.
    fn column_facts(&self, _column: &str) -> ColumnFacts {
        ColumnFacts::default()
    }

    /// Returns a copy that also has these system columns, if its documents have them.
    fn with_system_columns(
        &self,
        _names: BTreeSet<&'static str>,
    ) -> Option<Arc<dyn TableProvider>> {
        None
    }

    /// The system columns that the table has only because one statement names them.
    fn added_columns(&self) -> &[&'static str] {
        &[]
    }

    /// Whether its rows decide what an UPDATE, a DELETE or a MERGE changes in a container.
    fn is_for_modification(&self) -> bool {
        false
    }

    /// Returns the same table with `hidden` appended to its columns. The name of each says what it
    /// holds: see [`Original`](crate::json::original::Original).
    fn with_originals(&self, hidden: Vec<FieldRef>) -> Result<Arc<dyn TableProvider>>;
}

/// What tracing can get from a scanned table.
pub(crate) enum TableKind<'a> {
    /// The table provides original JSON.
    Documents(&'a dyn DocumentSource),
    /// The table holds a view of documents, and has lost the rest. The text is a hint for the
    /// warning, which says how to avoid that.
    ViewOnly(&'static str),
    /// The table is not backed by documents.
    Other,
}

/// Classifies a table provider. The caller supplies it, because the providers' types are defined in
/// modules that import this one.
pub(crate) type ClassifyTable = for<'a> fn(&'a Arc<dyn TableProvider>) -> TableKind<'a>;

/// Returns `schema` with `added` appended.
pub(crate) fn append_columns(schema: &Schema, added: Vec<FieldRef>) -> SchemaRef {
    Arc::new(Schema::new(
        schema
            .fields()
            .iter()
            .cloned()
            .chain(added)
            .collect::<Vec<_>>(),
    ))
}
