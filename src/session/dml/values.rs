//! Keeps the SQL planner from casting a value to the type of an inferred column.

use datafusion::arrow::datatypes::DataType;
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::{Cast, Expr};
use datafusion::sql::sqlparser::ast;
use serde_json::Value;

use crate::documents::functions::NO_CAST_MARKER;
use crate::session::rewrite::tree::call;

/// Wraps a value in a placeholder function that returns text, so that the SQL planner does not cast
/// the value itself. [`without_planner_cast`] removes the function again.
pub(super) fn with_no_cast_marker(value: ast::Expr) -> ast::Expr {
    call(NO_CAST_MARKER, vec![value])
}

/// What to do with a cast to `Utf8` that may have been added by the SQL planner.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Utf8Cast {
    /// The cast is taken for the planner's.
    Remove,
    /// A user's cast to VARCHAR looks the same, so it must stay.
    Keep,
}

impl Utf8Cast {
    /// Returns `Keep` if the session plans VARCHAR as `Utf8` instead of `Utf8View`.
    pub(super) fn for_session(config: &ConfigOptions) -> Self {
        if config.sql_parser.map_string_types_to_utf8view {
            Self::Remove
        } else {
            Self::Keep
        }
    }
}

/// Returns a value as its statement gave it. It removes the marker call, or the cast to the
/// inferred type `column` that `SessionContext::sql` adds.
pub(super) fn without_planner_cast(
    value: Expr,
    column: Option<&DataType>,
    utf8_cast: Utf8Cast,
) -> Expr {
    match value {
        Expr::ScalarFunction(mut call) if call.name() == NO_CAST_MARKER && call.args.len() == 1 => {
            call.args.swap_remove(0)
        }
        Expr::Cast(Cast { expr, field })
            if field.name().is_empty()
                && Some(field.data_type()) == column
                && (utf8_cast == Utf8Cast::Remove || *field.data_type() != DataType::Utf8) =>
        {
            *expr
        }
        other => other,
    }
}

/// Returns a warning if a constant is text that looks like the values of its inferred column, as a
/// parameter from a command line does.
pub(super) fn quoted_value_warning(
    name: &str,
    value: &Expr,
    column: Option<&DataType>,
) -> Option<String> {
    let text = value.as_literal()?.try_as_str()??;
    let kind = match (serde_json::from_str(text).ok()?, column?) {
        (Value::Number(_), column) if column.is_integer() => "BIGINT",
        (Value::Number(_), column) if column.is_floating() => "DOUBLE",
        (Value::Bool(_), DataType::Boolean) => "BOOLEAN",
        _ => return None,
    };
    Some(format!(
        "{name} is a {kind} column, but its new value is text, and is stored as that. To convert it, \
         write CAST(... AS {kind})"
    ))
}
