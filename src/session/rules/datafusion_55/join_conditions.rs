//! Takes a correlated subquery out of the condition of a join.
//!
//! DataFusion moves such a condition into the side whose columns it names outside the subquery. A
//! column of the other side that the subquery reads is then looked for there.

use std::sync::Arc;

use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{Expr, Filter, JoinType, LogicalPlan};

use super::correlation::unsupported;

pub(super) fn move_subqueries(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    use JoinType::{Inner, Left, LeftAnti, LeftSemi, Right, RightAnti, RightSemi};
    let mut join = match plan {
        LogicalPlan::Join(join) if !outer_columns(join.filter.as_ref())?.is_empty() => join,
        other => return Ok(Transformed::no(other)),
    };
    let (mut kept, mut above) = (Vec::new(), Vec::new());
    for condition in join
        .filter
        .take()
        .into_iter()
        .flat_map(split_conjunction_owned)
    {
        let mut columns = outer_columns(Some(&condition))?;
        if columns.is_empty() {
            kept.push(condition);
            continue;
        }
        columns.extend(condition.column_refs().into_iter().cloned());
        let side = match join.join_type {
            Inner => {
                above.push(condition);
                continue;
            }
            Left | LeftSemi | LeftAnti => Some(&mut join.right),
            Right | RightSemi | RightAnti => Some(&mut join.left),
            _ => None,
        };
        let has_all =
            |side: &&mut Arc<LogicalPlan>| columns.iter().all(|it| side.schema().has_column(it));
        let side = side.filter(has_all).ok_or_else(|| {
            unsupported(
                "in the ON of an outer join, unless that condition is only on the optional side",
            )
        })?;
        *side = Arc::new(LogicalPlan::Filter(Filter::try_new(
            condition,
            Arc::clone(side),
        )?));
    }
    join.filter = conjunction(kept);
    let join = LogicalPlan::Join(join);
    Ok(Transformed::yes(match conjunction(above) {
        Some(condition) => LogicalPlan::Filter(Filter::try_new(condition, Arc::new(join))?),
        None => join,
    }))
}

/// Returns the columns that the subqueries of a condition read from outside.
fn outer_columns(condition: Option<&Expr>) -> Result<Vec<Column>> {
    let mut columns = Vec::new();
    if let Some(condition) = condition {
        condition.apply(|part| {
            columns.extend(outer_references(part).cloned());
            Ok(TreeNodeRecursion::Continue)
        })?;
    }
    Ok(columns)
}

/// Returns the outer columns of an expression's own subquery, if it has one.
pub(in crate::session) fn outer_references(expr: &Expr) -> impl Iterator<Item = &Column> {
    let subquery = match expr {
        Expr::Exists(test) => Some(&test.subquery),
        Expr::InSubquery(test) => Some(&test.subquery),
        Expr::SetComparison(test) => Some(&test.subquery),
        Expr::ScalarSubquery(subquery) => Some(subquery),
        _ => None,
    };
    let references = subquery.into_iter().flat_map(|it| &it.outer_ref_columns);
    references.filter_map(|reference| match reference {
        Expr::OuterReferenceColumn(_, column) => Some(column),
        _ => None,
    })
}
