//! Handles stored numbers that meet a date or a time.
//!
//! DataFusion takes any integer beside a date for a count of days. `_ts` counts seconds, and is
//! converted. Any other number is refused, unless its sample agrees with the unit it is read in.

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::error::{DataFusionError, Result};
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::logical_expr::{Cast, Expr, ExprSchemable, Operator, TryCast, cast, lit, try_cast};

use super::context::Context;
use super::operands::{Operand, Test};
use super::origin::{Origin, Stored};
use super::walk::Site;
use crate::documents::functions::is_time;
use crate::error::invalid;
use crate::json::is_text;
use crate::json::time::{
    DAY, MICROSECOND, MILLISECOND, NUMBER_AS_TIME_HINT, SECOND, nanoseconds_in,
};
use crate::query::property::text_literal;

/// The days from 1970 to the year 10000.
const MAX_DAYS: f64 = 2_932_897.0;
/// The days from 1970 to 1980. A smaller number is hardly a date or a time in any unit.
const MIN_DAYS: f64 = 3652.0;

/// Converts the times that `_ts` is compared with to seconds, which leaves a filter on `_ts` itself
/// for the service. It checks any other stored number that is compared with a time.
pub(super) fn compare(
    operands: &mut [Operand<'_>],
    test: Test,
    context: &mut Context,
) -> Result<bool> {
    let numbers: Vec<Stored> = (operands.iter())
        .filter(|operand| operand.data_type.is_numeric())
        .filter_map(|operand| operand.origin.stored().cloned())
        .collect();
    if numbers.is_empty() {
        return Ok(false);
    }
    let is_seconds = test != Test::Choice && numbers.iter().any(|number| number.is_seconds);
    let mut is_changed = false;
    for operand in operands {
        let is_date_text = test != Test::Choice && is_date_text(operand.expr);
        if is_time(&operand.data_type) || is_date_text {
            for number in numbers.iter().filter(|n| !(is_seconds && n.is_seconds)) {
                if is_seconds || operand.data_type != DataType::Date32 || is_beyond_days(number) {
                    return Err(refusal(number));
                }
                if number.numbers().is_none() {
                    let name = number.name();
                    context.doubt(format!(
                        "{name} is a number, which beside a date counts as days. \
                         {NUMBER_AS_TIME_HINT}"
                    ))?;
                }
            }
            if is_seconds {
                *operand.expr = seconds(cast(std::mem::take(operand.expr), microseconds(context)));
                is_changed = true;
            }
        } else if is_seconds
            && test == Test::Order
            && is_text(&operand.data_type)
            && operand.origin.stored().is_some()
        {
            let text = std::mem::take(operand.expr);
            let time = seconds(try_cast(text.clone(), microseconds(context)));
            *operand.expr = coalesce(vec![try_cast(text, DataType::Float64), time]);
            is_changed = true;
        }
    }
    Ok(is_changed)
}

/// Handles a stored number that is cast to a time, added to one, or given to a function of times.
pub(super) fn convert(expr: &mut Expr, site: &Site<'_>, context: &mut Context) -> Result<bool> {
    let type_of = |value: &Expr| value.get_type(site.schema).unwrap_or(DataType::Null);
    let number = |at: usize, value: &Expr| {
        let stored = site.operands.get(at)?.stored()?;
        type_of(value).is_numeric().then_some(stored)
    };
    let mut zone = None;
    let (value, unit) = match expr {
        Expr::Cast(Cast { expr, field }) | Expr::TryCast(TryCast { expr, field }) => {
            match field.data_type() {
                DataType::Date32 => (expr.as_mut(), DAY),
                DataType::Date64 => (expr.as_mut(), MILLISECOND),
                DataType::Timestamp(unit, own_zone) => {
                    zone.clone_from(own_zone);
                    (expr.as_mut(), nanoseconds_in(*unit))
                }
                DataType::Time64(unit) if site.operands.iter().any(Origin::is_instant) => {
                    (expr.as_mut(), nanoseconds_in(*unit))
                }
                _ => return Ok(false),
            }
        }
        Expr::BinaryExpr(sum) if matches!(sum.op, Operator::Plus | Operator::Minus) => {
            // A date plus a number of days is a date.
            for (at, value, other) in [(0, &sum.left, &sum.right), (1, &sum.right, &sum.left)] {
                let stored = site.operands.get(at).and_then(|origin| origin.stored());
                if stored.is_some_and(is_beyond_days)
                    && let Some(number) = number(at, value)
                    && type_of(other).is_temporal()
                {
                    return Err(refusal(number));
                }
            }
            return Ok(false);
        }
        Expr::ScalarFunction(call) => {
            let (at, unit) = match call.name() {
                "to_date" => (0, Some(DAY)),
                "from_unixtime" | "to_timestamp" | "to_timestamp_seconds" => (0, Some(SECOND)),
                "to_timestamp_millis" => (0, Some(MILLISECOND)),
                "to_timestamp_micros" => (0, Some(MICROSECOND)),
                "date_bin" | "date_part" | "date_trunc" => (1, None),
                _ => return Ok(false),
            };
            let Some(value) = call.args.get_mut(at) else {
                return Ok(false);
            };
            match (number(at, value), unit) {
                (Some(_), Some(DAY)) => (value, DAY),
                (Some(number), None) => return Err(refusal(number)),
                // The statement names the unit, and may leave the largest numbers out.
                (Some(number), Some(unit)) if days(number, unit).is_some_and(|n| n > MAX_DAYS) => {
                    context.doubt(format!(
                        "{} is after the year 9999 in the unit of this function. \
                         {NUMBER_AS_TIME_HINT}",
                        with_example(number)
                    ))?;
                    return Ok(false);
                }
                _ => return Ok(false),
            }
        }
        _ => return Ok(false),
    };
    match number(0, value) {
        Some(number) if number.is_seconds && unit != SECOND => {
            let time = DataType::Timestamp(TimeUnit::Second, zone.or(context.zone.clone()));
            *value = cast(std::mem::take(value), time);
            Ok(true)
        }
        Some(number) if is_in_another_unit(number, unit) => Err(refusal(number)),
        _ => Ok(false),
    }
}

/// Whether an expression is a text such as `'2026-03-01'`.
fn is_date_text(expr: &Expr) -> bool {
    text_literal(expr).is_some_and(|text| match text.as_bytes().split_at_checked(4) {
        Some((year, [b'-', b'0'..=b'9', ..])) => year.iter().all(u8::is_ascii_digit),
        _ => false,
    })
}

/// The type in which a time is read. It holds every year, and places a date in the session's zone.
fn microseconds(context: &Context) -> DataType {
    DataType::Timestamp(TimeUnit::Microsecond, context.zone.clone())
}

/// Returns the seconds since 1970, with their fraction, of a time in microseconds.
fn seconds(time: Expr) -> Expr {
    cast(cast(time, DataType::Int64), DataType::Float64) / lit(1e6)
}

/// The largest number of the sample in days, if it counts units of `unit` nanoseconds.
fn days(number: &Stored, unit: i128) -> Option<f64> {
    Some(number.numbers()?.largest * (unit as f64 / DAY as f64))
}

fn is_beyond_days(number: &Stored) -> bool {
    number.is_seconds || days(number, DAY).is_some_and(|days| days > MAX_DAYS)
}

/// Whether this unit puts a number of the sample after the year 9999, or all of them in 1970.
fn is_in_another_unit(number: &Stored, unit: i128) -> bool {
    let may_be_time = days(number, DAY).is_some_and(|days| days >= MIN_DAYS);
    may_be_time && days(number, unit).is_some_and(|days| !(365.0..=MAX_DAYS).contains(&days))
}

fn with_example(number: &Stored) -> String {
    match number.numbers() {
        Some(numbers) => format!("{}, which holds {},", number.name(), numbers.largest),
        None => number.name(),
    }
}

fn refusal(number: &Stored) -> DataFusionError {
    let name = with_example(number);
    if number.is_seconds {
        invalid!("{name} is a number of seconds: for its time, write to_timestamp({name})").into()
    } else {
        invalid!("{name} is a number, and is used as a date or a time. {NUMBER_AS_TIME_HINT}")
            .into()
    }
}
