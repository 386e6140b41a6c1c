//! Opens a container as a table or as a change feed.

use std::collections::HashSet;

use datafusion::arrow::datatypes::SchemaRef;

use super::change_feed::CosmosChangeFeed;
use super::container::CosmosTable;
use super::opened::TableContext;
use crate::cosmos::CosmosAccount;
use crate::error::Result;
use crate::options::CosmosOptions;

/// Opens a container as a [`CosmosTable`] or a [`CosmosChangeFeed`].
///
/// Get one from [`CosmosTable::builder`].
#[derive(Debug, Clone)]
#[must_use]
pub struct CosmosTableBuilder {
    table_context: TableContext,
    location: String,
    options: CosmosOptions,
    schema: Option<SchemaRef>,
    /// The SQL that created the table, for `SHOW CREATE TABLE`.
    pub(crate) definition: Option<String>,
    /// The declared columns whose type is `JSON`.
    pub(crate) json_columns: HashSet<String>,
}

impl CosmosTable {
    /// Opens `database/container`, and infers its columns from a sample.
    pub async fn open(account: &CosmosAccount, location: &str) -> Result<Self> {
        Self::builder(account, location).open().await
    }

    /// Returns a builder, for a table with its own options or declared columns, or for a change
    /// feed.
    pub fn builder(account: &CosmosAccount, location: &str) -> CosmosTableBuilder {
        CosmosTableBuilder::new(account.into(), location)
    }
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

    /// Sets options for this table, which override the account's.
    pub fn with_options(mut self, options: CosmosOptions) -> Self {
        self.options = options;
        self
    }

    /// Declares the columns, so that no documents are sampled.
    pub fn with_schema(mut self, schema: SchemaRef) -> Self {
        self.schema = Some(schema);
        self
    }

    /// Opens the container as a table of its documents.
    pub async fn open(self) -> Result<CosmosTable> {
        let opened = self
            .table_context
            .open_container(&self.location, &self.options)
            .await?;
        let mut table = Box::pin(CosmosTable::new(
            opened,
            self.schema.as_deref(),
            self.definition,
        ))
        .await?;
        table.json_columns = self.json_columns;
        Ok(table)
    }

    /// Opens the container's change feed.
    pub async fn open_change_feed(self) -> Result<CosmosChangeFeed> {
        let opened = self
            .table_context
            .open_container(&self.location, &self.options)
            .await?;
        Box::pin(CosmosChangeFeed::new(
            opened,
            self.schema.as_deref(),
            self.definition,
        ))
        .await
    }
}
