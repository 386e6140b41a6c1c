//! Corrects `ORDER BY` in the call of an aggregate, and the order that its results are taken to have.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::functions_aggregate::all_default_aggregate_functions;
use datafusion::logical_expr::{
    Distinct, DistinctOn, Expr, GroupingSet, LogicalPlan, Projection, SortExpr, lit, when,
};

use super::named::map_named;

/// How the names begin of the aggregates that do not depend on the order of their rows.
const UNORDERED: [&str; 12] = [
    "approx_distinct",
    "approx_median",
    "avg",
    "bit_",
    "bool_",
    "corr",
    "count",
    "covar_",
    "median",
    "regr_",
    "stddev",
    "var",
];

/// Removes sort keys that have no effect, on which DataFusion panics (#24997, #25711, #25400).
/// DataFusion 56 does that itself.
pub(super) fn drop_needless_keys(mut plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    match &mut plan {
        LogicalPlan::Aggregate(_) => map_named(plan, |expr| expr.transform_down(drop_from_call)),
        // This becomes an aggregate with that order.
        LogicalPlan::Distinct(Distinct::On(DistinctOn {
            sort_expr: Some(keys),
            ..
        })) => {
            let is_changed = drop_repeats(keys);
            Ok(Transformed::new_transformed(plan, is_changed))
        }
        _ => Ok(Transformed::no(plan)),
    }
}

/// Removes the sort keys that repeat an earlier one, and returns whether there were any.
fn drop_repeats(keys: &mut Vec<SortExpr>) -> bool {
    let (count, mut seen) = (keys.len(), HashSet::new());
    keys.retain(|key| seen.insert(key.expr.clone()));
    keys.len() < count
}

fn drop_from_call(mut expr: Expr) -> Result<Transformed<Expr>> {
    let Expr::AggregateFunction(call) = &mut expr else {
        return Ok(Transformed::no(expr));
    };
    let keys = &mut call.params.order_by;
    // An application's function may have a like name.
    let is_unordered = !keys.is_empty()
        && (UNORDERED.iter()).any(|start| call.func.name().starts_with(start))
        && all_default_aggregate_functions().contains(&call.func);
    if is_unordered {
        keys.clear();
    }
    let is_changed = drop_repeats(keys) || is_unordered;
    Ok(Transformed::new_transformed(expr, is_changed))
}

/// Hides the order of a key that is in every grouping set. If the rows arrive in that order,
/// DataFusion takes the groups to be in it too (#24421, fixed in 56).
pub(super) fn hide_order_of_sets(mut plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Aggregate(aggregate) = &mut plan else {
        return Ok(Transformed::no(plan));
    };
    let [Expr::GroupingSet(GroupingSet::GroupingSets(sets))] = &mut aggregate.group_expr[..] else {
        return Ok(Transformed::no(plan));
    };
    let mut shared = sets.first().cloned().unwrap_or_default();
    shared.retain(|key| sets.iter().all(|set| set.contains(key)));
    for key in sets.iter_mut().flatten().filter(|key| shared.contains(key)) {
        hide_order(key)?;
    }
    Ok(Transformed::new_transformed(plan, !shared.is_empty()))
}

/// Hides the order of a running `min`, `max` or `sum`. DataFusion takes it to be sorted already,
/// though it is NULL until its first value.
pub(super) fn hide_order_of_windows(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Window(window) = &plan else {
        return Ok(Transformed::no(plan));
    };
    let mut items: Vec<Expr> = window.schema.iter().map(Expr::from).collect();
    let mut is_changed = false;
    for (item, call) in items.iter_mut().rev().zip(window.window_expr.iter().rev()) {
        if let Expr::WindowFunction(call) = call.clone().unalias_nested().data
            && ["max", "min", "sum"].contains(&call.fun.name())
        {
            hide_order(item)?;
            is_changed = true;
        }
    }
    if !is_changed {
        return Ok(Transformed::no(plan));
    }
    let schema = Arc::clone(&window.schema);
    let list = Projection::try_new_with_schema(items, Arc::new(plan), schema)?;
    Ok(Transformed::yes(LogicalPlan::Projection(list)))
}

/// Wraps a value in a CASE that changes neither it nor its name.
fn hide_order(value: &mut Expr) -> Result<()> {
    let (table, name) = value.qualified_name();
    let hidden = when(lit(true), std::mem::take(value).unalias()).end()?;
    *value = hidden.alias_qualified(table, name);
    Ok(())
}
