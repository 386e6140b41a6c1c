//! The `TableProvider` for a container's change feed.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::config::ConfigOptions;
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use futures::future::{BoxFuture, ready};

use super::columns::{SchemaSource, TableColumns, table_columns};
use super::local_filter::scan_with_filters;
use super::opened::OpenedContainer;
use crate::documents::source::{ColumnRole, DocumentSource, append_columns};
use crate::error::{Error, invalid};
use crate::feed::checkpoint::Checkpoint;
use crate::feed::columns::{is_metadata_column, metadata_fields};
use crate::feed::exec::CosmosChangeFeedExec;
use crate::feed::folder::CheckpointFolder;
use crate::feed::read::{FeedExtent, FeedRead};
use crate::feed::settings::FeedSettings;
use crate::json::ITEM_IDENTITY;
use crate::json::infer::SampledNumbers;
use crate::options::ChangeFeedMode;
use crate::options::settings::SessionSettings;
use crate::warning::warning;

/// A container's change feed, as a read-only table. Open one with
/// [`CosmosTableBuilder::open_change_feed`](crate::CosmosTableBuilder::open_change_feed).
///
/// A query reads from the checkpoint, or from `changeFeed.startFrom`, up to the present. Once the
/// whole statement has succeeded the checkpoint moves, so each change is delivered at least once.
/// That needs [`CosmosSession::install`](crate::CosmosSession::install), whereas [`Self::batches`]
/// works in any session.
#[derive(Debug, Clone)]
pub struct CosmosChangeFeed {
    pub(super) opened: OpenedContainer,
    schema: SchemaRef,
    schema_source: SchemaSource,
    numbers: Arc<SampledNumbers>,
    mode: ChangeFeedMode,
    /// The SQL that created the table, for `SHOW CREATE TABLE`.
    definition: Option<String>,
    extent: FeedExtent,
}

impl CosmosChangeFeed {
    /// Makes the table. Unless its columns are declared, it adds those that describe each change.
    pub(super) async fn new(
        opened: OpenedContainer,
        declared: Option<&Schema>,
        definition: Option<String>,
    ) -> Result<Self, Error> {
        let mode = FeedSettings::new(&opened.account.options)?.mode;
        let TableColumns {
            mut columns,
            source: schema_source,
            numbers,
            ..
        } = table_columns(&opened, declared).await?;
        let indexing = Arc::clone(&opened.container.cached_details().indexing);
        if let Some(name) = declared.and_then(|schema| indexing.computed_column(schema)) {
            warning!("{name} is a computed property, which the change feed lacks: leave it out");
        }
        if schema_source != SchemaSource::Declared {
            let etag = (schema_source == SchemaSource::Raw)
                .then(|| Field::new("_etag", DataType::Utf8, true));
            let added: Vec<FieldRef> = etag
                .into_iter()
                .chain(metadata_fields(mode))
                .map(Arc::new)
                .collect();
            columns.retain(|column| !added.iter().any(|other| other.name() == column.name()));
            // Every column is nullable, because a delete has no document.
            columns = columns
                .iter()
                .map(|column| Arc::new(column.as_ref().clone().with_nullable(true)))
                .chain(added)
                .collect();
        }
        Ok(Self {
            opened,
            schema: Arc::new(Schema::new(columns)),
            schema_source,
            numbers,
            mode,
            definition,
            extent: FeedExtent::ToPresent,
        })
    }

    /// Makes it an unbounded table: a query never ends, and yields changes as they come.
    ///
    /// Since such a statement never succeeds, it starts from the checkpoint but does not move it.
    #[must_use]
    pub fn following(mut self) -> Self {
        self.extent = FeedExtent::Following;
        self
    }

    /// Whether a statement that reads the feed under these settings moves its checkpoint.
    pub(crate) fn moves_checkpoint(&self, config: &ConfigOptions) -> bool {
        let options = self.opened.options_for(config);
        self.extent != FeedExtent::Following && options.change_feed().checkpoint_location.is_some()
    }

    /// Returns a copy whose scans fail at a misfit, or `None` unless the columns are inferred.
    pub(crate) fn failing_at_misfits(&self) -> Option<Self> {
        self.has_documents().then(|| Self {
            opened: self.opened.failing_at_misfits(),
            ..self.clone()
        })
    }

