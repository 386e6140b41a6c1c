//! Lets a filter on unnested items narrow the scan of the documents that hold the arrays.
//!
//! DataFusion cannot push such a filter past the `unnest`, so it stays where it is. The scan only
//! skips the documents that have no item for it.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, DFSchema};
use datafusion::datasource::provider_as_source;
use datafusion::error::Result;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan, TableScan, Unnest, ident};

use crate::json::path::ITEMS;
use crate::table::scanned_table;

/// Returns the plan with narrowed tables under its filters on unnested items.
pub(in crate::session) fn push_unnest_filters(
    plan: LogicalPlan,
    session: &dyn Session,
) -> Result<LogicalPlan> {
    plan.transform_up_with_subqueries(|node| {
        let LogicalPlan::Filter(filter) = &node else {
            return Ok(Transformed::no(node));
        };
        let conditions: Vec<Expr> = split_conjunction(&filter.predicate)
            .into_iter()
            .cloned()
            .collect();
        node.map_children(|input| find_unnest(input, &conditions, session))
    })
    .data()
}

/// Follows conditions on the columns of `plan` down to an `unnest`.
fn find_unnest(
    plan: LogicalPlan,
    conditions: &[Expr],
    session: &dyn Session,
) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Unnest(unnest) = &plan else {
        let below: Vec<Expr> = conditions
            .iter()
            .filter_map(|condition| over_input(&plan, condition))
            .collect();
        if below.is_empty() {
            return Ok(Transformed::no(plan));
        }
        return plan.map_children(|input| find_unnest(input, &below, session));
    };
    let lists = item_conditions(unnest, conditions);
    let mut plan = Transformed::no(plan);
    for (list, on_item) in lists {
        plan = plan.transform_data(|plan| {
            plan.map_children(|input| {
                narrow_scan(input, std::slice::from_ref(&list), &on_item, session)
            })
        })?;
    }
    Ok(plan)
}

/// For each array that `unnest` takes apart, returns its column in the input, and the conditions
/// that read nothing but its item, with that renamed to [`ITEMS`].
fn item_conditions(unnest: &Unnest, conditions: &[Expr]) -> Vec<(Expr, Vec<Expr>)> {
    let mut lists = Vec::new();
    for (input_index, list) in unnest
        .list_type_columns
        .iter()
        .filter(|(_, list)| list.depth == 1)
    {
        let item = unnest.schema.maybe_index_of_column(&list.output_column);
        let on_item = conditions.iter().filter_map(|condition| {
            replace_columns(condition, &unnest.schema, |index| {
                (Some(index) == item).then(|| ident(ITEMS))
            })
        });
        lists.push((
            column_at(unnest.input.schema(), *input_index),
            on_item.collect(),
        ));
    }
    lists
}

/// Follows the first of `lists` down from `plan`, and narrows the scan that it comes from. Each
/// further list is within the items of the one before.
fn narrow_scan(
    plan: LogicalPlan,
    lists: &[Expr],
    on_item: &[Expr],
    session: &dyn Session,
) -> Result<Transformed<LogicalPlan>> {
    let Some((list, inner_lists)) = lists.split_first() else {
        return Ok(Transformed::no(plan));
    };
    let below = match plan {
        LogicalPlan::TableScan(scan)
            if scan.fetch.is_none()
                && let Some(table) = scanned_table(&scan)
                && let Some(narrowed) = table.with_matching_item(session, lists, on_item) =>
        {
            let source = provider_as_source(Arc::new(narrowed));
            return Ok(Transformed::yes(LogicalPlan::TableScan(TableScan {
                source,
                ..scan
            })));
        }
        LogicalPlan::Unnest(ref unnest)
            if let Some((outer, within)) = item_conditions(unnest, std::slice::from_ref(list))
                .into_iter()
                .find(|(_, within)| !within.is_empty()) =>
        {
            [vec![outer], within].concat()
        }
        _ => match over_input(&plan, list) {
            Some(list) => vec![list],
            None => return Ok(Transformed::no(plan)),
        },
    };
    let lists = [&below, inner_lists].concat();
    plan.map_children(|input| narrow_scan(input, &lists, on_item, session))
}

/// Rewrites an expression over the columns of `plan` as one over those of its input. Returns `None`
/// unless the node treats each row by itself, so that dropping one changes no other.
fn over_input(plan: &LogicalPlan, expr: &Expr) -> Option<Expr> {
    replace_columns(expr, plan.schema(), |index| match plan {
        LogicalPlan::Projection(projection) => Some(projection.expr[index].clone().unalias()),
        LogicalPlan::SubqueryAlias(alias) => Some(column_at(alias.input.schema(), index)),
        LogicalPlan::Filter(filter) => Some(column_at(filter.input.schema(), index)),
        LogicalPlan::Unnest(unnest) => {
            let (input, source) = (unnest.input.schema(), unnest.dependency_indices[index]);
            // Only a column that is passed on has the same name and type on both sides.
            (input.field(source) == plan.schema().field(index)).then(|| column_at(input, source))
        }
        _ => None,
    })
    .filter(|_| {
        matches!(
            plan,
            LogicalPlan::Projection(_)
                | LogicalPlan::SubqueryAlias(_)
                | LogicalPlan::Filter(_)
                | LogicalPlan::Unnest(_)
        )
    })
}

fn column_at(schema: &DFSchema, index: usize) -> Expr {
    Expr::Column(Column::from(schema.qualified_field(index)))
}

/// Replaces each column by what `replacement` gives for its index in `schema`. Returns `None` if it
/// gives nothing for one.
fn replace_columns(
    expr: &Expr,
    schema: &DFSchema,
    replacement: impl Fn(usize) -> Option<Expr>,
) -> Option<Expr> {
    let of_column = |column: &Column| replacement(schema.maybe_index_of_column(column)?);
    if expr
        .column_refs()
        .into_iter()
        .any(|column| of_column(column).is_none())
    {
        return None;
    }
    let replaced = expr.clone().transform_up(|part| {
        Ok(match part.try_as_col().and_then(of_column) {
            Some(new) => Transformed::yes(new),
            None => Transformed::no(part),
        })
    });
    replaced.data().ok()
}
