//! Hides from an outer join that a column of its optional side is constant.
//!
//! The join adds NULLs to that column. DataFusion still takes it for a constant, and so does not
//! sort by it (#26459, fixed in 56).

use std::sync::Arc;

use datafusion::arrow::array::BooleanArray;
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::JoinType;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::physical_expr::expressions::{CaseExpr, Column};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::joins::{HashJoinExec, NestedLoopJoinExec, SortMergeJoinExec};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

use crate::documents::udf::function;

/// The rule that does so. It must come before sorts are added.
#[derive(Debug)]
pub(in crate::session) struct HideOptionalConstants;

impl PhysicalOptimizerRule for HideOptionalConstants {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        config: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        plan.transform_up(|node| {
            let mut are_optional = match join_type(node.as_ref()) {
                Some(JoinType::Left) => [false, true].into_iter(),
                Some(JoinType::Right) => [true, false].into_iter(),
                Some(JoinType::Full) => [true, true].into_iter(),
                _ => return Ok(Transformed::no(node)),
            };
            node.map_children(|side| match are_optional.next() {
                Some(true) => hide_constants(side, config),
                _ => Ok(Transformed::no(side)),
            })
        })
        .data()
    }

    fn name(&self) -> &'static str {
        "CosmosHideOptionalConstants"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

fn join_type(node: &dyn ExecutionPlan) -> Option<JoinType> {
    (node.downcast_ref().map(HashJoinExec::join_type))
        .or_else(|| node.downcast_ref().map(NestedLoopJoinExec::join_type))
        .copied()
        .or_else(|| node.downcast_ref().map(SortMergeJoinExec::join_type))
}

fn hide_constants(
    side: Arc<dyn ExecutionPlan>,
    config: &ConfigOptions,
) -> Result<Transformed<Arc<dyn ExecutionPlan>>> {
    let constants = side.equivalence_properties().constants();
    let columns = constants.iter().flat_map(|it| collect_columns(&it.expr));
    let hidden: Vec<usize> = columns.map(|column| column.index()).collect();
    if hidden.is_empty() {
        return Ok(Transformed::no(side));
    }
    // Of all expressions, only a call without arguments is never taken for a constant.
    let always = function("__cosmos_true", DataType::Boolean, |_, rows| {
        Ok(Arc::new(BooleanArray::from(vec![true; rows])))
    });
    let always: Arc<dyn PhysicalExpr> = Arc::new(ScalarFunctionExpr::new(
        "__cosmos_true",
        Arc::new(always),
        Vec::new(),
        Arc::new(Field::new("", DataType::Boolean, false)),
        Arc::new(config.clone()),
    ));
    let mut items = Vec::new();
    for (at, field) in side.schema().fields().iter().enumerate() {
        let mut value: Arc<dyn PhysicalExpr> = Arc::new(Column::new(field.name(), at));
        if hidden.contains(&at) {
            let branch = (Arc::clone(&always), value);
            value = Arc::new(CaseExpr::try_new(None, vec![branch], None)?);
        }
        items.push((value, field.name().clone()));
    }
    Ok(Transformed::yes(Arc::new(ProjectionExec::try_new(
        items, side,
    )?)))
}
