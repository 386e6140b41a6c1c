//! Makes the logical plan of a parsed statement, keeping what DataFusion's SQL planner would lose.
//!
//! That planner expands wildcards, and casts the values of an INSERT or an UPDATE to the table's
//! types. So the wildcards are marked, and a write to a container is planned as a plain query,
//! which is then wrapped in the write again.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::TableReference;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::datasource::provider_as_source;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{
    DdlStatement, DmlStatement, LogicalPlan, PlanType, ToStringifiedPlan, WriteOp,
};
use datafusion::optimizer::AnalyzerRule;
use datafusion::sql::parser::{CopyToSource, Statement};
use datafusion::sql::planner::object_name_to_table_reference;
use datafusion::sql::sqlparser::ast::{self, TableFactor, TableObject};

use super::by_name;
use super::catalogs::Catalogs;
use super::column_matching::ColumnMatching;
use super::insert::InsertPlanner;
use super::not_in::NullAwareIn;
use super::values::state_with_no_cast_marker;
use super::wildcards::WildcardMarker;
use super::write_query::{insert_query, update_query};
use crate::error::invalid;
use crate::table::CosmosTable;

/// An INSERT or an UPDATE that has been replaced by its query while DataFusion plans that.
struct PendingWrite {
    name: TableReference,
    table: Arc<dyn TableProvider>,
    /// How an INSERT writes its rows and matches its columns. It is `None` for an UPDATE.
    insert: Option<(InsertOp, ColumnMatching)>,
    catalogs: Catalogs,
}

/// Returns the logical plan of any statement that is not Cosmos DDL.
pub(super) async fn plan(
    state: &SessionState,
    catalogs: &Catalogs,
    mut statement: Statement,
) -> Result<LogicalPlan> {
    let mut wildcard_marker = WildcardMarker::new();
    let (mut write, mut definition) = (None, None);
    match innermost(&mut statement) {
        Inner::Copy(query) => wildcard_marker.number_selects(query),
        Inner::Sql { sql, is_prepared } => {
            // A view's definition must be the SQL from before the wildcards are marked.
            if matches!(sql, ast::Statement::CreateView(_)) {
                definition = Some(sql.to_string());
            }
            write = take_write(state, catalogs, sql, is_prepared).await?;
            wildcard_marker.number_selects(sql);
        }
        Inner::Other => {}
    }
    let plan = match write {
        Some(_) => {
            state_with_no_cast_marker(state)?
                .statement_to_plan(statement)
                .await?
        }
        None => state.statement_to_plan(statement).await?,
    };
    finish(wildcard_marker.mark(plan)?, write, definition, state)
}

/// The part of a statement that may hold wildcards or a write.
enum Inner<'a> {
    /// The query of a COPY.
    Copy(&'a mut ast::Query),
    /// A standard SQL statement.
    Sql {
        sql: &'a mut ast::Statement,
        is_prepared: bool,
    },
    /// A statement that needs no rewriting.
    Other,
}

/// Returns the statement under any EXPLAIN and PREPARE.
fn innermost(statement: &mut Statement) -> Inner<'_> {
    match statement {
        Statement::Explain(explain) => innermost(&mut explain.statement),
        Statement::CopyTo(copy) => match &mut copy.source {
            CopyToSource::Query(query) => Inner::Copy(query),
            CopyToSource::Relation(_) => Inner::Other,
        },
        Statement::Statement(sql) => match sql.as_mut() {
            ast::Statement::Prepare { statement, .. } => Inner::Sql {
                sql: statement,
                is_prepared: true,
            },
            sql => Inner::Sql {
                sql,
                is_prepared: false,
            },
        },
        _ => Inner::Other,
    }
}

