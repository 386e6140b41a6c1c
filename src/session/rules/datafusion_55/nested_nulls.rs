//! Removes the values that Arrow may keep under a NULL array or object.
//!
//! `get_field`, `unnest` and `array_append` would find them (#25229, #25389, fixed in 56). They come
//! from `CASE` and `nullif`, and from the tables in memory that other libraries make.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, UInt64Array, make_array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::DataType;
use datafusion::catalog::MemTable;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::datasource::source_as_provider;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Projection};

use super::named::{input_schema, map_named};
use crate::documents::udf::function;

/// Clears the NULLs that one node of an optimized plan reads or makes.
pub(super) fn clear(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    match &plan {
        LogicalPlan::TableScan(scan) => {
            let is_in_memory =
                source_as_provider(&scan.source).is_ok_and(|table| table.is::<MemTable>());
            let schema = Arc::clone(&scan.projected_schema);
            if !is_in_memory
                || !schema
                    .fields()
                    .iter()
                    .any(|it| has_children(it.data_type()))
            {
                return Ok(Transformed::no(plan));
            }
            let items = schema.iter().map(|(table, field)| {
                let column = Expr::from((table, field));
                if has_children(field.data_type()) {
                    cleared(column, field.data_type()).alias_qualified(table.cloned(), field.name())
                } else {
                    column
                }
            });
            let list = Projection::try_new_with_schema(items.collect(), Arc::new(plan), schema)?;
            Ok(Transformed::yes(LogicalPlan::Projection(list)))
        }
        _ => {
            let schema = input_schema(&plan);
            map_named(plan, |expr| {
                expr.transform_up(|part| {
                    let makes_nulls = matches!(&part, Expr::Case(_))
                        || matches!(&part, Expr::ScalarFunction(call) if call.name() == "nullif");
                    if !makes_nulls {
                        return Ok(Transformed::no(part));
                    }
                    Ok(match part.get_type(&*schema) {
                        Ok(own) if has_children(&own) => Transformed::yes(cleared(part, &own)),
                        _ => Transformed::no(part),
                    })
                })
            })
        }
    }
}

fn has_children(data_type: &DataType) -> bool {
    use DataType::{LargeList, List, Struct};
    matches!(data_type, Struct(_) | List(_) | LargeList(_))
}

fn cleared(value: Expr, data_type: &DataType) -> Expr {
    let clear = function("__cosmos_clear_nulls", data_type.clone(), |values, _| {
        without_hidden_values(&values[0])
    });
    clear.call(vec![value])
}

#[recursive::recursive]
fn without_hidden_values(values: &ArrayRef) -> crate::error::Result<ArrayRef> {
    if !has_children(values.data_type()) {
        return Ok(Arc::clone(values));
    }
    // For a NULL index, `take` gives a list with no items, or a struct of NULLs.
    let data = if values.null_count() > 0 {
        let rows = UInt64Array::new((0..values.len() as u64).collect(), values.nulls().cloned());
        take(values, &rows, None)?.to_data()
    } else {
        values.to_data()
    };
    let mut children = Vec::new();
    for child in data.child_data() {
        children.push(without_hidden_values(&make_array(child.clone()))?.to_data());
    }
    Ok(make_array(
        data.into_builder().child_data(children).build()?,
    ))
}
