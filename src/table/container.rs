//! The `TableProvider` for a container.
//!
//! A SELECT starts here. `supports_filters_pushdown` tells DataFusion which filters the service
//! applies exactly. `scan` then translates the filters, chooses the ranges to read, and returns a
//! `CosmosScanExec` (in `scan/exec.rs`).
//!
//! Writes normally bypass this provider's hooks: `session/plan_writes.rs` plans them first.

use std::collections::HashSet;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use serde::Deserialize;

use super::columns::{SchemaSource, table_columns};
use super::insert::{guess_omitted_columns, plan_insert};
use super::local_filter::scan_with_filters;
use super::opened::OpenedContainer;
use crate::cosmos::HashRange;
use crate::documents::output::WriteInput;
use crate::documents::source::{ColumnRole, DocumentSource, append_columns};
use crate::error::{Error, invalid};
use crate::json::decode::Output;
use crate::json::original::HIDDEN_PREFIX;
use crate::json::{ADDRESS_COLUMN, ITEM_IDENTITY, RAW_BODY};
use crate::options::{CosmosOptions, key};
use crate::query::custom::{CustomQuery, MergeStrategy};
use crate::query::predicate::{Predicate, Translation};
use crate::query::translate::Translator;
use crate::scan::estimate::{Estimate, estimate};
use crate::scan::exec::CosmosScanExec;
use crate::scan::filter_plan::{FilterPlan, TranslatedFilter};
use crate::scan::partitioning::{PartitionSizing, ScanLayout, plan_layout};
use crate::scan::spec::{Scan, ScanMode, ScanTarget};
use crate::write::plan::OmittedColumns;

/// A container as a table.
///
/// In any `SessionContext` it scans, pushes down filters, columns and limits, and takes INSERT.
/// Aggregates and top-k in the service, UPDATE and DELETE need
/// [`CosmosSession::install`](crate::CosmosSession::install).
///
/// ```
/// use std::sync::Arc;
///
/// use datafusion_cosmosdb::datafusion::prelude::SessionContext;
/// use datafusion_cosmosdb::{CosmosAccount, CosmosTable};
///
/// # #[tokio::main]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # use datafusion_cosmosdb::{CosmosSession, emulator::Emulator};
/// # let emulator = Emulator::start(0, 2).await?;
/// # let options = emulator.options();
/// # let setup = CosmosSession::install(&SessionContext::new(), options.clone())?;
/// # setup.sql("CREATE DATABASE cosmos.shop").await?;
/// # setup.sql("CREATE TABLE cosmos.shop.orders AS SELECT 'o1' AS id, 25 AS total").await?;
/// let account = CosmosAccount::new(options)?;
/// let orders = CosmosTable::open(&account, "shop/orders").await?;
/// let ctx = SessionContext::new();
/// ctx.register_table("orders", Arc::new(orders))?;
///
/// let rows = ctx.sql("SELECT * FROM orders WHERE total > 10").await?;
/// assert_eq!(rows.count().await?, 1);
/// # Ok(())
/// # }
/// ```
#[derive(Debug, Clone)]
pub struct CosmosTable {
    pub(crate) opened: OpenedContainer,
    schema: SchemaRef,
    schema_source: SchemaSource,
    /// The declared columns whose type is `JSON`.
    pub(crate) json_columns: HashSet<String>,
    /// The option `read.customQuery`, whose results take the place of the documents.
    custom_query: Option<Arc<CustomQuery>>,
    /// The SQL that created the table, for `SHOW CREATE TABLE`.
    definition: Option<String>,
    /// Only the documents that match are read. A later round of an UPDATE or a DELETE uses it to
    /// read just those that had etag conflicts.
    restriction: Predicate,
    /// Whether this is the target of an UPDATE whose SQL is known to assign no nested field.
    pub(crate) has_checked_assignments: bool,
    /// It belongs to a catalog, whose tables are expected to follow the session's settings.
    pub(crate) is_in_catalog: bool,
}

impl CosmosTable {
    /// Makes the table, and infers its columns unless they are declared.
    pub(super) async fn new(
        opened: OpenedContainer,
        declared: Option<&Schema>,
        definition: Option<String>,
    ) -> Result<Self, Error> {
        let text = opened.account.options.schema().custom_query.as_deref();
        let custom_query = text
            .map(|text| CustomQuery::parse(key::CUSTOM_QUERY.name, text))
            .transpose()?
            .map(Arc::new);
        let (columns, schema_source) = table_columns(&opened, declared).await?;
        let schema = Arc::new(Schema::new(columns));
        Ok(Self {
            opened,
            schema,
            schema_source,
            json_columns: HashSet::new(),
            custom_query,
            definition,
            restriction: Predicate::TRUE,
            has_checked_assignments: false,
            is_in_catalog: false,
        })
    }

