//! Tells apart the expressions of a SELECT that differ only in casts and brackets.
//!
//! DataFusion leaves both out of the name of an expression, and finds aggregates, windows and keys
//! by name. So `count(v)` beside `count(CAST(v AS DOUBLE))` fails, and an ORDER BY can sort by the
//! wrong one of them (apache/datafusion#18975).

use std::collections::{HashMap, HashSet};

use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::sql::sqlparser::ast::helpers::attached_token::AttachedToken;
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, CaseWhen, Expr, GroupByExpr, OrderBy, OrderByKind, Select, SelectItem, SetExpr,
};

use super::tree::{Node, Tree, binary, function_name, number, quoted, take, walk, walk_exprs};

pub(super) fn rewrite(tree: &mut Tree<'_>, state: &SessionState) -> Result<()> {
    walk(tree, |node| match node {
        Node::Query(query) => rewrite_body(&mut query.body, &mut query.order_by, state),
        _ => Ok(()),
    })
}

#[recursive::recursive]
fn rewrite_body(
    body: &mut SetExpr,
    order_by: &mut Option<OrderBy>,
    state: &SessionState,
) -> Result<()> {
    match body {
        SetExpr::Select(select) => rewrite_select(select, order_by, state),
        SetExpr::SetOperation { left, right, .. } => {
            rewrite_body(left, &mut None, state)?;
            rewrite_body(right, &mut None, state)
        }
        _ => Ok(()),
    }
}

fn rewrite_select(
    select: &mut Select,
    order_by: &mut Option<OrderBy>,
    state: &SessionState,
) -> Result<()> {
    let is_call = |expr: &Expr| {
        matches!(expr, Expr::Function(call) if call.over.is_some()
            || state.aggregate_functions().contains_key(&function_name(&call.name)))
    };
    let (mut computed, mut has_invisible) = (group_keys(select), false);
    walk_clauses(select, order_by, |expr| {
        has_invisible |= invisible_operand(expr).is_some();
        computed.extend(is_call(expr).then(|| expr.clone()));
        Ok(())
    })?;
    if !has_invisible {
        return Ok(());
    }
    // Each cast or bracket in a name that clashes gets a number.
    let mut numbers = HashMap::new();
    for mut expr in clashing(computed)? {
        walk_exprs(&mut expr, |part| {
            if invisible_operand(part).is_some() {
                let next = numbers.len();
                mark(part, *numbers.entry(text(part)).or_insert(next));
            }
            Ok(())
        })?;
    }
    let mut shown: Vec<Expr> = (select.projection.iter())
        .filter_map(|item| match item {
            SelectItem::UnnamedExpr(expr) => Some(expr.clone()),
            _ => None,
        })
        .collect();
    if let Some(OrderByKind::Expressions(keys)) = order_by.as_ref().map(|order| &order.kind) {
        shown.extend(
            keys.iter()
                .map(|key| &key.expr)
                .filter(|key| is_call(key))
                .cloned(),
        );
    }
    let shown: HashSet<String> = clashing(shown)?.iter().map(text).collect();
    for item in &mut select.projection {
        let SelectItem::UnnamedExpr(expr) = item else {
            continue;
        };
        let (is_shown_twice, mut needs_name) = (shown.contains(&text(expr)), false);
        walk_exprs(expr, |part| {
            needs_name |= invisible_operand(part).is_some()
                && (is_shown_twice || (!numbers.is_empty() && numbers.contains_key(&text(part))));
            Ok(())
        })?;
        if needs_name {
            let alias = quoted(expr.to_string());
            *item = SelectItem::ExprWithAlias {
                expr: take(expr),
                alias,
            };
        }
    }
    if numbers.is_empty() {
        return Ok(());
    }
    walk_clauses(select, order_by, |part| {
        if invisible_operand(part).is_some()
            && let Some(&number) = numbers.get(&text(part))
        {
            mark(part, number);
        }
        Ok(())
    })
}

