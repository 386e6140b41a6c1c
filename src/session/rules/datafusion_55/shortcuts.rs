//! Keeps DataFusion from the shortcuts that it takes wrongly with some aggregates.
//!
//! | Call | Shortcut |
//! | --- | --- |
//! | `min`, `max` or `sum` as a window | it is taken to be sorted, though it is NULL until its first value |
//! | `array_agg` or `string_agg` as a window, or with DISTINCT | it is computed backwards, and stays so (#26440) |
//! | `corr` | with GROUP BY, it sums raw squares, and loses its digits (#24953) |

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::expr::WindowFunctionDefinition;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, Expr, LogicalPlan, Signature,
};

const LISTS: [&str; 2] = ["array_agg", "string_agg"];
const MONOTONIC: [&str; 3] = ["max", "min", "sum"];

pub(super) fn avoid(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    if !matches!(plan, LogicalPlan::Aggregate(_) | LogicalPlan::Window(_)) {
        return Ok(Transformed::no(plan));
    }
    plan.map_expressions(|expr| {
        expr.transform_down(|mut part| {
            let function = function_at_risk(&mut part).map(|function| {
                *function = Arc::new(AggregateUDF::new_from_impl(Plain(Arc::clone(function))));
            });
            Ok(Transformed::new_transformed(part, function.is_some()))
        })
    })
}

fn function_at_risk(expr: &mut Expr) -> Option<&mut Arc<AggregateUDF>> {
    match expr {
        Expr::AggregateFunction(call) => {
            let name = call.func.name();
            let is_sorted_set = call.params.distinct && !call.params.order_by.is_empty();
            (name == "corr" || (is_sorted_set && LISTS.contains(&name))).then_some(&mut call.func)
        }
        Expr::WindowFunction(call) => match &mut call.fun {
            WindowFunctionDefinition::AggregateUDF(function) => {
                let name = function.name();
                (LISTS.contains(&name) || MONOTONIC.contains(&name)).then_some(function)
            }
            WindowFunctionDefinition::WindowUDF(_) => None,
        },
        _ => None,
    }
}

/// The same aggregate, with none of the methods that allow a shortcut.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Plain(Arc<AggregateUDF>);

impl AggregateUDFImpl for Plain {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        self.0.coerce_types(types)
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        self.0.return_type(types)
    }

    fn return_field(&self, fields: &[FieldRef]) -> Result<FieldRef> {
        self.0.return_field(fields)
    }

    fn state_fields(&self, arguments: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        self.0.state_fields(arguments)
    }

    fn accumulator(&self, arguments: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        self.0.accumulator(arguments)
    }

    fn create_sliding_accumulator(
        &self,
        arguments: AccumulatorArgs,
    ) -> Result<Box<dyn Accumulator>> {
        self.0.create_sliding_accumulator(arguments)
    }

    fn default_value(&self, data_type: &DataType) -> Result<ScalarValue> {
        self.0.default_value(data_type)
    }
}
