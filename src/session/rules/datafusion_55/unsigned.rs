//! Lets the difference of two unsigned integers be negative.
//!
//! `array_length` and `row_number` are unsigned, and DataFusion makes their 1 - 2 wrap around to
//! 18446744073709551615.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::error::Result;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{Expr, ExprSchemable, cast};
use datafusion::sql::sqlparser::ast::BinaryOperator;

/// The expression planner that does so. It gives the type that a signed operand would.
#[derive(Debug)]
pub(in crate::session) struct SignedDifferences;

impl ExprPlanner for SignedDifferences {
    fn plan_binary_op(
        &self,
        mut expr: RawBinaryExpr,
        schema: &DFSchema,
    ) -> Result<PlannerResult<RawBinaryExpr>> {
        let is_unsigned = |side: &Expr| {
            side.get_type(schema)
                .is_ok_and(|it| it.is_unsigned_integer())
        };
        if expr.op == BinaryOperator::Minus && is_unsigned(&expr.right) && is_unsigned(&expr.left) {
            expr.left = cast(expr.left, DataType::Decimal128(20, 0));
        }
        Ok(PlannerResult::Original(expr))
    }
}
