//! Compares a timestamp with a literal in the timestamp's own unit.
//!
//! A cast to the literal's finer unit can overflow, and keeps the filter from the service.
//! DataFusion removes such a cast too, but rounds the literal, so `simplifier` hides it.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator, binary_expr, lit};

use crate::json::time::nanoseconds_in;

pub(super) fn compare_in_own_unit(expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    let without_cast = match &expr {
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => comparison(left, *op, right, schema)
            .or_else(|| comparison(right, op.swap()?, left, schema)),
        Expr::InList(test) => (test.list.iter())
            .map(|item| match in_own_unit(&test.expr, item, schema)? {
                (time, bound, true) => Some((time, bound)),
                _ => None,
            })
            .collect::<Option<(Vec<_>, Vec<_>)>>()
            .and_then(|(times, list)| {
                Some(Expr::clone(times.first()?).in_list(list, test.negated))
            }),
        _ => None,
    };
    Ok(without_cast.map_or(Transformed::no(expr), Transformed::yes))
}

fn comparison(cast: &Expr, op: Operator, literal: &Expr, schema: &DFSchema) -> Option<Expr> {
    use Operator::{Eq, Gt, GtEq, Lt, LtEq, NotEq};
    let (time, bound, is_exact) = in_own_unit(cast, literal, schema)?;
    let op = match op {
        Eq | NotEq | Lt | LtEq | Gt | GtEq if is_exact => op,
        Lt | LtEq => LtEq,
        Gt | GtEq => Gt,
        _ => return None,
    };
    Some(binary_expr(time.clone(), op, bound))
}

/// Returns the operand of a cast, the literal rounded down to its unit, and whether that is exact.
fn in_own_unit<'a>(
    cast: &'a Expr,
    literal: &Expr,
    schema: &DFSchema,
) -> Option<(&'a Expr, Expr, bool)> {
    let (Expr::Cast(cast), Expr::Literal(literal, _)) = (cast, literal) else {
        return None;
    };
    let DataType::Timestamp(unit, zone) = literal.data_type() else {
        return None;
    };
    let own_type = cast.expr.get_type(schema).ok()?;
    let DataType::Timestamp(own_unit, own_zone) = &own_type else {
        return None;
    };
    // A cast that gives a time its first zone also moves it.
    let is_moved = own_zone.is_none() && zone.is_some_and(|it| !["UTC", "+00:00"].contains(&&*it));
    let ratio = (nanoseconds_in(*own_unit) / nanoseconds_in(unit)) as i64;
    match literal.cast_to(&DataType::Int64).ok()? {
        ScalarValue::Int64(Some(count)) if ratio > 0 && !is_moved => {
            let bound = ScalarValue::from(count.div_euclid(ratio)).cast_to(&own_type);
            Some((&cast.expr, lit(bound.ok()?), count % ratio == 0))
        }
        _ => None,
    }
}
