//! Lets `element_at` take an array, as in Spark. In DataFusion it is a name of `map_extract`.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::error::Result;
use datafusion::functions_nested::expr_fn::{array_element, map_extract};
use datafusion::logical_expr::ExprSchemable;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::sql::sqlparser::ast::BinaryOperator;

/// An operator that no user can write, which stands for the call until its types are known.
pub(in crate::session) const ELEMENT_AT: &str = "element_at";

#[derive(Debug)]
pub(in crate::session) struct ElementAt;

impl ExprPlanner for ElementAt {
    fn plan_binary_op(
        &self,
        expr: RawBinaryExpr,
        schema: &DFSchema,
    ) -> Result<PlannerResult<RawBinaryExpr>> {
        if !matches!(&expr.op, BinaryOperator::Custom(name) if name == ELEMENT_AT) {
            return Ok(PlannerResult::Original(expr));
        }
        let RawBinaryExpr { left, right, .. } = expr;
        Ok(PlannerResult::Planned(match left.get_type(schema)? {
            DataType::Map(..) => {
                let name = format!("{ELEMENT_AT}({left},{right})");
                map_extract(left, right).alias(name)
            }
            _ => array_element(left, right),
        }))
    }
}
