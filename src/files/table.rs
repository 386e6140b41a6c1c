//! The `TableProvider` for files.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Constraints;
use datafusion::datasource::listing::{ListingTable, ListingTableConfig};
use datafusion::error::Result;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use futures::future::BoxFuture;

use super::bad_records::FirstError;
use super::kind::FileKind;
use super::listing::Listing;
use crate::documents::source::{ColumnFacts, ColumnRole, DocumentSource, append_columns};
use crate::json::infer::SampledNumbers;
use crate::plan::rejects::ORIGIN_COLUMN;

/// A listing table that can also provide the original JSON behind its columns.
#[derive(Debug, Clone)]
pub(crate) struct FileTable {
    pub(super) inner: Arc<ListingTable>,
    /// The configuration of `inner`, kept to rebuild it with hidden columns.
    pub(super) config: ListingTableConfig,
    pub(super) listing: Listing,
    /// The inferred columns that keep their original JSON, or their CSV text, when they are
    /// written.
    pub(super) originals: Arc<HashSet<String>>,
    /// Whether a wildcard stands for whole documents, as it does for JSON with inferred columns.
    pub(super) has_documents: bool,
    /// The first record that inference could not read. It fails any scan that cannot leave it out.
    pub(super) first_error: FirstError,
    pub(super) numbers: Arc<SampledNumbers>,
    /// The columns that are numbers or booleans only because their text looks like those.
    pub(super) guessed: Arc<HashSet<String>>,
    /// The columns with an integer that a double cannot hold.
    pub(super) long_integers: Arc<HashSet<String>>,
}

/// Returns the inferred columns whose type may not show exactly what the file holds.
pub(super) fn columns_with_originals(kind: FileKind, schema: &SchemaRef) -> HashSet<String> {
    let has_original = |field: &&FieldRef| match kind {
        FileKind::Json => true,
        FileKind::Csv => !crate::json::is_text(field.data_type()),
        FileKind::Parquet => false,
    };
    schema
        .fields()
        .iter()
        .filter(has_original)
        .map(|field| field.name().clone())
        .collect()
}

impl DocumentSource for FileTable {
    fn role(&self, column: &str) -> ColumnRole {
        if self.originals.contains(column) {
            ColumnRole::Property
        } else {
            ColumnRole::Value
        }
    }

    fn has_documents(&self) -> bool {
        self.has_documents
    }

    fn sampled_numbers(&self) -> &Arc<SampledNumbers> {
        &self.numbers
    }

    fn column_facts(&self, column: &str) -> ColumnFacts {
        ColumnFacts {
            is_never_absent: self.listing.kind != Some(FileKind::Json),
            is_guessed: self.guessed.contains(column),
            has_long_integers: self.long_integers.contains(column),
            ..ColumnFacts::default()
        }
    }

    fn with_originals(&self, hidden: Vec<FieldRef>) -> Result<Arc<dyn TableProvider>> {
        let mut config = self.config.clone();
        config.file_schema = config
            .file_schema
            .map(|schema| append_columns(&schema, hidden));
        Ok(Arc::new(Self {
            inner: Arc::new(ListingTable::try_new(config.clone())?),
            config,
            ..self.clone()
        }))
    }
}

impl FileTable {
    /// Returns the same table with the column [`ORIGIN_COLUMN`], if its files have lines. In a write,
    /// its scans leave out the records that they cannot read.
    pub(crate) fn with_origins(&self) -> Result<Option<Arc<dyn TableProvider>>> {
        let table = Self {
            first_error: FirstError::default(),
            ..self.clone()
        };
        let origin = Arc::new(Field::new(ORIGIN_COLUMN, DataType::Utf8, true));
        let has_lines = self.listing.kind != Some(FileKind::Parquet);
        (has_lines.then(|| table.with_originals(vec![origin]))).transpose()
    }

    /// Calling a method of the listing table through this is quicker to compile.
    fn as_provider(&self) -> &dyn TableProvider {
        self.inner.as_ref()
    }

    /// Plans a scan of the files that the listing includes.
    fn scan_boxed<'a>(
        &'a self,
        state: &'a dyn Session,
        projection: Option<&'a Vec<usize>>,
        filters: &'a [Expr],
        limit: Option<usize>,
    ) -> BoxFuture<'a, Result<Arc<dyn ExecutionPlan>>> {
        // For a plain `week = 9`, DataFusion would list only the folder that it would name so
        // itself, and miss `week=09`.
        let filters: Vec<Expr> = filters.iter().cloned().map(Expr::is_true).collect();
        Box::pin(async move {
            self.first_error.check()?;
            self.inner
                .scan(&self.listing.session(state)?, projection, &filters, limit)
                .await
        })
    }
}

impl TableProvider for FileTable {
    fn schema(&self) -> SchemaRef {
        self.inner.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn constraints(&self) -> Option<&Constraints> {
        self.inner.constraints()
    }

    fn get_table_definition(&self) -> Option<&str> {
        self.inner.get_table_definition()
    }

    fn get_column_default(&self, column: &str) -> Option<&Expr> {
        self.inner.get_column_default(column)
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        self.inner.supports_filters_pushdown(filters)
    }

    fn scan<'a: 'f, 'b: 'f, 'c: 'f, 'd: 'f, 'f>(
        &'a self,
        state: &'b dyn Session,
        projection: Option<&'c Vec<usize>>,
        filters: &'d [Expr],
        limit: Option<usize>,
    ) -> BoxFuture<'f, Result<Arc<dyn ExecutionPlan>>> {
        self.scan_boxed(state, projection, filters, limit)
    }

    fn insert_into<'a: 'f, 'b: 'f, 'f>(
        &'a self,
        state: &'b dyn Session,
        input: Arc<dyn ExecutionPlan>,
        kind: InsertOp,
    ) -> BoxFuture<'f, Result<Arc<dyn ExecutionPlan>>> {
        self.as_provider().insert_into(state, input, kind)
    }
}
