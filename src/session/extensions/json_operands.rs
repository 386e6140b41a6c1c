//! Lets the JSON operators take a struct, a list or a map, as in `shipTo->>'city'`.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::error::Result;
use datafusion::logical_expr::ExprSchemable;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::sql::sqlparser::ast::BinaryOperator;

use crate::documents::to_json::to_json;

/// An operator that no user can write. It gives its left side as the JSON functions take it.
pub(in crate::session) const AS_JSON: &str = "as JSON";

/// It must come before the planner of the operators themselves, which takes only text.
#[derive(Debug)]
pub(in crate::session) struct JsonOperands;

impl ExprPlanner for JsonOperands {
    fn plan_binary_op(
        &self,
        mut expr: RawBinaryExpr,
        schema: &DFSchema,
    ) -> Result<PlannerResult<RawBinaryExpr>> {
        // A union is what `->` itself gives.
        let is_nested = |it: DataType| it.is_nested() && !matches!(it, DataType::Union(..));
        let is_conversion = matches!(&expr.op, BinaryOperator::Custom(name) if name == AS_JSON);
        let is_path = matches!(
            expr.op,
            BinaryOperator::Arrow
                | BinaryOperator::LongArrow
                | BinaryOperator::HashArrow
                | BinaryOperator::HashLongArrow
        );
        if (is_path || is_conversion) && expr.left.get_type(schema).is_ok_and(is_nested) {
            expr.left = to_json().call(vec![expr.left]);
        }
        Ok(if is_conversion {
            PlannerResult::Planned(expr.left)
        } else {
            PlannerResult::Original(expr)
        })
    }
}
