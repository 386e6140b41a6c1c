//! Gives the operands of every kind of comparison in one form.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlanBuilder, Operator};

use super::origin::Origin;
use super::walk::Site;
use crate::documents::text_order::is_ordering;
use crate::json::fresh_name;
use crate::session::rules::comparisons::is_comparison;

/// One of the values that a comparison compares.
pub(super) struct Operand<'a> {
    pub(super) expr: &'a mut Expr,
    pub(super) data_type: DataType,
    pub(super) origin: &'a Origin,
}

/// What is done with the operands.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Test {
    Equality,
    Order,
    /// One of them is the result, as in `coalesce`. So they must keep their types.
    Choice,
}

/// Calls `visit` if the expression compares values. Like this function,
/// `visit` returns whether it has changed any.
pub(super) fn visit_operands(
    expr: &mut Expr,
    site: &Site<'_>,
    visit: impl FnOnce(&mut [Operand<'_>], Test) -> Result<bool>,
) -> Result<bool> {
    let test_of = |op: Operator| {
        if is_ordering(op) {
            Test::Order
        } else {
            Test::Equality
        }
    };
    let (mut rows, mut origins) = (None, Vec::from_iter(site.operands));
    let (test, values): (Test, Vec<&mut Expr>) = match expr {
        Expr::BinaryExpr(both) if is_comparison(both.op) => {
            (test_of(both.op), vec![&mut both.left, &mut both.right])
        }
        Expr::Between(range) => (
            Test::Order,
            vec![&mut range.expr, &mut range.low, &mut range.high],
        ),
        Expr::InList(test) => {
            let values = std::iter::once(test.expr.as_mut()).chain(&mut test.list);
            (Test::Equality, values.collect())
        }
        Expr::Case(case) if case.expr.is_some() => {
            let whens = site.operands.iter().skip(1).step_by(2);
            origins = site.operands.iter().take(1).chain(whens).collect();
            let whens = case.when_then_expr.iter_mut().map(|(when, _)| when);
            let values = case.expr.iter_mut().chain(whens).map(AsMut::as_mut);
            (Test::Equality, values.collect())
        }
        Expr::InSubquery(test) => {
            rows = Some(&mut test.subquery.subquery);
            (Test::Equality, vec![&mut test.expr])
        }
        Expr::SetComparison(test) => {
            rows = Some(&mut test.subquery.subquery);
            (test_of(test.op), vec![&mut test.expr])
        }
        Expr::ScalarFunction(call)
            if ["coalesce", "greatest", "least", "nullif", "nvl"].contains(&call.name()) =>
        {
            (Test::Choice, call.args.iter_mut().collect())
        }
        _ => return Ok(false),
    };
    let (mut column, column_type) = (rows.as_ref())
        .and_then(|rows| rows.schema().iter().next())
        .map(|column| (Expr::from(column), column.1.data_type().clone()))
        .unzip();
    let typed = values.into_iter().map(|value| {
        let data_type = value.get_type(site.schema).unwrap_or(DataType::Null);
        (value, data_type)
    });
    let mut operands: Vec<Operand<'_>> = (typed.chain(column.as_mut().zip(column_type)))
        .zip(origins)
        .map(|((expr, data_type), origin)| Operand {
            expr,
            data_type,
            origin,
        })
        .collect();
    let is_changed = visit(&mut operands, test)?;
    if let Some((rows, value)) = rows.zip(column.filter(|value| value.try_as_col().is_none())) {
        let converted =
            LogicalPlanBuilder::from(Arc::clone(rows)).project([value.alias(fresh_name("value"))]);
        *rows = Arc::new(converted?.build()?);
    }
    Ok(is_changed)
}
