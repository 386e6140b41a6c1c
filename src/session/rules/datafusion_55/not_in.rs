//! Makes `x IN (subquery)` follow SQL's three-valued logic.
//!
//! Unless it is a whole condition by itself, DataFusion 55 makes it true or false, never NULL. So
//! `n NOT IN (1, NULL) OR ...` holds for rows for which it must not, and a DELETE deletes them.
//! DataFusion 56 ends this (#25560, #25339, #25348).

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, DFSchemaRef, ScalarValue};
use datafusion::error::Result;
use datafusion::functions_aggregate::expr_fn::max;
use datafusion::logical_expr::expr::InSubquery;
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, Operator, exists, lit,
    scalar_subquery, when,
};

/// Corrects `IN (subquery)` in the conditions of a filter or a join.
pub(super) fn allow_null(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    if !matches!(node, LogicalPlan::Filter(_) | LogicalPlan::Join(_)) {
        return Ok(Transformed::no(node));
    }
    let inputs: Vec<DFSchemaRef> = node
        .inputs()
        .iter()
        .map(|input| Arc::clone(input.schema()))
        .collect();
    node.map_expressions(|condition| {
        if !has_in_subquery(&condition)? {
            return Ok(Transformed::no(condition));
        }
        let mut schema = DFSchema::empty();
        for input in &inputs {
            schema.merge(input);
        }
        corrected(condition, &schema).map(Transformed::yes)
    })
}

/// Where an expression stands in a condition, which decides whether NULL differs from false.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Position {
    /// At the top or under AND, where the row is kept only if the expression is true.
    Conjunct,
    /// Under OR, where NULL still has the effect of false.
    Disjunct,
    /// Anywhere else.
    Value,
}

fn has_in_subquery(expr: &Expr) -> Result<bool> {
    expr.exists(|part| Ok(matches!(part, Expr::InSubquery(_))))
}

/// Rewrites each `IN (subquery)` of a condition that DataFusion would evaluate wrongly.
fn corrected(expr: Expr, schema: &DFSchema) -> Result<Expr> {
    // A condition can be a long chain, so DataFusion's traversal is used, which guards against
    // stack overflow. `positions` holds the position of each node that is yet to be visited.
    let mut positions = vec![Position::Conjunct];
    let mut visit = |expr: Expr| {
        let position = positions.pop().unwrap_or(Position::Value);
        let child_position = match &expr {
            Expr::InSubquery(in_subquery) if needs_correction(in_subquery, position, schema)? => {
                return Ok(Transformed::new(
                    three_valued(in_subquery.clone())?,
                    true,
                    TreeNodeRecursion::Jump,
                ));
            }
            Expr::BinaryExpr(BinaryExpr {
                op: Operator::And, ..
            }) => position,
            Expr::BinaryExpr(BinaryExpr {
                op: Operator::Or, ..
            }) if position != Position::Value => Position::Disjunct,
            _ => Position::Value,
        };
        expr.apply_children(|_| {
            positions.push(child_position);
            Ok(TreeNodeRecursion::Continue)
        })?;
        Ok(Transformed::no(expr))
    };
    expr.transform_down(&mut visit).data()
}

/// Whether the test can be NULL, at a position where DataFusion would not handle that.
fn needs_correction(
    in_subquery: &InSubquery,
    position: Position,
    schema: &DFSchema,
) -> Result<bool> {
    let is_already_correct = match (position, in_subquery.negated) {
        (Position::Conjunct | Position::Disjunct, false) => true,
        // DataFusion has a join for this, if it has a column to join on and no other condition.
        (Position::Conjunct, true) => {
            in_subquery.subquery.outer_ref_columns.is_empty()
                && in_subquery.expr.try_as_col().is_some()
        }
        _ => false,
    };
    let values = in_subquery.subquery.subquery.schema().fields();

    Ok(!is_already_correct
        && values.len() == 1
        && (values[0].is_nullable() || in_subquery.expr.nullable(schema)?))
}

/// Returns the test as a CASE expression. `IN` is true if the value is found. Otherwise it is NULL
/// if the subquery has rows and the value or one of them is NULL, and else false.
fn three_valued(in_subquery: InSubquery) -> Result<Expr> {
    let InSubquery {
        expr: value,
        subquery,
        negated,
    } = in_subquery;
    let rows = LogicalPlanBuilder::from(Arc::clone(&subquery.subquery));
    let candidate = Expr::Column(rows.schema().qualified_field(0).into());
    let is_unknown = if subquery.outer_ref_columns.is_empty() {
        // The maximum is NULL without rows, 1 with a NULL among them, and otherwise 0. So one pass
        // tells the three cases apart.
        let count = |is_null: Expr| when(is_null, lit(1)).otherwise(lit(0));
        let nulls = rows
            .aggregate(Vec::<Expr>::new(), [max(count(candidate.is_null())?)])?
            .build()?;
        (scalar_subquery(Arc::new(nulls)) + count(value.clone().is_null())?).gt(lit(0))
    } else {
        let with_null = exists(Arc::new(rows.filter(candidate.is_null())?.build()?));
        with_null.or(value
            .clone()
            .is_null()
            .and(exists(Arc::clone(&subquery.subquery))))
    };
    let is_found = Expr::InSubquery(InSubquery::new(value, subquery, false));
    when(is_found, lit(!negated))
        .when(is_unknown, lit(ScalarValue::Boolean(None)))
        .otherwise(lit(negated))
}
