//! The `TableProvider` for a container.
//!
//! A SELECT starts here. `supports_filters_pushdown` tells DataFusion which filters the service
//! applies exactly. `scan` then has `plan_scan` translate the filters and choose the ranges, and
//! returns a `CosmosScanExec` (in `scan/exec.rs`).
//!
//! Writes normally bypass this provider's hooks: `session/plan_writes.rs` plans them first.

mod plan_scan;

use std::collections::{BTreeSet, HashSet};
use std::sync::{Arc, OnceLock};

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::DefaultTableSource;
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableScan, TableType};
use datafusion::physical_plan::ExecutionPlan;
use futures::future::{BoxFuture, ready};

use crate::table::columns::{SchemaSource, TableColumns, append_system_columns, table_columns};
use crate::table::insert::{guess_omitted_columns, plan_insert};
use crate::table::local_filter::scan_with_filters;
use crate::table::opened::OpenedContainer;

use crate::documents::output::WriteInput;
use crate::documents::source::{ColumnRole, DocumentSource, append_columns};
use crate::error::{Error, invalid};
use crate::json::decode::Output;
use crate::json::infer::SampledNumbers;
use crate::json::original::HIDDEN_PREFIX;
use crate::json::{ADDRESS_COLUMN, ITEM_IDENTITY, RAW_BODY};
use crate::options::key;
use crate::query::custom::CustomQuery;
use crate::query::predicate::Predicate;
use crate::scan::count::Counted;
use crate::scan::exec::CosmosScanExec;
use crate::scan::known_misfit::KnownMisfit;
use crate::scan::spec::Scan;
use crate::warning::warning;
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
    /// Only the documents that match need be read: those with an item that an `unnest` above the
    /// scan keeps, or in a later round of an UPDATE or a DELETE, those that had etag conflicts.
    restriction: Predicate,
    known_misfits: Vec<KnownMisfit>,
    numbers: Arc<SampledNumbers>,
    /// Its rows decide what an UPDATE, a DELETE or a MERGE changes.
    pub(crate) is_for_modification: bool,
    /// The number of documents that match the filters, if they were counted for one join.
    counted: Arc<OnceLock<Counted>>,
    /// The system columns that the table has only because one statement names them.
    added_columns: Vec<&'static str>,
    /// It belongs to a catalog, whose tables are expected to follow the session's settings.
    pub(crate) is_in_catalog: bool,
    /// Why one statement reads the container and not its mirror, for EXPLAIN.
    pub(crate) why_not_mirror: Option<String>,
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
        let columns = table_columns(&opened, declared).await?;
        Ok(Self {
            custom_query,
            definition,
            ..Self::with_columns(opened, columns)
        })
    }

    /// Makes a table of the container's documents, with columns that are already known.
    pub(super) fn with_columns(opened: OpenedContainer, columns: TableColumns) -> Self {
        Self {
            opened,
            schema: Arc::new(Schema::new(columns.columns)),
            schema_source: columns.source,
            json_columns: HashSet::new(),
            custom_query: None,
            definition: None,
            restriction: Predicate::TRUE,
            known_misfits: columns.known_misfits,
            numbers: columns.numbers,
            is_for_modification: false,
            counted: Arc::default(),
            added_columns: Vec::new(),
            is_in_catalog: false,
            why_not_mirror: None,
        }
    }

    /// Whether the columns were to be inferred and there were no documents to sample.
    pub(crate) fn has_empty_sample(&self) -> bool {
        self.schema_source == SchemaSource::EmptySample
    }

    /// Whether the user declared the columns, so that written values are cast to their types.
    pub(crate) fn is_declared(&self) -> bool {
        self.schema_source == SchemaSource::Declared
    }

    /// Whether the rows are the results of a custom query, and not the container's documents.
    pub(crate) fn has_custom_query(&self) -> bool {
        self.custom_query.is_some()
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

    /// Returns the table as an UPDATE, a DELETE or a MERGE reads it. It also has the `hidden`
    /// columns, and then one with each document's id, etag and partition key.
    pub(crate) fn with_address_column(&self, mut hidden: Vec<FieldRef>) -> Self {
        hidden.push(Arc::new(Field::new(ADDRESS_COLUMN, DataType::Utf8, false)));
        Self {
            schema: append_columns(&self.schema, hidden),
            ..self.clone()
        }
    }

    /// Returns a copy that reads only the documents that match `restriction`.
    pub(crate) fn restricted_to(&self, restriction: Predicate) -> Self {
        Self {
            restriction,
            ..self.clone()
        }
    }

    /// Returns a copy that also has these system columns. The rows of a custom query have none.
    pub(crate) fn with_system_columns(&self, mut names: BTreeSet<&'static str>) -> Self {
        names.retain(|_| self.custom_query.is_none());
        let (schema, added_columns) = append_system_columns(&self.schema, names);
        Self {
            schema,
            added_columns,
            ..self.clone()
        }
    }

    /// Returns a copy for the rows that decide an UPDATE or a DELETE. It reads from no cache.
    ///
    /// If the columns are inferred, it also fails at a misfit instead of reading it as NULL. With a
    /// declared type, the user has chosen which values count as NULL.
    pub(crate) fn for_modification(&self) -> Self {
        let mut opened = self.opened.reading_before_write();
        if self.schema_source.is_inferred() {
            opened = opened.failing_at_misfits();
        }
        Self {
            opened,
            is_for_modification: true,
            ..self.clone()
        }
    }

    /// Plans an INSERT in a session without this crate's analyzer rule. DataFusion has already cast
    /// the values to the table's types.
    fn plan_plain_insert(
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
            warning!(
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

    /// Plans a scan, with a local filter for what the service does not apply.
    fn scan_boxed<'a>(
        &'a self,
        state: &'a dyn Session,
        projection: Option<&'a Vec<usize>>,
        filters: &'a [Expr],
        limit: Option<usize>,
    ) -> BoxFuture<'a, Result<Arc<dyn ExecutionPlan>>> {
        Box::pin(async move {
            let (scan, local_filters) = self.plan_scan(state, filters, limit).await?;
            (self.opened).check_protection(scan.options(), &self.schema, projection, filters)?;
            scan_with_filters(state, &self.schema, projection, local_filters, |fields| {
                let outputs = fields.iter().map(Output::column).collect();
                let mut scan = Scan { outputs, ..scan };
                scan.add_stored_documents();
                scan.check_computed_outputs()?;
                CosmosScanExec::plan(scan)
            })
        })
    }
}

