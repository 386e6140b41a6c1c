//! Rewrites the timestamps whose type in DataFusion would lose their range or their zone.

use datafusion::execution::SessionState;
use datafusion::sql::sqlparser::ast::{DataType, Expr, TimezoneInfo, TypedString, Value};

use super::tree::take;
use crate::json::time::is_beyond_nanoseconds;

/// Makes `TIMESTAMP '9999-12-31'`, or a cast of such a string, a `TIMESTAMP(6)`. A plain
/// `TIMESTAMP` has the years 1677 to 2262, and .NET's first and last dates are outside them.
pub(super) fn widen_literal(expr: &mut Expr) {
    let (literal, data_type) = match expr {
        Expr::TypedString(TypedString {
            value, data_type, ..
        }) => (&*value, data_type),
        Expr::Cast {
            expr, data_type, ..
        } => match &**expr {
            Expr::Value(value) => (value, data_type),
            _ => return,
        },
        _ => return,
    };
    if let (Value::SingleQuotedString(text), DataType::Timestamp(precision @ None, _)) =
        (&literal.value, data_type)
        && is_beyond_nanoseconds(text)
    {
        *precision = Some(6);
    }
}

/// Puts `AT TIME ZONE 'UTC'` between a `TIMESTAMPTZ` and its own `AT TIME ZONE`. In a session
/// without a zone, DataFusion 55 gives that type none (apache/datafusion#25166).
pub(super) fn place_in_utc(expr: &mut Expr, state: &SessionState) {
    let Expr::AtTimeZone { timestamp, .. } = expr else {
        return;
    };
    let mut value = &**timestamp;
    while let Expr::Nested(inner) = value {
        value = inner;
    }
    if let Expr::TypedString(TypedString { data_type, .. }) | Expr::Cast { data_type, .. } = value
        && let DataType::Timestamp(_, TimezoneInfo::Tz | TimezoneInfo::WithTimeZone) = data_type
        && state.config_options().execution.time_zone.is_none()
    {
        **timestamp = Expr::AtTimeZone {
            timestamp: Box::new(take(timestamp)),
            time_zone: Box::new(Expr::value(Value::SingleQuotedString("UTC".to_owned()))),
        };
    }
}
