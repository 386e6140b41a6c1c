//! Makes -0.0 equal to 0.0 in `IN`, `CASE` and `nullif`, as it is everywhere else.
//!
//! `round(-0.2)` is -0.0. These compare bits, and adding 0.0 gives both zeros the same ones.

use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, lit};

use super::named::{input_schema, map_named};

pub(super) fn unify(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let schema = input_schema(&plan);
    map_named(plan, |expr| {
        expr.transform_up(|mut part| {
            let values = compared_values(&mut part);
            let data_type = values.first().and_then(|it| it.get_type(&*schema).ok());
            let Some(data_type) = data_type.filter(|it| it.is_floating()) else {
                return Ok(Transformed::no(part));
            };
            let zero = ScalarValue::new_zero(&data_type)?;
            for value in values {
                *value = match std::mem::take(value) {
                    Expr::Literal(number, _) => lit(number.add(&zero)?),
                    other => other + lit(zero.clone()),
                };
            }
            Ok(Transformed::yes(part))
        })
    })
}

fn compared_values(expr: &mut Expr) -> Vec<&mut Expr> {
    match expr {
        Expr::InList(test) => std::iter::once(&mut *test.expr)
            .chain(&mut test.list)
            .collect(),
        Expr::Case(case) if case.expr.is_some() => {
            let whens = case.when_then_expr.iter_mut().map(|(when, _)| when);
            case.expr
                .iter_mut()
                .chain(whens)
                .map(AsMut::as_mut)
                .collect()
        }
        Expr::ScalarFunction(call) if call.name() == "nullif" => call.args.iter_mut().collect(),
        _ => Vec::new(),
    }
}
