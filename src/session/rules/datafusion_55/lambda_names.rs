//! Renames a lambda's parameter that has the name of a column without a table.
//!
//! The physical planner puts both into one schema, and then finds the name ambiguous.

use std::sync::Arc;

use datafusion::common::DFSchemaRef;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::named::map_named;
use crate::json::fresh_name;

pub(super) fn rename_parameters(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let inputs: Vec<DFSchemaRef> = (plan.inputs().iter())
        .map(|input| Arc::clone(input.schema()))
        .collect();
    let rename = |name: &mut String| {
        let mut columns = inputs.iter().flat_map(|schema| schema.iter());
        let is_taken = columns.any(|(table, field)| table.is_none() && field.name() == name);
        if is_taken {
            *name = fresh_name(format_args!("parameter {name}"));
        }
        is_taken
    };
    map_named(plan, |expr| {
        expr.transform_up(|mut part| {
            let is_renamed = match &mut part {
                Expr::Lambda(lambda) => (lambda.params.iter_mut())
                    .fold(false, |is_renamed, name| is_renamed | rename(name)),
                Expr::LambdaVariable(variable) => rename(&mut variable.name),
                _ => false,
            };
            Ok(Transformed::new_transformed(part, is_renamed))
        })
    })
}
