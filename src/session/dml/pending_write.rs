//! Replaces a write to a container with its query while DataFusion plans that, and then wraps the
//! query's plan in the write again.

use datafusion::common::TableReference;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::sql::planner::object_name_to_table_reference;
use datafusion::sql::sqlparser::ast::{self, ObjectName, TableObject};

use super::column_matching::ColumnMatching;
use super::insert::InsertPlanner;
use super::insert_query::{insert_query, is_by_name, move_with_into_insert};
use super::modify::{Change, ChangeSyntax};
use crate::error::invalid;
use crate::session::rewrite::opened_tables::OpenedTables;
use crate::session::rewrite::system_columns::SystemColumns;
use crate::session::rewrite::tree::Names;
use crate::table::CosmosTable;
#[cfg(feature = "mirror")]
use crate::table::mirror::provider::{MirrorTable, read_only_error};

/// What is left of a write once its query has been taken out.
pub(in crate::session) enum PendingWrite {
    Insert {
        name: TableReference,
        table: Box<CosmosTable>,
        kind: InsertOp,
        matching: ColumnMatching,
    },
    Change(Box<Change>),
}

/// Replaces a write to a container with its query, and returns the rest of it. Returns `None`, and
/// changes nothing, for a statement that DataFusion can be left to plan.
pub(in crate::session) async fn take_write(
    sql: &mut ast::Statement,
    is_prepared: bool,
    tables: &mut OpenedTables,
    system: &SystemColumns,
    state: &SessionState,
) -> Result<Option<PendingWrite>> {
    let names = Names::of(state);
    move_with_into_insert(sql);
    let (query, write) = if let ast::Statement::Insert(insert) = &*sql
        && let TableObject::TableName(target) = &insert.table
    {
        let (name, Some(table)) = open(target, state).await? else {
            if is_by_name(&insert.columns) {
                return Err(invalid!(
                    "INSERT BY NAME needs a Cosmos table, and {target} is none: list the columns"
                )
                .into());
            }
            return Ok(None);
        };
        let Some((query, kind, matching)) = insert_query(insert, &table, names)? else {
            return Ok(None);
        };
        let table = Box::new(table);
        (
            query,
            PendingWrite::Insert {
                name,
                table,
                kind,
                matching,
            },
        )
    } else if let Some(syntax) = ChangeSyntax::of(sql) {
        let (name, Some(table)) = open(syntax.table_name, state).await? else {
            return syntax
                .check_is_standard("its table is no container")
                .map(|()| None);
        };
        if is_prepared {
            return syntax.check_is_standard("it is prepared").map(|()| None);
        }
        let (query, change) = syntax.to_query(name, table, tables, system, names)?;
        (query, PendingWrite::Change(Box::new(change)))
    } else {
        return Ok(None);
    };
    *sql = ast::Statement::Query(query);
    Ok(Some(write))
}

/// Returns a table's name, and the table if it is a container's.
async fn open(
    name: &ObjectName,
    state: &SessionState,
) -> Result<(TableReference, Option<CosmosTable>)> {
    let name = object_name_to_table_reference(name.clone(), Names::of(state).normalizes)?;
    let provider = match state.schema_for_ref(name.clone()) {
        Ok(schema) => schema.table(name.table()).await?,
        Err(_) => None,
    };
    #[cfg(feature = "mirror")]
    if provider
        .as_ref()
        .is_some_and(|table| table.is::<MirrorTable>())
    {
        return Err(read_only_error());
    }
    let table = provider.and_then(|provider| provider.downcast_ref::<CosmosTable>().cloned());
    Ok((name, table))
}

impl PendingWrite {
    /// Whether it writes the documents behind a wildcard, and not its columns.
    pub(in crate::session) fn takes_documents(&self) -> bool {
        use ColumnMatching::{ByName, Wildcard};
        matches!(self, Self::Insert { table, matching: Wildcard | ByName, .. } if !table.is_declared())
    }

    /// Returns the plan of the write, given the plan of its query.
    pub(in crate::session) fn wrap_query(
        self,
        query: LogicalPlan,
        state: &SessionState,
    ) -> Result<LogicalPlan> {
        match self {
            Self::Insert {
                name,
                table,
                kind,
                matching,
            } => InsertPlanner::new(&table, name, kind, state.config_options())?
                .plan_from_query(&query, matching),
            Self::Change(change) => change.into_statement(query),
        }
    }
}
