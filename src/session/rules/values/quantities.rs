//! Compares two quantities by their size, where DataFusion 55 goes by how they are held.
//!
//! It compares intervals field by field, so that any number of hours is less than a day
//! (apache/datafusion#8468). And it compares a decimal with all the binary digits of a double, so
//! that 69.99 differs from 69.99 (apache/datafusion#14272).

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Decimal128Array};
use datafusion::arrow::compute;
use datafusion::arrow::datatypes::{DataType, Int64Type, IntervalMonthDayNanoType, IntervalUnit};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, cast, lit};

use super::operands::{Operand, Test};
use crate::documents::udf::function;
use crate::error::Result;
use crate::json::is_text;
use crate::json::time::{DAY, nanoseconds_in};

const INTERVAL: DataType = DataType::Interval(IntervalUnit::MonthDayNano);
/// The type in which DataFusion compares a decimal with a double.
const DECIMAL: DataType = DataType::Decimal128(30, 15);

/// Converts the operands of a comparison. Returns whether it did.
pub(super) fn compare(operands: &mut [Operand<'_>], test: Test) -> bool {
    test != Test::Choice && (compare_intervals(operands) || compare_decimals(operands))
}

fn compare_intervals(operands: &mut [Operand<'_>]) -> bool {
    use DataType::{Duration, Interval, Null};
    let types = || operands.iter().map(|operand| &operand.data_type);
    if !types().any(|it| matches!(it, Interval(_)))
        || !types().all(|it| matches!(it, Interval(_) | Duration(_) | Null) || is_text(it))
    {
        return false;
    }
    let length = function(
        "__cosmos_length",
        DataType::Decimal128(38, 0),
        |values, _| {
            Ok(Arc::new(
                nanoseconds(&values[0])?.with_precision_and_scale(38, 0)?,
            ))
        },
    );
    for operand in operands {
        let value = match operand.data_type {
            Duration(_) => std::mem::take(operand.expr),
            _ => cast(std::mem::take(operand.expr), INTERVAL),
        };
        *operand.expr = length.call(vec![value]);
    }
    true
}

/// Returns the lengths of durations or intervals. As in PostgreSQL, a month counts 30 days.
fn nanoseconds(values: &ArrayRef) -> Result<Decimal128Array> {
    if let DataType::Duration(unit) = values.data_type() {
        let counts = compute::cast(values, &DataType::Int64)?;
        let counts = counts.as_primitive::<Int64Type>();
        return Ok(counts.unary(|count| i128::from(count) * nanoseconds_in(*unit)));
    }
    // The optimizer also tries a filter on columns of NULL, which have no type.
    let intervals = compute::cast(values, &INTERVAL)?;
    let intervals = intervals.as_primitive::<IntervalMonthDayNanoType>();
    Ok(intervals.unary(|it| {
        (i128::from(it.months) * 30 + i128::from(it.days)) * DAY + i128::from(it.nanoseconds)
    }))
}

fn compare_decimals(operands: &mut [Operand<'_>]) -> bool {
    let has = |test: fn(&DataType) -> bool| operands.iter().any(|it| test(&it.data_type));
    if !has(DataType::is_decimal) || !has(DataType::is_floating) {
        return false;
    }
    // A literal means the digits that were typed. That also leaves a filter for the service.
    let digits = |operand: &Operand<'_>| match &*operand.expr {
        Expr::Literal(ScalarValue::Float64(Some(number)), _) if number.abs() < 1e14 => {
            Some(number.to_string())
        }
        _ => None,
    };
    let doubles = || operands.iter().filter(|it| it.data_type.is_floating());
    let are_literals = doubles().all(|operand| digits(operand).is_some());
    for operand in operands {
        match digits(operand) {
            Some(digits) if are_literals => *operand.expr = cast(lit(digits), DECIMAL),
            _ if !are_literals && operand.data_type.is_decimal() => {
                *operand.expr = cast(std::mem::take(operand.expr), DataType::Float64);
            }
            _ => {}
        }
    }
    true
}