/// Visits the expressions that are computed with or after the groups.
fn walk_clauses(
    select: &mut Select,
    order_by: &mut Option<OrderBy>,
    mut visit: impl FnMut(&mut Expr) -> Result<()>,
) -> Result<()> {
    walk_exprs(&mut select.distinct, &mut visit)?;
    walk_exprs(&mut select.projection, &mut visit)?;
    walk_exprs(&mut select.group_by, &mut visit)?;
    walk_exprs(&mut select.having, &mut visit)?;
    walk_exprs(&mut select.named_window, &mut visit)?;
    walk_exprs(&mut select.qualify, &mut visit)?;
    walk_exprs(order_by, &mut visit)
}

/// Returns the keys of GROUP BY. Those that are given by position or alias are the selected items.
fn group_keys(select: &Select) -> Vec<Expr> {
    let items = select.projection.iter().filter_map(|item| match item {
        SelectItem::UnnamedExpr(expr) => Some((expr, None)),
        SelectItem::ExprWithAlias { expr, alias } => Some((expr, Some(alias))),
        _ => None,
    });
    let GroupByExpr::Expressions(keys, _) = &select.group_by else {
        return items.map(|(expr, _)| expr.clone()).collect();
    };
    let mut by_reference = HashMap::new();
    for (position, (expr, alias)) in items.enumerate().filter(|_| !keys.is_empty()) {
        by_reference.insert((position + 1).to_string(), expr);
        by_reference.extend(alias.map(|alias| (alias.to_string(), expr)));
    }
    let keys = keys.iter().flat_map(|key| match key {
        Expr::Rollup(sets) | Expr::Cube(sets) | Expr::GroupingSets(sets) => {
            sets.iter().flatten().collect()
        }
        _ => vec![key],
    });
    keys.map(|key| {
        by_reference
            .get(&key.to_string())
            .copied()
            .unwrap_or(key)
            .clone()
    })
    .collect()
}

/// Returns the expressions that have the name of a different one.
fn clashing(exprs: Vec<Expr>) -> Result<Vec<Expr>> {
    let mut spellings: HashMap<String, HashSet<String>> = HashMap::new();
    let mut names = Vec::new();
    for expr in &exprs {
        let mut visible = expr.clone();
        walk_exprs(&mut visible, |part| {
            if let Some(operand) = invisible_operand(part).map(take) {
                *part = operand;
            }
            Ok(())
        })?;
        let name = text(&visible);
        spellings
            .entry(name.clone())
            .or_default()
            .insert(text(expr));
        names.push(name);
    }
    let clashes = |name: &String| spellings.get(name).is_some_and(|all| all.len() > 1);
    let named = exprs.into_iter().zip(names);
    Ok(named
        .filter_map(|(expr, name)| clashes(&name).then_some(expr))
        .collect())
}

/// Returns the operand of brackets or of a cast, which AT TIME ZONE is too.
fn invisible_operand(expr: &mut Expr) -> Option<&mut Expr> {
    match expr {
        Expr::Cast { expr, .. }
        | Expr::AtTimeZone {
            timestamp: expr, ..
        }
        | Expr::Nested(expr) => Some(expr),
        _ => None,
    }
}

/// Returns the SQL of an expression, in a form that does not depend on the case of a function's name.
fn text(expr: &Expr) -> String {
    expr.to_string().to_lowercase()
}

/// Wraps an expression in `CASE WHEN n = n THEN ... END`, which changes only its name.
fn mark(expr: &mut Expr, mark: usize) {
    *expr = Expr::Case {
        case_token: AttachedToken::empty(),
        end_token: AttachedToken::empty(),
        operand: None,
        conditions: vec![CaseWhen {
            condition: binary(number(mark), BinaryOperator::Eq, number(mark)),
            result: take(expr),
        }],
        else_result: None,
    };
}
