//! Translates calls of the functions for which an application has registered Cosmos SQL.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Expr;

use super::predicate::{Predicate, TemplatePart, Translation};
use super::resolver::Resolver;
use super::value::Value;
use crate::options::FunctionTranslation;

/// Fills in the function's template. Returns `None` unless each argument that it uses is a scalar
/// literal or a property without exceptions.
pub(super) fn translate(
    resolver: Resolver<'_>,
    function: &FunctionTranslation,
    arguments: &[Expr],
) -> Option<Translation> {
    let argument = |expr: &Expr| match expr.as_literal() {
        Some(literal) => json_scalar(literal).map(TemplatePart::Value),
        None => resolver
            .property(expr)
            .filter(|p| p.needs_local_test.is_none())
            .map(|p| TemplatePart::Property(p.path)),
    };
    let mut pieces = Vec::new();
    for (sql, position) in &function.pieces {
        pieces.push(TemplatePart::Sql(sql.clone()));
        if let Some(position) = position {
            pieces.push(argument(arguments.get(*position)?)?);
        }
    }
    Some(Translation {
        predicate: Predicate::Template(pieces),
        is_exact: function.is_exact,
    })
}

/// Converts a literal to a parameter value, if it is a boolean, a finite number or a string.
fn json_scalar(literal: &ScalarValue) -> Option<Value> {
    let widest = match literal.data_type() {
        data_type if data_type.is_integer() => DataType::Int64,
        data_type if data_type.is_numeric() => DataType::Float64,
        data_type => data_type,
    };
    match literal.cast_to(&widest).ok()? {
        ScalarValue::Boolean(flag) => flag.map(Value::Boolean),
        ScalarValue::Int64(number) => number.map(Value::Integer),
        ScalarValue::Float64(number) => number.filter(|n| n.is_finite()).map(Value::float),
        other => Some(Value::Text(other.try_as_str()??.to_owned())),
    }
}