impl DocumentSource for CosmosTable {
    fn role(&self, column: &str) -> ColumnRole {
        match column {
            RAW_BODY if self.schema_source.is_inferred() => ColumnRole::Value,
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

    fn sampled_numbers(&self) -> &Arc<SampledNumbers> {
        &self.numbers
    }

    fn with_system_columns(&self, names: BTreeSet<&'static str>) -> Option<Arc<dyn TableProvider>> {
        Some(Arc::new(self.with_system_columns(names)))
    }

    fn added_columns(&self) -> &[&'static str] {
        &self.added_columns
    }

    fn is_for_modification(&self) -> bool {
        self.is_for_modification
    }

    fn with_originals(&self, hidden: Vec<FieldRef>) -> Result<Arc<dyn TableProvider>> {
        Ok(Arc::new(Self {
            schema: append_columns(&self.schema, hidden),
            ..self.clone()
        }))
    }
}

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
        Box::pin(ready(self.plan_plain_insert(state, input, kind)))
    }

    fn delete_from<'a: 'f, 'b: 'f, 'f>(
        &'a self,
        _: &'b dyn Session,
        _: Vec<Expr>,
    ) -> BoxFuture<'f, Result<Arc<dyn ExecutionPlan>>> {
        Box::pin(ready(Err(needs_install_error("DELETE"))))
    }

    fn update<'a: 'f, 'b: 'f, 'f>(
        &'a self,
        _: &'b dyn Session,
        _: Vec<(String, Expr)>,
        _: Vec<Expr>,
    ) -> BoxFuture<'f, Result<Arc<dyn ExecutionPlan>>> {
        Box::pin(ready(Err(needs_install_error("UPDATE"))))
    }

    fn truncate<'a: 'f, 'b: 'f, 'f>(
        &'a self,
        _: &'b dyn Session,
    ) -> BoxFuture<'f, Result<Arc<dyn ExecutionPlan>>> {
        Box::pin(ready(Err(needs_install_error("TRUNCATE"))))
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

/// The container table that a plan's scan reads, if it reads one.
pub(crate) fn scanned_table(scan: &TableScan) -> Option<&CosmosTable> {
    let source = scan.source.downcast_ref::<DefaultTableSource>()?;
    source.table_provider.downcast_ref()
}
