//! Settles which table a bare name means in a NOT MATCHED clause, which can read only one of them.

use std::collections::HashSet;

use datafusion::error::Result;
use datafusion::sql::sqlparser::ast::{Expr, Ident};

use crate::session::rewrite::tree::{Node, walk, walk_exprs};

/// Puts a table's name before each name in `expr` for which `is_column` holds. Subqueries and the
/// parameters of lambdas are left alone.
pub(super) fn qualify_columns(
    expr: &mut Expr,
    table: &Ident,
    is_column: impl Fn(&Ident) -> bool,
) -> Result<()> {
    // The walk does not tell a subquery's names from others. So those are found first, by their
    // places in the statement.
    let (mut others, mut parameters) = (HashSet::new(), Vec::new());
    walk(expr, |node| {
        match node {
            Node::Query(query) => walk_exprs(query, |inner| {
                others.extend(first_name(inner).map(|name| name.span));
                Ok(())
            })?,
            Node::Expr(Expr::Lambda(lambda)) => {
                parameters.extend(lambda.params.iter().map(|parameter| parameter.name.clone()));
            }
            _ => {}
        }
        Ok(())
    })?;
    walk_exprs(expr, |part| {
        let is_unqualified = first_name(part).is_some_and(|name| {
            is_column(name) && !others.contains(&name.span) && !parameters.contains(name)
        });
        match part {
            Expr::Identifier(name) if is_unqualified => {
                *part = Expr::CompoundIdentifier(vec![table.clone(), name.clone()]);
            }
            Expr::CompoundIdentifier(path) if is_unqualified => path.insert(0, table.clone()),
            _ => {}
        }
        Ok(())
    })
}

/// Returns the first part of a plain or dotted name.
fn first_name(expr: &Expr) -> Option<&Ident> {
    match expr {
        Expr::Identifier(name) => Some(name),
        Expr::CompoundIdentifier(path) => path.first(),
        _ => None,
    }
}