    /// Loads the checkpoint, and plans a read from there.
    fn scan_boxed<'a>(
        &'a self,
        state: &'a dyn Session,
        projection: Option<&'a Vec<usize>>,
        filters: &'a [Expr],
    ) -> BoxFuture<'a, Result<Arc<dyn ExecutionPlan>>> {
        Box::pin(async move {
            let account = self.opened.account_for(state.config_options())?;
            let container = &self.opened.container;
            (self.opened).check_protection(&account.options, &self.schema, projection, filters)?;
            let folder = CheckpointFolder::from_options(&account.options, state.runtime_env())?;
            if folder.is_some() && self.extent == FeedExtent::Following {
                warning!(
                    "an unbounded table starts from its checkpoint, but never moves it: run a bounded \
                 one repeatedly for that"
                );
            } else if folder.is_some() && !SessionSettings::is_installed(state.config_options()) {
                return Err(invalid!(
                    "only a session set up with CosmosSession::install can move a checkpoint: use \
                 that, or CosmosChangeFeed::batches"
                )
                .into());
            }
            container.sync_ranges().await?;
            let from = Checkpoint::load(folder.as_ref(), container, &account.options).await?;
            let feed_read = FeedRead::new(account, container, from, folder, self.extent)?;
            scan_with_filters(
                state,
                &self.schema,
                projection,
                filters.to_vec(),
                |fields| Ok(Arc::new(CosmosChangeFeedExec::new(feed_read, &fields)?)),
            )
        })
    }
}

impl DocumentSource for CosmosChangeFeed {
    fn role(&self, column: &str) -> ColumnRole {
        match column {
            "_lsn" if self.mode == ChangeFeedMode::LatestVersion => ColumnRole::Metadata,
            ITEM_IDENTITY => ColumnRole::Metadata,
            // The columns about the change are written too. Without them, a delete would look like
            // a document that has lost its properties.
            _ if is_metadata_column(column, self.mode) || !self.has_documents() => {
                ColumnRole::Value
            }
            _ => ColumnRole::Property,
        }
    }

    fn has_documents(&self) -> bool {
        self.schema_source.is_inferred()
    }

    fn sampled_numbers(&self) -> &Arc<SampledNumbers> {
        &self.numbers
    }

    fn with_originals(&self, hidden: Vec<FieldRef>) -> Result<Arc<dyn TableProvider>> {
        Ok(Arc::new(Self {
            schema: append_columns(&self.schema, hidden),
            ..self.clone()
        }))
    }
}

fn read_only_error() -> DataFusionError {
    invalid!("a change feed is read-only: write to a table STORED AS COSMOS").into()
}

impl TableProvider for CosmosChangeFeed {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn get_table_definition(&self) -> Option<&str> {
        self.definition.as_deref()
    }

    /// The service cannot filter a feed. An unbounded table applies the filters itself, because
    /// DataFusion's own filter would hold rows back until it has a full batch.
    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        let support = if self.extent == FeedExtent::Following {
            TableProviderFilterPushDown::Exact
        } else {
            TableProviderFilterPushDown::Unsupported
        };
        Ok(vec![support; filters.len()])
    }

    fn scan<'a: 'f, 'b: 'f, 'c: 'f, 'd: 'f, 'f>(
        &'a self,
        state: &'b dyn Session,
        projection: Option<&'c Vec<usize>>,
        filters: &'d [Expr],
        _: Option<usize>,
    ) -> BoxFuture<'f, Result<Arc<dyn ExecutionPlan>>> {
        self.scan_boxed(state, projection, filters)
    }

    fn insert_into<'a: 'f, 'b: 'f, 'f>(
        &'a self,
        _: &'b dyn Session,
        _: Arc<dyn ExecutionPlan>,
        _: InsertOp,
    ) -> BoxFuture<'f, Result<Arc<dyn ExecutionPlan>>> {
        Box::pin(ready(Err(read_only_error())))
    }

    fn delete_from<'a: 'f, 'b: 'f, 'f>(
        &'a self,
        _: &'b dyn Session,
        _: Vec<Expr>,
    ) -> BoxFuture<'f, Result<Arc<dyn ExecutionPlan>>> {
        Box::pin(ready(Err(read_only_error())))
    }

    fn update<'a: 'f, 'b: 'f, 'f>(
        &'a self,
        _: &'b dyn Session,
        _: Vec<(String, Expr)>,
        _: Vec<Expr>,
    ) -> BoxFuture<'f, Result<Arc<dyn ExecutionPlan>>> {
        Box::pin(ready(Err(read_only_error())))
    }

    fn truncate<'a: 'f, 'b: 'f, 'f>(
        &'a self,
        _: &'b dyn Session,
    ) -> BoxFuture<'f, Result<Arc<dyn ExecutionPlan>>> {
        Box::pin(ready(Err(read_only_error())))
    }
}
