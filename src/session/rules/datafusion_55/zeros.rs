//! Makes -0.0 equal to 0.0 in an `IN` list, as it is everywhere else.
//!
//! `round(-0.2)` is -0.0. A list compares bits, and adding 0.0 gives both zeros the same ones.

use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, lit};

use super::named::{input_schema, map_named};

pub(super) fn unify_in_lists(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let schema = input_schema(&plan);
    map_named(plan, |expr| {
        expr.transform_up(|mut part| {
            if let Expr::InList(test) = &mut part
                && let Ok(data_type) = test.expr.get_type(&*schema)
                && data_type.is_floating()
            {
                let zero = ScalarValue::new_zero(&data_type)?;
                for value in test.list.iter_mut().chain([&mut *test.expr]) {
                    *value = match std::mem::take(value) {
                        Expr::Literal(number, _) => lit(number.add(&zero)?),
                        other => other + lit(zero.clone()),
                    };
                }
                return Ok(Transformed::yes(part));
            }
            Ok(Transformed::no(part))
        })
    })
}
