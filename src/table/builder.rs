//! Opening a table or a change feed.

use std::collections::HashSet;

use datafusion::arrow::datatypes::SchemaRef;

use super::opened::TableContext;
use super::{CosmosChangeFeed, CosmosTable};
use crate::error::Result;
use crate::options::CosmosOptions;

/// Opens a container as a [`CosmosTable`] or a [`CosmosChangeFeed`]. From [`CosmosTable::builder`].
#[derive(Debug, Clone)]
#[must_use]
pub struct CosmosTableBuilder {
    table_context: TableContext,
    location: String,
    options: CosmosOptions,
    schema: Option<SchemaRef>,
    pub(crate) definition: Option<String>,
    /// The declared columns whose type is `JSON`.
    pub(crate) json_columns: HashSet<String>,
}

impl CosmosTableBuilder {
    pub(crate) fn new(table_context: TableContext, location: &str) -> Self {
        Self {
            table_context,
            location: location.to_owned(),
            options: CosmosOptions::new(),
            schema: None,
            definition: None,
            json_columns: HashSet::new(),
        }
    }

    /// Options for this table, on top of the account's.
    pub fn with_options(mut self, options: CosmosOptions) -> Self {
        self.options = options;
        self
    }

    /// Declares the columns, so that no documents are sampled.
    pub fn with_schema(mut self, schema: SchemaRef) -> Self {
        self.schema = Some(schema);
        self
    }

    /// Opens the container's documents.
    pub async fn open(self) -> Result<CosmosTable> {
        let opened = self
            .table_context
            .bind(&self.location, &self.options)
            .await?;
        let table = Box::pin(CosmosTable::new(
            opened,
            self.schema.as_deref(),
            self.definition,
        ))
        .await?;
        Ok(CosmosTable {
            json_columns: self.json_columns,
            ..table
        })
    }

    /// Opens the container's change feed.
    pub async fn open_change_feed(self) -> Result<CosmosChangeFeed> {
        let opened = self
            .table_context
            .bind(&self.location, &self.options)
            .await?;
        Box::pin(CosmosChangeFeed::new(
            opened,
            self.schema.as_deref(),
            self.definition,
        ))
        .await
    }
}
