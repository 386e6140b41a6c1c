//! Expands the `*` of a plain `SELECT * FROM t` after DataFusion has planned the rest.
//!
//! DataFusion 55 compares the name of each column in a select list with all those before it, which
//! takes seconds for thousands of columns. So it is given one column in their place.

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::sql::parser::{CopyToSource, Statement};
use datafusion::sql::sqlparser::ast::{
    self, GroupByExpr, OrderByKind, Query, SelectItem, SetExpr, TableFactor, Value,
    WildcardAdditionalOptions,
};

use super::tree::quoted;
use crate::documents::projection::project;

/// The column that stands for `*` while the statement is planned.
const STAND_IN: &str = "__cosmos_wildcard";

/// Replaces the `*`, if the statement's own query is so plain. Returns whether it has.
pub(in crate::session) fn defer(statement: &mut Statement) -> bool {
    match statement {
        Statement::Explain(explain) => defer(&mut explain.statement),
        Statement::CopyTo(copy) => match &mut copy.source {
            CopyToSource::Query(query) => copy.partitioned_by.is_empty() && defer_in(query),
            CopyToSource::Relation(_) => false,
        },
        Statement::Statement(sql) => match sql.as_mut() {
            ast::Statement::Query(query) => defer_in(query),
            _ => false,
        },
        _ => false,
    }
}

fn defer_in(query: &mut Query) -> bool {
    let sorts_by_names = query.order_by.iter().all(|order| {
        matches!(&order.kind, OrderByKind::Expressions(keys) if keys.iter().all(|key| {
            matches!(key.expr, ast::Expr::Identifier(_) | ast::Expr::CompoundIdentifier(_))
        }))
    });
    let SetExpr::Select(select) = query.body.as_mut() else {
        return false;
    };
    let is_plain = sorts_by_names
        && query.pipe_operators.is_empty()
        && matches!(&select.projection[..], [SelectItem::Wildcard(options)]
            if *options == WildcardAdditionalOptions::default())
        && matches!(&select.from[..], [from]
            if from.joins.is_empty() && matches!(from.relation, TableFactor::Table { .. } | TableFactor::TableFunction { .. }))
        && matches!(&select.group_by, GroupByExpr::Expressions(keys, _) if keys.is_empty())
        && select.distinct.is_none()
        && select.having.is_none()
        && select.qualify.is_none()
        && select.into.is_none()
        && select.distribute_by.is_empty();
    if is_plain {
        select.projection = vec![SelectItem::ExprWithAlias {
            expr: ast::Expr::value(Value::Null),
            alias: quoted(STAND_IN),
        }];
    }
    is_plain
}

/// Puts the table's columns in the place of the one that [`defer`] has left.
pub(in crate::session) fn expand(plan: LogicalPlan) -> Result<LogicalPlan> {
    let LogicalPlan::Projection(list) = plan else {
        return plan
            .map_children(|input| expand(input).map(Transformed::yes))
            .data();
    };
    let input = LogicalPlan::clone(&list.input);
    match list.expr.first() {
        // The planner has added this list above a sort, to drop the columns that it sorts by.
        Some(Expr::Column(_)) => expand(input),
        _ => {
            let columns = input
                .schema()
                .columns()
                .into_iter()
                .map(Expr::Column)
                .collect();
            project(input, columns)
        }
    }
}
