//! Plans the SQL that DataFusion's planner would change on the way: wildcards, and the INSERT and
//! UPDATE of a container.

use std::collections::HashSet;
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
use datafusion::sql::planner::{IdentNormalizer, object_name_to_table_reference};
use datafusion::sql::sqlparser::ast::{
    self, AssignmentTarget, Ident, ObjectName, SelectItem, SetExpr, TableFactor, TableObject,
};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;

use super::by_name;
use super::catalogs::Catalogs;
use super::insert::{ColumnMatching, InsertPlanner};
use super::not_in::NullAwareIn;
use super::values::{state_with_no_cast_marker, with_no_cast_marker};
use super::wildcards::{WildcardMarker, list_with_wildcard};

use crate::error::invalid;
use crate::table::CosmosTable;

/// An INSERT or an UPDATE whose place a query has taken, for the planner's sake.
struct PendingWrite {
    name: TableReference,
    table: Arc<dyn TableProvider>,
    /// None for an UPDATE.
    insert: Option<(InsertOp, ColumnMatching)>,
    catalogs: Catalogs,
}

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

enum Inner<'a> {
    Copy(&'a mut ast::Query),
    Sql {
        sql: &'a mut ast::Statement,
        is_prepared: bool,
    },
    Other,
}

/// The statement under EXPLAIN and PREPARE.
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

/// Puts the write back around its query, and leaves no trace of the rewriting.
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
        // It is optimized before the analyzer sees it.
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
            // The rest waits for the analyzer, since parameters may still be filled in.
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

/// Turns a write to a container into its query, unless DataFusion plans it right.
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

fn insert_query(
    insert: &ast::Insert,
    table: &CosmosTable,
    normalizes: bool,
) -> Result<Option<(Box<ast::Query>, InsertOp, ColumnMatching)>> {
    let is_replace = insert.replace_into || insert.or == Some(ast::SqliteOnConflict::Replace);
    // DataFusion refuses all other clauses, and says which.
    let has_other_clause = insert.on.is_some()
        || insert.returning.is_some()
        || insert.output.is_some()
        || insert.partitioned.is_some()
        || insert.table_alias.is_some()
        || insert.insert_alias.is_some()
        || insert.priority.is_some()
        || insert.settings.is_some()
        || insert.format_clause.is_some()
        || insert.ignore
        || (insert.or.is_some() && !is_replace)
        || !insert.after_columns.is_empty()
        || !insert.optimizer_hints.is_empty();
    let Some(mut query) = insert.source.clone().filter(|_| !has_other_clause) else {
        return Ok(None);
    };
    let normalizer = IdentNormalizer::new(normalizes);
    let column = |name: &ObjectName| match &name.0[..] {
        [part] => Some(normalizer.normalize(part.as_ident()?.clone())),
        _ => None,
    };
    let matching = match &insert.columns[..] {
        columns if by_name::is_marker(columns) => ColumnMatching::ByName,
        [] if let Some(items) = list_with_wildcard(&query.body) => {
            if items.iter().any(lacks_name) {
                ColumnMatching::WildcardAndUnnamed
            } else {
                ColumnMatching::Wildcard
            }
        }
        _ if table.is_declared() => return Ok(None),
        [] => ColumnMatching::ByPosition,
        columns => match columns.iter().map(column).collect() {
            Some(names) => ColumnMatching::List(names),
            None => return Ok(None),
        },
    };
    let is_plain_values =
        query.order_by.is_none() && query.limit_clause.is_none() && query.pipe_operators.is_empty();
    if let SetExpr::Values(values) = query.body.as_mut() {
        if matches!(matching, ColumnMatching::ByName) {
            return Err(
                invalid!("VALUES have no names for BY NAME to go by: list the columns").into(),
            );
        }
        for value in values
            .rows
            .iter_mut()
            .flat_map(|row| &mut row.content)
            .filter(|_| is_plain_values)
        {
            *value =
                with_no_cast_marker(std::mem::replace(value, ast::Expr::value(ast::Value::Null)));
        }
    }
    let kind = if insert.overwrite {
        InsertOp::Overwrite
    } else if is_replace {
        InsertOp::Replace
    } else {
        InsertOp::Append
    };
    Ok(Some((query, kind, matching)))
}

/// `SELECT value AS column, ... FROM table WHERE condition`.
fn update_query(update: &ast::Update) -> Result<Option<Box<ast::Query>>> {
    let has_other_clause = update.from.is_some()
        || update.returning.is_some()
        || update.output.is_some()
        || update.or.is_some()
        || !update.order_by.is_empty()
        || !update.optimizer_hints.is_empty();
    let item = |assignment: &ast::Assignment| {
        let AssignmentTarget::ColumnName(name) = &assignment.target else {
            return None;
        };
        // As in DataFusion, the name keeps its case.
        let alias = Ident::with_quote('"', &name.0.last()?.as_ident()?.value);
        Some(SelectItem::ExprWithAlias {
            expr: with_no_cast_marker(assignment.value.clone()),
            alias,
        })
    };
    let items: Option<Vec<SelectItem>> = update.assignments.iter().map(item).collect();
    let names = items.iter().flatten().filter_map(|item| match item {
        SelectItem::ExprWithAlias { alias, .. } => Some(&alias.value),
        _ => None,
    });
    let mut seen = HashSet::new();
    if let Some(duplicate) = names.into_iter().find(|name| !seen.insert(*name)) {
        return Err(invalid!("SET assigns {duplicate} twice: leave one out").into());
    }
    let mut query = Parser::new(&GenericDialect)
        .try_with_sql("SELECT 1")?
        .parse_query()?;
    let (Some(items), SetExpr::Select(select), false) =
        (items, query.body.as_mut(), has_other_clause)
    else {
        return Ok(None);
    };
    (select.projection, select.from, select.selection) =
        (items, vec![update.table.clone()], update.selection.clone());
    Ok(Some(query))
}

fn lacks_name(item: &SelectItem) -> bool {
    let SelectItem::UnnamedExpr(value) = item else {
        return false;
    };
    !matches!(
        value,
        ast::Expr::Identifier(_) | ast::Expr::CompoundIdentifier(_)
    )
}
