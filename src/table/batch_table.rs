//! A batch of changes as a table in memory, whose documents can be written unchanged.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions, StringArray};
use datafusion::arrow::datatypes::{FieldRef, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;
use futures::future::BoxFuture;

use super::change_feed::CosmosChangeFeed;
use crate::documents::source::{ColumnRole, DocumentSource, append_columns};
use crate::json::documents::member;
use crate::json::infer::SampledNumbers;
use crate::json::is_metadata_property;
use crate::json::original::Original;

/// The table behind `ChangeBatch::data_frame`.
#[derive(Debug, Clone)]
pub(super) struct ChangeBatchTable {
    feed: CosmosChangeFeed,
    /// The feed's columns, followed by any hidden columns of original JSON.
    schema: SchemaRef,
    rows: Vec<RecordBatch>,
    /// The JSON of the documents in each of `rows`. It is empty unless the feed's columns are
    /// inferred.
    documents: Vec<ArrayRef>,
}

impl ChangeBatchTable {
    pub(super) fn new(
        feed: CosmosChangeFeed,
        rows: Vec<RecordBatch>,
        documents: Vec<ArrayRef>,
    ) -> Self {
        Self {
            schema: feed.schema(),
            feed,
            rows,
            documents,
        }
    }

    /// Returns the column at position `at` of one batch. A hidden column is made from the
    /// documents.
    fn column(&self, batch: usize, at: usize) -> ArrayRef {
        match (
            Original::named(self.schema.field(at).name()),
            self.documents.get(batch),
        ) {
            (Some(Original::Document), Some(documents)) => Arc::clone(documents),
            (Some(Original::Property(name)), Some(documents)) => {
                let documents = documents.as_string::<i32>().iter();
                let values = documents
                    .map(|document| std::str::from_utf8(member(document?.as_bytes(), name)?).ok());
                Arc::new(values.collect::<StringArray>())
            }
            _ => Arc::clone(self.rows[batch].column(at)),
        }
    }

    /// Plans a scan of the batches.
    fn scan_boxed<'a>(
        &'a self,
        projection: Option<&'a Vec<usize>>,
    ) -> BoxFuture<'a, Result<Arc<dyn ExecutionPlan>>> {
        Box::pin(async move {
            let projection = projection
                .cloned()
                .unwrap_or_else(|| (0..self.schema.fields().len()).collect());
            let schema = Arc::new(self.schema.project(&projection)?);
            let mut batches = Vec::new();
            for (batch, rows) in self.rows.iter().enumerate() {
                let columns = projection
                    .iter()
                    .map(|at| self.column(batch, *at))
                    .collect();
                let rows = RecordBatchOptions::new().with_row_count(Some(rows.num_rows()));
                batches.push(RecordBatch::try_new_with_options(
                    Arc::clone(&schema),
                    columns,
                    &rows,
                )?);
            }
            Ok(MemorySourceConfig::try_new_exec(&[batches], schema, None)? as _)
        })
    }
}

impl DocumentSource for ChangeBatchTable {
    fn role(&self, column: &str) -> ColumnRole {
        match self.feed.role(column) {
            // The documents are held without their system properties.
            ColumnRole::Property if is_metadata_property(column) => ColumnRole::Value,
            role => role,
        }
    }

    fn has_documents(&self) -> bool {
        self.feed.has_documents()
    }

    fn sampled_numbers(&self) -> &Arc<SampledNumbers> {
        self.feed.sampled_numbers()
    }

    fn with_originals(&self, hidden: Vec<FieldRef>) -> Result<Arc<dyn TableProvider>> {
        Ok(Arc::new(Self {
            schema: append_columns(&self.schema, hidden),
            ..self.clone()
        }))
    }
}

impl TableProvider for ChangeBatchTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    fn scan<'a: 'f, 'b: 'f, 'c: 'f, 'd: 'f, 'f>(
        &'a self,
        _: &'b dyn Session,
        projection: Option<&'c Vec<usize>>,
        _: &'d [Expr],
        _: Option<usize>,
    ) -> BoxFuture<'f, Result<Arc<dyn ExecutionPlan>>> {
        self.scan_boxed(projection)
    }
}