    /// Whether the columns were to be inferred and there were no documents to sample.
    pub(crate) fn has_empty_sample(&self) -> bool {
        self.schema_source == SchemaSource::EmptySample
    }

    /// Whether the user declared the columns, so that written values are cast to their types.
    pub(crate) fn is_declared(&self) -> bool {
        self.schema_source == SchemaSource::Declared
    }

    /// Fails if the table is read-only because it has a custom query.
    pub(crate) fn check_writable(&self) -> Result<(), Error> {
        match self.custom_query {
            Some(_) => Err(invalid!(
                "a table with read.customQuery is read-only: write through one without it"
            )),
            None => Ok(()),
        }
    }

    /// Returns the table as an UPDATE or a DELETE reads it. It has the `hidden` columns and then a
    /// column with each document's id, etag and partition key, and reads only the documents that
    /// match `restriction`.
    pub(crate) fn with_address_column(
        &self,
        restriction: Predicate,
        mut hidden: Vec<FieldRef>,
    ) -> Self {
        hidden.push(Arc::new(Field::new(ADDRESS_COLUMN, DataType::Utf8, false)));
        Self {
            schema: append_columns(&self.schema, hidden),
            restriction,
            ..self.clone()
        }
    }

    /// Returns a copy that is marked as the target of an UPDATE which assigns no nested field.
    pub(crate) fn with_checked_assignments(&self) -> Self {
        Self {
            has_checked_assignments: true,
            ..self.clone()
        }
    }

    /// Returns a copy whose scans fail at a misfit instead of reading it as NULL.
    ///
    /// Returns `None` unless the columns are inferred. With a declared type, the user has chosen
    /// which values count as NULL.
    pub(crate) fn failing_at_misfits(&self) -> Option<Self> {
        self.schema_source.is_inferred().then(|| Self {
            opened: self.opened.failing_at_misfits(),
            ..self.clone()
        })
    }

    /// Translates a filter to a predicate for the service, if pushdown is on and there is no custom
    /// query.
    fn translate(&self, filter: &Expr, options: &CosmosOptions) -> Translation {
        if self.custom_query.is_none() && options.read().pushdown {
            Translator::new(&self.schema, &self.opened.container.key_paths, options).filter(filter)
        } else {
            Translation::UNKNOWN
        }
    }

    /// A catalog opens its tables under the settings of the session that it was installed in. A
    /// session that was made from that one's state can have others.
    fn warn_of_ignored_setting(&self, options: &CosmosOptions) {
        let ignored = options.different_schema_option(&self.opened.account.options);
        if let Some(name) = ignored.filter(|_| self.is_in_catalog) {
            tracing::warn!(
                "the catalog opened {} under another {name} than this session has: use CREATE \
                 EXTERNAL TABLE, or run the statement through CosmosSession::sql",
                self.opened.container.location
            );
        }
    }

    /// Translates each filter under a statement's options, and decides where it is applied.
    fn plan_filters(&self, filters: &[Expr], options: &CosmosOptions) -> FilterPlan {
        // `supports_filters_pushdown` answered under the table's own options. They differ from the
        // statement's only after a SET, and only then must a filter be translated under both.
        let table_options = &self.opened.account.options;
        let is_unchanged = table_options.has_same_values(options);
        let translate = |filter| {
            let translation = self.translate(filter, options);
            let was_promised_exact = if is_unchanged {
                translation.is_exact
            } else {
                self.translate(filter, table_options).is_exact
            };
            TranslatedFilter {
                filter,
                translation,
                was_promised_exact,
            }
        };
        let translated: Vec<TranslatedFilter<'_>> = filters.iter().map(translate).collect();
        let translator = Translator::new(&self.schema, &self.opened.container.key_paths, options);
        FilterPlan::new(translator, &self.restriction, &translated)
    }
}

impl DocumentSource for CosmosTable {
    fn role(&self, column: &str) -> ColumnRole {
        match column {
            ITEM_IDENTITY | RAW_BODY => ColumnRole::Metadata,
            _ if column.starts_with(HIDDEN_PREFIX) => ColumnRole::Metadata,
            _ if self.schema_source.is_inferred() || self.json_columns.contains(column) => {
                ColumnRole::Property
            }
            _ => ColumnRole::Value,
        }
    }

    fn has_documents(&self) -> bool {
        self.schema_source.is_inferred()
    }

