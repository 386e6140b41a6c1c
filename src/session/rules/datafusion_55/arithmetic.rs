//! Gives a sum or a difference a type that can hold it.
//!
//! `array_length` and `row_number` are unsigned, so their 1 - 2 would be 18446744073709551615. A
//! date plus hours would be a date, and lose them (#19527).

use datafusion::arrow::datatypes::{DataType, IntervalUnit, TimeUnit};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{Expr, ExprSchemable, cast};
use datafusion::sql::sqlparser::ast::BinaryOperator;

/// The expression planner that does so.
#[derive(Debug)]
pub(in crate::session) struct WiderSums;

impl ExprPlanner for WiderSums {
    fn plan_binary_op(
        &self,
        mut expr: RawBinaryExpr,
        schema: &DFSchema,
    ) -> Result<PlannerResult<RawBinaryExpr>> {
        use DataType::{Date32, Duration, Interval};
        const TIMESTAMP: DataType = DataType::Timestamp(TimeUnit::Microsecond, None);
        let is_minus = expr.op == BinaryOperator::Minus;
        // The left side may be a long chain, so its type is found only if need be.
        if (is_minus || expr.op == BinaryOperator::Plus)
            && let Ok(right) = expr.right.get_type(schema)
            && (right.is_temporal() || right.is_unsigned_integer())
        {
            match (expr.left.get_type(schema).unwrap_or(DataType::Null), right) {
                (Date32, Interval(_) | Duration(_)) if !is_whole_days(&expr.right) => {
                    expr.left = cast(expr.left, TIMESTAMP);
                }
                (Interval(_) | Duration(_), Date32) if !is_whole_days(&expr.left) => {
                    expr.right = cast(expr.right, TIMESTAMP);
                }
                // A signed operand would give this type too.
                (left, right)
                    if is_minus && left.is_unsigned_integer() && right.is_unsigned_integer() =>
                {
                    expr.left = cast(expr.left, DataType::Decimal128(20, 0));
                }
                _ => {}
            }
        }
        Ok(PlannerResult::Original(expr))
    }
}

/// Whether an interval is a literal of days or months.
fn is_whole_days(mut interval: &Expr) -> bool {
    while let Expr::Negative(inner) = interval {
        interval = inner;
    }
    let value = match interval {
        Expr::Cast(cast) => cast.expr.as_literal(),
        other => other.as_literal(),
    };
    let own_type = DataType::Interval(IntervalUnit::MonthDayNano);
    matches!(value.map(|value| value.cast_to(&own_type)),
        Some(Ok(ScalarValue::IntervalMonthDayNano(Some(parts)))) if parts.nanoseconds == 0)
}
