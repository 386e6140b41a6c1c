//! Keeps the SQL planner from casting a value to the type of an inferred column.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::logical_expr::{Cast, Expr};
use datafusion::sql::sqlparser::ast::{
    self, FunctionArg, FunctionArgExpr, FunctionArgumentList, FunctionArguments, Ident, ObjectName,
};

use crate::documents::functions::{NO_CAST_MARKER, no_cast_marker};

/// A state that can plan [`with_no_cast_marker`].
pub(super) fn state_with_no_cast_marker(state: &SessionState) -> Result<SessionState> {
    let mut state = state.clone();
    state.register_udf(Arc::new(no_cast_marker()))?;
    Ok(state)
}

/// Wraps a value in a call that the planner takes for text. Our rule takes it off again.
pub(super) fn with_no_cast_marker(value: ast::Expr) -> ast::Expr {
    let args = vec![FunctionArg::Unnamed(FunctionArgExpr::Expr(value))];
    ast::Expr::Function(ast::Function {
        name: ObjectName::from(vec![Ident::new(NO_CAST_MARKER)]),
        args: FunctionArguments::List(FunctionArgumentList {
            duplicate_treatment: None,
            args,
            clauses: Vec::new(),
        }),
        uses_odbc_syntax: false,
        parameters: FunctionArguments::None,
        filter: None,
        null_treatment: None,
        over: None,
        within_group: Vec::new(),
    })
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Utf8Cast {
    Remove,
    Keep,
}

impl Utf8Cast {
    pub(super) fn for_session(config: &ConfigOptions) -> Self {
        if config.sql_parser.map_string_types_to_utf8view {
            Self::Remove
        } else {
            Self::Keep
        }
    }
}

/// The value as its statement gave it, for a column of this inferred type.
///
/// `SessionContext::sql` adds a cast to that type. `varchar_is_view` unless a user's cast to
/// VARCHAR looks the same, and must stay.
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
