//! Keeps a point in time where it is when it gets a time zone.
//!
//! Unless the session has a zone, DataFusion 55 gives none to `now()` or `to_timestamp`. A cast to
//! a zone, which is what `AT TIME ZONE` becomes, then takes their time in UTC for a local time. See
//! apache/datafusion#25166 and #12892.

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::logical_expr::{Cast, Expr, ExprSchemable, TryCast, cast};

use super::context::Context;
use super::operands::{Operand, Test};
use super::origin::Origin;
use super::walk::Site;

const UTC: &str = "UTC";

/// Corrects a conversion to a time zone. Returns whether it has changed the expression.
pub(super) fn convert(expr: &mut Expr, site: &Site<'_>, context: &mut Context) -> bool {
    let type_of = |value: &Expr| value.get_type(site.schema).unwrap_or(DataType::Null);
    match expr {
        Expr::Cast(Cast { expr, field }) | Expr::TryCast(TryCast { expr, field })
            if let Some(zone) = other_zone(field.data_type())
                && let DataType::Timestamp(unit, None) = type_of(expr) =>
        {
            match site.operands.first() {
                Some(origin) if origin.is_instant() => {
                    place_in_utc(expr, unit);
                    return true;
                }
                // This is what standard SQL says, but stored times are seldom local ones.
                Some(Origin::Stored(stored)) => {
                    context.warnings.insert(format!(
                        "a TIMESTAMP has no zone, so {} is taken for a local time in {zone}. If it \
                         is in UTC, write AT TIME ZONE 'UTC' AT TIME ZONE '{zone}'",
                        stored.name()
                    ));
                }
                _ => {}
            }
            false
        }
        // This function takes a count of seconds for a local time in the session's zone.
        Expr::ScalarFunction(call)
            if call.name() == "to_timestamp"
                && let [seconds] = &call.args[..]
                && type_of(seconds).is_integer()
                && let Ok(result) = call.func.return_type(&[DataType::Int64])
                && let Some(zone) = other_zone(&result) =>
        {
            let time = DataType::Timestamp(TimeUnit::Second, Some(zone.into()));
            *expr = cast(cast(cast(seconds.clone(), DataType::Int64), time), result);
            true
        }
        _ => false,
    }
}

/// Corrects a comparison with a time that has a zone, to which DataFusion would cast the others.
pub(super) fn compare(operands: &mut [Operand<'_>], test: Test) -> bool {
    let has_zone = |operand: &Operand<'_>| other_zone(&operand.data_type).is_some();
    if test == Test::Choice || !operands.iter().any(has_zone) {
        return false;
    }
    let mut is_changed = false;
    for operand in operands.iter_mut().filter(|it| it.origin.is_instant()) {
        if let DataType::Timestamp(unit, None) = operand.data_type {
            place_in_utc(operand.expr, unit);
            is_changed = true;
        }
    }
    is_changed
}

fn place_in_utc(time: &mut Expr, unit: TimeUnit) {
    let in_utc = DataType::Timestamp(unit, Some(UTC.into()));
    *time = cast(std::mem::take(time), in_utc);
}

/// Returns the zone of a timestamp's type, unless that is UTC.
fn other_zone(data_type: &DataType) -> Option<&str> {
    match data_type {
        DataType::Timestamp(_, Some(zone)) if ![UTC, "+00:00"].contains(&&**zone) => Some(zone),
        _ => None,
    }
}