    fn with_originals(&self, hidden: Vec<FieldRef>) -> Result<Arc<dyn TableProvider>> {
        Ok(Arc::new(Self {
            schema: append_columns(&self.schema, hidden),
            ..self.clone()
        }))
    }
}

#[async_trait]
impl TableProvider for CosmosTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn get_table_definition(&self) -> Option<&str> {
        self.definition.as_deref()
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        // No filter is `Unsupported`, because the session's settings may let `scan` push down what
        // the table's own options do not.
        let support = |filter: &&Expr| {
            let translation = self.translate(filter, &self.opened.account.options);
            if translation.is_exact {
                TableProviderFilterPushDown::Exact
            } else {
                TableProviderFilterPushDown::Inexact
            }
        };
        Ok(filters.iter().map(support).collect())
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let account = self.opened.account_for(state.config_options())?;
        self.warn_of_ignored_setting(&account.options);
        let container = &self.opened.container;
        container.check_not_recreated().await?;
        container.sync_ranges().await?;
        let (options, details) = (&account.options, container.details().await?);
        let FilterPlan {
            predicate,
            local_filters,
            type_split,
        } = self.plan_filters(filters, options);
        // A limit cannot be applied before a filter that runs locally.
        let limit = limit.filter(|_| local_filters.is_empty() && options.read().pushdown);
        let layout = match self
            .custom_query
            .as_ref()
            .map(|query| &query.merge_strategy)
        {
            None | Some(MergeStrategy::PerRange) => {
                let sizing = PartitionSizing {
                    limit,
                    bytes: details.bytes,
                    cores: state.config().target_partitions(),
                };
                plan_layout(container, options, &predicate, sizing)?
            }
            // This custom query's results must be merged across ranges, so one partition reads them
            // all.
            Some(_) => ScanLayout {
                partitions: vec![vec![HashRange::ALL]],
                ranges: 1,
                point_reads: 0,
            },
        };
        let scan = Scan {
            type_split,
            estimate: match self.custom_query {
                Some(_) => Estimate::default(),
                None => estimate(&details, options, &predicate, &layout, limit),
            },
            indexing: Deserialize::deserialize(&details.definition["indexingPolicy"])
                .unwrap_or_default(),
            target: ScanTarget::new(account.clone(), container),
            table_schema: self.schema(),
            is_schema_complete: self.schema_source == SchemaSource::SampledDocuments,
            outputs: Vec::new(),
            predicate: Arc::new(predicate),
            limit,
            mode: self
                .custom_query
                .clone()
                .map_or(ScanMode::Rows, ScanMode::Custom),
            layout: Arc::new(layout),
            share: 1.0,
        };
        scan_with_filters(state, &self.schema, projection, local_filters, |fields| {
            CosmosScanExec::plan(Scan {
                outputs: fields.iter().map(Output::column).collect(),
                ..scan
            })
        })
    }

    /// Plans an INSERT in a session without this crate's analyzer rule. DataFusion has already cast
    /// the values to the table's types.
    async fn insert_into(
        &self,
        state: &dyn Session,
        input: Arc<dyn ExecutionPlan>,
        kind: InsertOp,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.check_writable()?;
        let omitted = OmittedColumns {
            stay_absent: !self.is_declared(),
            ..guess_omitted_columns(&input)
        };
        if self.schema_source.is_inferred() {
            tracing::warn!(
                "this INSERT casts its values to the types inferred for {}, which can change \
                 them, and copies no whole documents: use a session set up with \
                 CosmosSession::install, or write_dataframe",
                self.opened.container.location
            );
        }
        plan_insert(
            &self.opened,
            state,
            input,
            kind,
            &omitted,
            &WriteInput::default(),
        )
    }

    async fn delete_from(&self, _: &dyn Session, _: Vec<Expr>) -> Result<Arc<dyn ExecutionPlan>> {
        Err(needs_install_error("DELETE"))
    }

    async fn update(
        &self,
        _: &dyn Session,
        _: Vec<(String, Expr)>,
        _: Vec<Expr>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Err(needs_install_error("UPDATE"))
    }

    async fn truncate(&self, _: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        Err(needs_install_error("TRUNCATE"))
    }
}

/// Returns the error for a statement that has reached one of DataFusion's hooks.
///
/// The hooks get no filters for `WHERE false`, a subquery or a LIMIT, which would mean every row.
/// In a `CosmosSession`, an analyzer rule plans these statements before the hooks are reached.
fn needs_install_error(statement: &str) -> DataFusionError {
    invalid!(
        "{statement} on a Cosmos table is only safe in a session set up with CosmosSession::install"
    )
    .into()
}
