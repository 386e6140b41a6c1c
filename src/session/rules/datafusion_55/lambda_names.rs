//! Renames a lambda's parameter that has the name of a column without a table.
//!
//! The physical planner puts both into one schema, and then finds the name ambiguous.

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::named::{input_schema, map_named};
use crate::json::fresh_name;

pub(super) fn rename_parameters(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let schema = input_schema(&plan);
    let rename = |name: &mut String| {
        let is_taken =
            (schema.iter()).any(|(table, field)| table.is_none() && field.name() == name);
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
