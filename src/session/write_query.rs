//! Extracts the query from the syntax tree of an INSERT or an UPDATE on a container.

use std::collections::HashSet;

use datafusion::error::Result;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::sql::planner::IdentNormalizer;
use datafusion::sql::sqlparser::ast::{
    self, AssignmentTarget, Ident, ObjectName, SelectItem, SetExpr,
};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;

use super::by_name;
use super::column_matching::ColumnMatching;
use super::values::with_no_cast_marker;
use super::wildcards::list_with_wildcard;
use crate::error::invalid;
use crate::table::CosmosTable;

/// Returns an INSERT's query, its kind, and how its columns are matched. Returns `None` if the
/// statement is left to DataFusion. `normalizes` is whether unquoted names are made lower case.
pub(super) fn insert_query(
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

/// Returns an UPDATE as `SELECT value AS column, ... FROM table WHERE condition`. Returns `None` if
/// it has other clauses, and so is left to DataFusion.
pub(super) fn update_query(update: &ast::Update) -> Result<Option<Box<ast::Query>>> {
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

/// Whether a select item is a computed value without an alias.
fn lacks_name(item: &SelectItem) -> bool {
    let SelectItem::UnnamedExpr(value) = item else {
        return false;
    };
    !matches!(
        value,
        ast::Expr::Identifier(_) | ast::Expr::CompoundIdentifier(_)
    )
}
