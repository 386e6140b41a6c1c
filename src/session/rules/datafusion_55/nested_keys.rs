//! Keeps a join on arrays or objects from making a runtime filter.
//!
//! The filter holds the least and the greatest key. DataFusion 55 fails to find those among arrays
//! of objects, and finds the wrong ones among objects with NULLs.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::joins::HashJoinExec;

/// Makes such a join forget its filter, which then keeps every row.
#[derive(Debug)]
pub(in crate::session) struct DropNestedKeyFilters;

impl PhysicalOptimizerRule for DropNestedKeyFilters {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        plan.transform_up(|node| {
            if let Some(join) = node.downcast_ref::<HashJoinExec>() {
                for (key, _) in join.on() {
                    if key.data_type(&join.left().schema())?.is_nested() {
                        return node.reset_state().map(Transformed::yes);
                    }
                }
            }
            Ok(Transformed::no(node))
        })
        .data()
    }

    fn name(&self) -> &'static str {
        "CosmosDropNestedKeyFilters"
    }

    fn schema_check(&self) -> bool {
        true
    }
}
