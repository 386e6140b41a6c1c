//! Corrects `ORDER BY` in the call of an aggregate, and grouping sets.

use std::collections::HashSet;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::functions_aggregate::all_default_aggregate_functions;
use datafusion::logical_expr::{
    Distinct, DistinctOn, Expr, GroupingSet, LogicalPlan, SortExpr, lit, when,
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
        let (table, name) = key.qualified_name();
        let hidden = when(lit(true), std::mem::take(key).unalias()).end()?;
        *key = hidden.alias_qualified(table, name);
    }
    Ok(Transformed::new_transformed(plan, !shared.is_empty()))
}
