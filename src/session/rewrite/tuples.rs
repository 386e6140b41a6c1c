//! Turns `(a, b) IN (SELECT x, y ...)` into EXISTS. That is planned as a join, which hands its keys
//! to the scan.
//!
//! EXISTS is false where IN would be NULL, so this is done only where the two have the same effect.
//! DataFusion 56 plans such a test itself (apache/datafusion#19857).

use datafusion::error::Result;
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, Ident, Query, SelectItem, SetExpr, TableFactor,
};

use super::tree::{
    Node, Tree, alias, binary, number, query, quoted, visit_conditions, walk, walk_exprs,
    without_joins,
};
use crate::error::invalid;
use crate::json::fresh_name;

/// Rewrites the tests in each WHERE, and refuses any other with its equivalent.
pub(super) fn rewrite(tree: &mut Tree<'_>) -> Result<()> {
    walk(tree, |node| match node {
        Node::Select(select) => visit_conditions(&mut select.selection, |test| {
            if matches!(test, Expr::InSubquery { negated: false, .. })
                && let Some((values, subquery)) = tuple_and_subquery(test)
            {
                *test = exists(values, subquery)?;
            }
            Ok(())
        }),
        _ => Ok(()),
    })?;
    walk_exprs(tree, |expr| match tuple_and_subquery(expr) {
        Some(_) => Err(invalid!(
            "(a, b) IN (SELECT ...) can only be a condition of WHERE, and not under NOT: write \
             [NOT] EXISTS (SELECT 1 FROM ... WHERE x = a AND y = b)"
        )
        .into()),
        None => Ok(()),
    })
}

/// Returns the two sides of such a test. A subquery of one struct is left to DataFusion.
fn tuple_and_subquery(expr: &Expr) -> Option<(&[Expr], &Query)> {
    let Expr::InSubquery { expr, subquery, .. } = expr else {
        return None;
    };
    let has_one_column = matches!(subquery.body.as_ref(), SetExpr::Select(select)
        if matches!(select.projection[..], [SelectItem::UnnamedExpr(_) | SelectItem::ExprWithAlias { .. }]));
    match expr.as_ref() {
        Expr::Tuple(values) if !has_one_column => Some((values, subquery)),
        _ => None,
    }
}

/// Returns the test that a row of the subquery equals `values`.
fn exists(values: &[Expr], subquery: &Query) -> Result<Expr> {
    let columns: Vec<Ident> = (1..=values.len())
        .map(|number| quoted(fresh_name(format_args!("column {number} of IN"))))
        .collect();
    let equals = |(column, value): (&Ident, &Expr)| {
        let column = Expr::Identifier(column.clone());
        binary(
            column,
            BinaryOperator::Eq,
            Expr::Nested(Box::new(value.clone())),
        )
    };
    let condition = (columns.iter().zip(values).map(equals))
        .reduce(|all, next| binary(all, BinaryOperator::And, next));
    let rows = TableFactor::Derived {
        lateral: false,
        subquery: Box::new(subquery.clone()),
        alias: Some(alias(quoted(fresh_name("subquery of IN")), columns)),
        sample: None,
    };
    let items = vec![SelectItem::UnnamedExpr(number(1))];
    Ok(Expr::Exists {
        subquery: query(items, vec![without_joins(rows)], condition)?,
        negated: false,
    })
}
