//! Checks the parts of an expression.

use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::sql::sqlparser::ast::{
    DataType, Expr, Interval, TypedString, UnaryOperator, Value,
};

use super::functions;
use super::refusal::{refuse, refuse_any};
use crate::error::excerpt;
use crate::session::rewrite::tree::take;

/// Checks one node, and not those within it.
#[rustfmt::skip]
pub(super) fn check(expr: &mut Expr, state: &SessionState) -> Result<()> {
    match expr {
        Expr::Function(call) => functions::check(call, state),
        Expr::Trim { trim_where: _, trim_what: _, expr: _, trim_characters } => {
            let has_several = trim_characters.as_ref().is_some_and(|texts| texts.len() > 1);
            refuse_any(&[(has_several, "trim with a third argument", "put the characters in one string")])
        }
        // DataFusion 55 would negate only the first part of `-INTERVAL '1 day 2 hours'`.
        Expr::UnaryOp { op, expr } => {
            if *op == UnaryOperator::Minus && matches!(**expr, Expr::Interval(_)) {
                **expr = Expr::Nested(Box::new(take(expr)));
            }
            Ok(())
        }
        // The parser takes the column and the alias of `SELECT text "Body"` for a literal.
        Expr::TypedString(TypedString { data_type, value, uses_odbc_syntax: _ }) => {
            let is_text = matches!(data_type, DataType::Text | DataType::String(_) | DataType::JSON);
            if is_text && matches!(value.value, Value::DoubleQuotedString(_)) {
                let hint = "put AS before an alias, and text in single quotes";
                return refuse(&excerpt(&format!("{data_type} {value}")), hint);
            }
            Ok(())
        }
        Expr::Collate { expr: _, collation: _ } => refuse("COLLATE", "to ignore case, compare lower(x)"),
        Expr::RLike { .. } => refuse("RLIKE or REGEXP", "write x ~ 'pattern'"),
        Expr::OuterJoin(_) => refuse("(+)", "write LEFT JOIN"),

        // DataFusion carries these out, or refuses them.
        Expr::Identifier(_) | Expr::CompoundIdentifier(_) | Expr::Value(_) | Expr::Nested(_)
        | Expr::IsFalse(_) | Expr::IsNotFalse(_) | Expr::IsTrue(_) | Expr::IsNotTrue(_)
        | Expr::IsNull(_) | Expr::IsNotNull(_) | Expr::IsUnknown(_) | Expr::IsNotUnknown(_)
        | Expr::IsDistinctFrom(_, _) | Expr::IsNotDistinctFrom(_, _) | Expr::Subquery(_)
        | Expr::GroupingSets(_) | Expr::Cube(_) | Expr::Rollup(_) | Expr::Tuple(_)
        | Expr::Dictionary(_) | Expr::Map(_) | Expr::Array(_) | Expr::Lambda(_)
        | Expr::Wildcard(_) | Expr::QualifiedWildcard(_, _)
        | Expr::CompoundFieldAccess { root: _, access_chain: _ }
        | Expr::JsonAccess { value: _, path: _ }
        | Expr::InList { expr: _, list: _, negated: _ }
        | Expr::InSubquery { expr: _, subquery: _, negated: _ }
        | Expr::Exists { subquery: _, negated: _ }
        | Expr::Between { expr: _, negated: _, low: _, high: _ }
        | Expr::BinaryOp { left: _, op: _, right: _ }
        | Expr::Like { negated: _, any: _, expr: _, pattern: _, escape_char: _ }
        | Expr::ILike { negated: _, any: _, expr: _, pattern: _, escape_char: _ }
        | Expr::SimilarTo { negated: _, expr: _, pattern: _, escape_char: _ }
        | Expr::AnyOp { left: _, compare_op: _, right: _, is_some: _ }
        | Expr::AllOp { left: _, compare_op: _, right: _ }
        | Expr::Cast { kind: _, expr: _, data_type: _, array: _, format: _ }
        | Expr::AtTimeZone { timestamp: _, time_zone: _ }
        | Expr::Extract { field: _, syntax: _, expr: _ }
        | Expr::Ceil { expr: _, field: _ } | Expr::Floor { expr: _, field: _ }
        | Expr::Position { expr: _, r#in: _ }
        | Expr::Substring { expr: _, substring_from: _, substring_for: _, special: _, shorthand: _ }
        | Expr::Overlay { expr: _, overlay_what: _, overlay_from: _, overlay_for: _ }
        | Expr::Case { case_token: _, end_token: _, operand: _, conditions: _, else_result: _ }
        | Expr::Struct { values: _, fields: _ } | Expr::Named { expr: _, name: _ }
        | Expr::Interval(Interval {
            value: _, leading_field: _, leading_precision: _, last_field: _,
            fractional_seconds_precision: _,
        }) => Ok(()),

        // DataFusion refuses these whole.
        Expr::IsNormalized { .. } | Expr::InUnnest { .. } | Expr::Convert { .. }
        | Expr::Prefixed { .. } | Expr::MatchAgainst { .. } | Expr::Prior(_) | Expr::MemberOf(_) => Ok(()),
    }
}

/// Returns the type of a cast to text of a limited length. DataFusion ignores the length on
/// purpose, as DuckDB does, where PostgreSQL and T-SQL cut the text. From 255 on, a length is
/// taken to mean no limit.
pub(super) fn cast_with_length(expr: &Expr) -> Option<DataType> {
    use datafusion::sql::sqlparser::ast::CharacterLength::IntegerLength;
    match expr {
        Expr::Cast {
            data_type:
                text @ (DataType::Varchar(Some(IntegerLength { length: ..255, .. }))
                | DataType::Char(Some(_))
                | DataType::String(Some(_))),
            ..
        } => Some(text.clone()),
        _ => None,
    }
}
