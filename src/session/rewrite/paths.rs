//! Turns `.name` into `['name']` after a subscript, as in `items[1].sku`, where DataFusion plans
//! only the latter. What comes before the first subscript becomes one dotted name.

use datafusion::sql::sqlparser::ast::{
    AccessExpr, Distinct, Expr, FunctionArguments, Ident, OrderByKind, Query, Select, SelectItem,
    SetExpr, Subscript, TableFactor, Value,
};

use super::tree::{Names, Node, generated_alias, number, only_part, walk};
use super::unnest_joins::reads_columns;
use crate::documents::marks::Selected;
use crate::warning::warning;

/// Returns `root['a']['b']` for these fields.
pub(in crate::session) fn with_fields(root: Expr, fields: &[Ident], names: Names) -> Expr {
    if fields.is_empty() {
        return root;
    }
    Expr::CompoundFieldAccess {
        root: Box::new(root),
        access_chain: fields.iter().map(|name| subscript(name, names)).collect(),
    }
}

fn subscript(field: &Ident, names: Names) -> AccessExpr {
    let index = Expr::value(Value::SingleQuotedString(names.read(field)));
    AccessExpr::Subscript(Subscript::Index { index })
}

fn is_field(step: &AccessExpr) -> bool {
    matches!(step, AccessExpr::Dot(Expr::Identifier(_)))
}

/// Returns how many steps of a path DataFusion reads as part of a column's dotted name.
fn steps_in_name(root: &Expr, steps: &[AccessExpr]) -> usize {
    match root {
        Expr::Identifier(_) => steps.iter().take_while(|step| is_field(step)).count(),
        _ => 0,
    }
}

/// Reads the `user` of `order.user` as a field. The parser takes it for a function without
/// brackets.
pub(super) fn keyword_fields(expr: &mut Expr) {
    let Expr::CompoundFieldAccess { root, access_chain } = expr else {
        return;
    };
    let mut is_changed = false;
    for step in access_chain.iter_mut() {
        if let AccessExpr::Dot(Expr::Function(call)) = step
            && let (FunctionArguments::None, Some(name)) = (&call.args, only_part(&call.name))
        {
            *step = AccessExpr::Dot(Expr::Identifier(name.clone()));
            is_changed = true;
        }
    }
    // Without a subscript, it is a plain dotted name.
    let names = std::iter::once(root.as_ref())
        .map(Some)
        .chain(access_chain.iter().map(|step| match step {
            AccessExpr::Dot(name) => Some(name),
            AccessExpr::Subscript(_) => None,
        }));
    let path: Option<Vec<Ident>> = names
        .map(|name| match name? {
            Expr::Identifier(name) => Some(name.clone()),
            _ => None,
        })
        .collect();
    if let Some(path) = path.filter(|_| is_changed) {
        *expr = Expr::CompoundIdentifier(path);
    }
}

/// Rewrites the fields that follow a subscript, a call or brackets. It also warns of `[0]`, which
/// is the first item in Cosmos DB and Spark, and no item here.
pub(super) fn fields_after_subscripts(expr: &mut Expr, names: Names) {
    let is_zero = |step: &AccessExpr| matches!(step, AccessExpr::Subscript(Subscript::Index { index }) if *index == number(0));
    if matches!(expr, Expr::CompoundFieldAccess { access_chain, .. } if access_chain.iter().any(is_zero))
    {
        warning!("arrays count from 1, so {expr} is NULL: their first item is [1]");
    }
    let Expr::CompoundFieldAccess { root, access_chain } = expr else {
        return;
    };
    let length = steps_in_name(root, access_chain);
    if let (Expr::Identifier(first), 1..) = (root.as_ref(), length) {
        let rest = access_chain.drain(..length).filter_map(|step| match step {
            AccessExpr::Dot(Expr::Identifier(name)) => Some(name),
            _ => None,
        });
        **root = Expr::CompoundIdentifier([first.clone()].into_iter().chain(rest).collect());
    }
    for step in access_chain {
        if let AccessExpr::Dot(Expr::Identifier(name)) = step {
            *step = subscript(name, names);
        }
    }
}

/// Names a selected path such as `items[1].sku` as it was written, before it is rewritten. It does
/// the same for a field of an UNNEST's item, which DataFusion would name `item.item[sku]`, and for a
/// subquery over an array, whose name would show those that its rewrite makes up.
pub(super) fn name_select_items(select: &mut Select) {
    let joined = select.from.iter().flat_map(|table| &table.joins);
    let tables =
        (select.from.iter().map(|table| &table.relation)).chain(joined.map(|join| &join.relation));
    let items: Vec<&Ident> = tables
        .filter_map(|table| match table {
            TableFactor::UNNEST { alias, .. } if reads_columns(table) => alias.as_ref(),
            _ => None,
        })
        .filter(|alias| alias.columns.is_empty())
        .map(|alias| &alias.name)
        .collect();
    let is_path = |expr: &Expr| match expr {
        Expr::CompoundFieldAccess { root, access_chain } => {
            (access_chain[steps_in_name(root, access_chain)..].iter()).any(is_field)
        }
        Expr::CompoundIdentifier(parts) => {
            matches!(&parts[..], [item, field, ..] if items.contains(&item) && item != field)
        }
        _ => false,
    };
    for item in &mut select.projection {
        if let SelectItem::UnnamedExpr(expr) = item
            && (is_path(expr) || has_unnest(expr))
        {
            *item = SelectItem::ExprWithAlias {
                alias: generated_alias(expr.to_string(), Selected::Unnamed),
                expr: expr.clone(),
            };
        }
    }
}

fn has_unnest(expr: &mut Expr) -> bool {
    let mut is_found = false;
    let search = walk(expr, |node| {
        is_found |= matches!(node, Node::Table(table) if reads_columns(table));
        Ok(())
    });
    search.is_ok() && is_found
}

/// In a SELECT DISTINCT, orders by the position of a path in the select list. DataFusion would ask
/// for the path's whole column in that list.
pub(super) fn order_distinct_by_position(query: &mut Query) {
    let (SetExpr::Select(select), Some(order_by)) = (query.body.as_ref(), &mut query.order_by)
    else {
        return;
    };
    let (Some(Distinct::Distinct), OrderByKind::Expressions(keys)) =
        (&select.distinct, &mut order_by.kind)
    else {
        return;
    };
    for key in keys {
        // After a wildcard, the positions are not known.
        let mut items = select.projection.iter().map_while(|item| match item {
            SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } => Some(expr),
            _ => None,
        });
        if matches!(
            key.expr,
            Expr::CompoundIdentifier(_) | Expr::CompoundFieldAccess { .. }
        ) && let Some(at) = items.position(|item| *item == key.expr)
        {
            key.expr = number(at + 1);
        }
    }
}