/// Undoes the rewriting in a planned statement. It wraps the query in its write again, and restores
/// a view's definition.
fn finish(
    plan: LogicalPlan,
    mut write: Option<PendingWrite>,
    definition: Option<String>,
    state: &SessionState,
) -> Result<LogicalPlan> {
    match plan {
        LogicalPlan::Explain(mut explain) => {
            explain.plan = Arc::new(finish(
                Arc::unwrap_or_clone(explain.plan),
                write,
                definition,
                state,
            )?);
            explain.stringified_plans =
                vec![explain.plan.to_stringified(PlanType::InitialLogicalPlan)];
            Ok(LogicalPlan::Explain(explain))
        }
        // A prepared statement is optimized before the analyzer sees it, so `NullAwareIn` runs now.
        LogicalPlan::Statement(_) => {
            let mut finish_inner = |inner| {
                NullAwareIn.analyze(
                    finish(inner, write.take(), None, state)?,
                    state.config_options(),
                )
            };
            plan.map_children(|inner| finish_inner(inner).map(Transformed::yes))
                .data()
        }
        LogicalPlan::Analyze(_) => plan
            .map_children(|inner| finish(inner, write.take(), None, state).map(Transformed::yes))
            .data(),
        LogicalPlan::Ddl(DdlStatement::CreateView(mut view)) => {
            view.definition = definition;
            Ok(LogicalPlan::Ddl(DdlStatement::CreateView(view)))
        }
        query => match write {
            Some(write) => write.wrap_query(query, state),
            None => Ok(query),
        },
    }
}

impl PendingWrite {
    /// Returns the plan of the write, given the plan of its query.
    fn wrap_query(self, query: LogicalPlan, state: &SessionState) -> Result<LogicalPlan> {
        let Self {
            name,
            table: provider,
            insert,
            catalogs,
        } = self;
        let table = provider.downcast_ref::<CosmosTable>();
        let plan = match (insert, table) {
            (Some((kind, matching)), Some(table)) => {
                InsertPlanner::new(table, name, kind, state.config_options())?
                    .plan_from_query(&query, matching)?
            }
            // The analyzer finishes an UPDATE, since its parameters may still have to be filled in.
            _ => LogicalPlan::Dml(DmlStatement::new(
                name,
                provider_as_source(Arc::clone(&provider)),
                WriteOp::Update,
                Arc::new(query),
            )),
        };
        // The next statement should see a new property as a column.
        let schema = provider.schema();
        let adds_property = plan
            .inputs()
            .into_iter()
            .flat_map(|rows| rows.schema().fields())
            .any(|field| schema.index_of(field.name()).is_err());
        if adds_property && let Some(table) = table {
            catalogs.forget_columns(&table.opened.container.location);
        }
        Ok(plan)
    }
}

/// Replaces an INSERT or an UPDATE on a container with its query, and returns the rest of it.
/// Returns `None`, and changes nothing, for a statement that DataFusion can be left to plan.
async fn take_write(
    state: &SessionState,
    catalogs: &Catalogs,
    sql: &mut ast::Statement,
    is_prepared: bool,
) -> Result<Option<PendingWrite>> {
    let target = match &*sql {
        ast::Statement::Insert(ast::Insert {
            table: TableObject::TableName(name),
            ..
        }) => name,
        ast::Statement::Update(update)
            if let TableFactor::Table { name, .. } = &update.table.relation =>
        {
            name
        }
        _ => return Ok(None),
    };
    let normalizes = state.config_options().sql_parser.enable_ident_normalization;
    let name = object_name_to_table_reference(target.clone(), normalizes)?;
    let provider = match state.schema_for_ref(name.clone()) {
        Ok(schema) => schema.table(name.table()).await?,
        Err(_) => None,
    };
    let table = provider
        .as_ref()
        .and_then(|provider| provider.downcast_ref::<CosmosTable>());
    let (query, insert) = match (&*sql, table) {
        (ast::Statement::Insert(insert), Some(table)) => {
            match insert_query(insert, table, normalizes)? {
                Some((query, kind, matching)) => (query, Some((kind, matching))),
                None => return Ok(None),
            }
        }
        (ast::Statement::Insert(insert), None) if by_name::is_marker(&insert.columns) => {
            return Err(invalid!(
                "INSERT BY NAME needs a Cosmos table, and {name} is none: list the columns"
            )
            .into());
        }
        (ast::Statement::Update(update), Some(table)) if !table.is_declared() && !is_prepared => {
            match update_query(update)? {
                Some(query) => (query, None),
                None => return Ok(None),
            }
        }
        _ => return Ok(None),
    };
    *sql = ast::Statement::Query(query);
    Ok(provider.map(|table| PendingWrite {
        name,
        table,
        insert,
        catalogs: catalogs.clone(),
    }))
}
