//! Rewrites the timestamps whose type in DataFusion would lose their range or their zone.

use datafusion::execution::SessionState;
use datafusion::sql::sqlparser::ast::{DataType, Expr, Ident, TimezoneInfo, TypedString, Value};

use crate::documents::marks::INSTANT_CAST;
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

/// Gives a cast to `TIMESTAMPTZ` a type of its own, by which `rules/values` knows it for a point in
/// time. In a session without a zone, DataFusion 55 gives it none (apache/datafusion#25166).
pub(super) fn mark_instant(expr: &mut Expr, state: &SessionState) {
    if let Expr::TypedString(TypedString { data_type, .. }) | Expr::Cast { data_type, .. } = expr
        && let DataType::Timestamp(digits, TimezoneInfo::Tz | TimezoneInfo::WithTimeZone) =
            data_type
        && state.config_options().execution.time_zone.is_none()
    {
        let digits = digits.unwrap_or(9).to_string();
        *data_type = DataType::Custom(vec![Ident::new(INSTANT_CAST)].into(), vec![digits]);
    }
}
