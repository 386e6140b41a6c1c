//! Makes `EXCEPT ALL` and `INTERSECT ALL` count equal rows, and checks a recursive `UNION`.
//!
//! DataFusion plans the first two as joins that keep all copies of a row, or none (#12956, #12955).

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::NullEquality;
use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{
    Expr, ExprFunctionExt, ExprSchemable, Join, JoinType, LogicalPlan, LogicalPlanBuilder, ident,
};

use crate::error::invalid;

const LEFT_COPY: &str = "__cosmos_left_copy";
const RIGHT_COPY: &str = "__cosmos_right_copy";

/// Numbers the copies of each row on both sides, and joins on that number too.
///
/// No other join of SQL has keys on which NULL equals NULL: see `optimizer::defer_null_safe_keys`.
pub(super) fn count_rows(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let join = match plan {
        LogicalPlan::Join(join)
            if matches!(join.join_type, JoinType::LeftSemi | JoinType::LeftAnti)
                && join.null_equality == NullEquality::NullEqualsNull
                && join.filter.is_none()
                && !has_no_copies(&join.left) =>
        {
            join
        }
        other => return Ok(Transformed::no(other)),
    };
    let numbered = |side: Arc<LogicalPlan>, keys: Vec<Expr>, name: &str| {
        let number = row_number().partition_by(keys).build()?.alias(name);
        let side = LogicalPlanBuilder::from(side).window([number])?;
        side.build().map(Arc::new)
    };
    let (left_keys, right_keys) = join.on.iter().cloned().unzip();
    let mut on = join.on;
    on.push((ident(LEFT_COPY), ident(RIGHT_COPY)));
    let counted = Join::try_new(
        numbered(join.left, left_keys, LEFT_COPY)?,
        numbered(join.right, right_keys, RIGHT_COPY)?,
        on,
        None,
        join.join_type,
        join.join_constraint,
        join.null_equality,
        join.null_aware,
    )?;
    LogicalPlanBuilder::from(LogicalPlan::Join(counted))
        .project(join.schema.columns().into_iter().map(Expr::Column))?
        .build()
        .map(Transformed::yes)
}

/// Whether the left side is that of an operation without `ALL`, or has been numbered. A prepared
/// statement is analyzed twice.
fn has_no_copies(left: &LogicalPlan) -> bool {
    matches!(left, LogicalPlan::Distinct(_) | LogicalPlan::Aggregate(_))
        || left.schema().has_column_with_unqualified_name(LEFT_COPY)
}

/// Refuses a recursive query whose fractions would be cast to the integers of its first side, as
/// DataFusion 56 does (#25956).
pub(super) fn check_recursion(plan: &LogicalPlan) -> Result<()> {
    let LogicalPlan::RecursiveQuery(query) = plan else {
        return Ok(());
    };
    let LogicalPlan::Projection(step) = query.recursive_term.as_ref() else {
        return Ok(());
    };
    for (item, column) in step.expr.iter().zip(query.static_term.schema().fields()) {
        // A cast that the user wrote has a named field.
        if let Expr::Cast(cast) = item.clone().unalias()
            && cast.field.name().is_empty()
            && *cast.field.data_type() == DataType::Int64
            && cast.expr.get_type(step.input.schema())?.is_floating()
        {
            return Err(invalid!(
                "the column {} of a recursive query begins as an integer, and would lose its \
                 fractions: cast its first value to DOUBLE",
                column.name()
            )
            .into());
        }
    }
    Ok(())
}
