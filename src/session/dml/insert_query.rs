//! Extracts the query from the syntax tree of an INSERT on a container.

use datafusion::error::Result;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::sql::sqlparser::ast::{self, ObjectName, SelectItem, SetExpr};

use super::column_matching::ColumnMatching;
use super::values::with_no_cast_marker;
use super::wildcards::list_with_wildcard;
use crate::error::invalid;
use crate::session::rewrite::tokens::BY_NAME;
use crate::session::rewrite::tree::{Names, only_part, take};
use crate::table::CosmosTable;

/// Turns `WITH s AS (...) INSERT INTO t query` into `INSERT INTO t WITH s AS (...) query`.
pub(super) fn move_with_into_insert(sql: &mut ast::Statement) {
    if let ast::Statement::Query(outer) = sql
        && let SetExpr::Insert(ast::Statement::Insert(insert)) = outer.body.as_ref()
        && let Some(source) = &insert.source
    {
        let query = match source.with {
            Some(_) => ast::Query {
                body: Box::new(SetExpr::Query(source.clone())),
                ..ast::Query::clone(outer)
            },
            None => ast::Query {
                with: outer.with.clone(),
                ..ast::Query::clone(source)
            },
        };
        *sql = ast::Statement::Insert(ast::Insert {
            source: Some(Box::new(query)),
            ..insert.clone()
        });
    }
}

/// Returns an INSERT's query, its kind, and how its columns are matched. Returns `None` if the
/// statement is left to DataFusion.
pub(super) fn insert_query(
    insert: &ast::Insert,
    table: &CosmosTable,
    names: Names,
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
    let column = |name: &ObjectName| only_part(name).map(|part| names.read(part));
    let matching = match &insert.columns[..] {
        columns if is_by_name(columns) => ColumnMatching::ByName,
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
            Some(listed) => ColumnMatching::List(listed),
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
            *value = with_no_cast_marker(take(value));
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

/// Whether an INSERT's column list stands for `BY NAME`.
pub(super) fn is_by_name(columns: &[ObjectName]) -> bool {
    matches!(columns, [only] if only.to_string() == BY_NAME)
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
