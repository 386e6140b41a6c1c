//! The views and external tables of start-up SQL, which are made when a statement first names them.
//!
//! Planning a view samples its containers. So until then a placeholder holds only its statement.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{ResolvedTableReference, TableReference};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::sql::parser::Statement;
use datafusion::sql::planner::object_name_to_table_reference;
use datafusion::sql::sqlparser::ast;
use futures::future::{BoxFuture, ready};

use super::catalogs::{Catalogs, SchemaName};
use super::rewrite::tree::Names;
use crate::error::{Error, invalid};

/// Stands for a view or an external table that has not been made yet.
#[derive(Clone)]
pub(super) struct DeferredTable {
    pub(super) name: ResolvedTableReference,
    pub(super) statement: Statement,
    /// The schema that its short names were in when it was declared.
    pub(super) defaults: SchemaName,
}

impl std::fmt::Debug for DeferredTable {
    /// The statement may hold a key.
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "DeferredTable({})", self.name)
    }
}

impl DeferredTable {
    /// Returns the placeholder for a statement that creates a view or an external table, unless its
    /// name is taken.
    pub(super) fn of(
        statement: &Statement,
        state: &SessionState,
        catalogs: &Catalogs,
    ) -> Result<Option<Self>> {
        let name = match statement {
            Statement::CreateExternalTable(table) => &table.name,
            Statement::Statement(sql) if let ast::Statement::CreateView(view) = &**sql => {
                &view.name
            }
            _ => return Ok(None),
        };
        let config = &state.config_options().catalog;
        let defaults = SchemaName {
            catalog: config.default_catalog.clone(),
            schema: config.default_schema.clone(),
        };
        let name = object_name_to_table_reference(name.clone(), Names::of(state).normalizes)?;
        let is_in_database = catalogs.get(&defaults.catalog).is_some() && name.schema().is_none();
        let own = (catalogs.first_schema().filter(|_| is_in_database)).unwrap_or(&defaults);
        let name = name.resolve(&own.catalog, &own.schema);
        let is_free = catalogs.get(&name.catalog).is_none()
            && !state.schema_for_ref(name.clone())?.table_exist(&name.table);
        Ok(is_free.then(|| Self {
            name,
            statement: statement.clone(),
            defaults,
        }))
    }

    /// Puts a table under its name, in place of any that is there.
    pub(super) fn register(
        &self,
        table: Arc<dyn TableProvider>,
        state: &SessionState,
    ) -> Result<()> {
        let schema = state.schema_for_ref(self.name.clone())?;
        schema.deregister_table(&self.name.table)?;
        schema
            .register_table(self.name.table.to_string(), table)
            .map(drop)
    }

    /// Says which table an error is about, since the user's own statement does not show it.
    pub(super) fn explain(&self, error: &DataFusionError) -> DataFusionError {
        let hint = format!(
            "That is in the start-up SQL, where it creates {}",
            self.name.table
        );
        match Error::find(error) {
            Some(own) => own.clone().with_hint(&hint),
            None => invalid!(
                "{}. {hint}",
                error.find_root().strip_backtrace().trim_end_matches('.')
            ),
        }
        .into()
    }
}

/// Returns the placeholder of this name, if there is one.
pub(super) async fn find(
    name: TableReference,
    state: &SessionState,
    catalogs: &Catalogs,
) -> Option<DeferredTable> {
    let defaults = &state.config_options().catalog;
    let name = name.resolve(&defaults.default_catalog, &defaults.default_schema);
    let schema = state.schema_for_ref(name.clone()).ok()?;
    // Asking for a container or a file would open it.
    if catalogs.get(&name.catalog).is_some() || !schema.table_exist(&name.table) {
        return None;
    }
    schema
        .table(&name.table)
        .await
        .ok()??
        .downcast_ref()
        .cloned()
}

/// Whether the session has ever had a placeholder.
pub(super) fn may_exist(catalogs: &Catalogs) -> bool {
    catalogs.has_deferred_tables.load(Ordering::Relaxed)
}

impl TableProvider for DeferredTable {
    fn schema(&self) -> SchemaRef {
        Arc::new(Schema::empty())
    }

    fn table_type(&self) -> TableType {
        match self.statement {
            Statement::CreateExternalTable(_) => TableType::Base,
            _ => TableType::View,
        }
    }

    fn scan<'a: 'f, 'b: 'f, 'c: 'f, 'd: 'f, 'f>(
        &'a self,
        _: &'b dyn Session,
        _: Option<&'c Vec<usize>>,
        _: &'d [Expr],
        _: Option<usize>,
    ) -> BoxFuture<'f, Result<Arc<dyn ExecutionPlan>>> {
        Box::pin(ready(Err(invalid!(
            "{} of the start-up SQL has not been made: it must not read itself, and must first be \
             named in CosmosSession::sql",
            self.name.table
        )
        .into())))
    }
}
