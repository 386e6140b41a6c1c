//! What a front end needs to know before it shows a result.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, StringArray};
use datafusion::common::tree_node::TreeNode;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_functions_json::{JsonUnionEncoder, JsonUnionValue};

/// Whether the plan follows a change feed or another source without an end.
pub fn is_endless(plan: &Arc<dyn ExecutionPlan>) -> bool {
    // A LIMIT above such a source makes the plan bounded, but it may still wait for ever.
    (plan.exists(|node| Ok(node.properties().boundedness.is_unbounded()))).unwrap_or(true)
}

/// Converts the union that the `->` operator returns, which no writer accepts, to text. Returns
/// `None` for any other column.
pub fn json_union_as_text(column: &ArrayRef) -> Option<ArrayRef> {
    let values = JsonUnionEncoder::from_union(column.as_union_opt()?.clone())?;
    let text = |row: usize| match values.get_value(row) {
        JsonUnionValue::JsonNull => None,
        JsonUnionValue::Bool(flag) => Some(flag.to_string()),
        JsonUnionValue::Int(number) => Some(number.to_string()),
        JsonUnionValue::Float(number) => Some(number.to_string()),
        JsonUnionValue::Str(text) | JsonUnionValue::Array(text) | JsonUnionValue::Object(text) => {
            Some(text.to_owned())
        }
    };
    Some(Arc::new(
        (0..column.len()).map(text).collect::<StringArray>(),
    ))
}
