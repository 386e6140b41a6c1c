//! Follows the columns of a plan back to where they come from.

use std::collections::HashMap;

use datafusion::common::Column;
use datafusion::logical_expr::utils::grouping_set_to_exprlist;
use datafusion::logical_expr::{Distinct, Expr, LogicalPlan, TableScan};

/// Gives what is known about a column of a node's input.
pub(crate) type OfInput<'a, T> = &'a dyn Fn(&Column) -> Option<T>;

/// Returns what is known about each column of a plan. `of_scan` tells that for the columns of a
/// table, and `of_item` for an item of a select list or a GROUP BY. Other nodes pass it on.
#[recursive::recursive]
pub(crate) fn follow_columns<T: Clone>(
    plan: &LogicalPlan,
    of_scan: &dyn Fn(&TableScan) -> Vec<Option<T>>,
    of_item: &dyn Fn(&Expr, OfInput<'_, T>) -> Option<T>,
) -> Vec<Option<T>> {
    let (width, inputs) = (plan.schema().fields().len(), plan.inputs());
    match (plan, inputs.first()) {
        (LogicalPlan::TableScan(scan), _) => {
            let mut known = of_scan(scan);
            known.resize(width, None);
            return known;
        }
        (LogicalPlan::SubqueryAlias(_) | LogicalPlan::Union(_), Some(first)) => {
            let mut known = follow_columns(first, of_scan, of_item);
            known.resize(width, None);
            return known;
        }
        _ => {}
    }
    let mut known = HashMap::new();
    for input in inputs {
        let columns = input.schema().columns().into_iter();
        known.extend(columns.zip(follow_columns(input, of_scan, of_item)));
    }
    let of_input = |column: &Column| known.get(column).cloned().flatten();
    let items: Vec<&Expr> = match plan {
        LogicalPlan::Projection(list) => list.expr.iter().collect(),
        LogicalPlan::Distinct(Distinct::On(list)) => list.select_expr.iter().collect(),
        LogicalPlan::Aggregate(node) => {
            grouping_set_to_exprlist(&node.group_expr).unwrap_or_default()
        }
        _ => return plan.schema().columns().iter().map(of_input).collect(),
    };
    let mut known: Vec<_> = items.iter().map(|item| of_item(item, &of_input)).collect();
    known.resize(width, None);
    known
}
