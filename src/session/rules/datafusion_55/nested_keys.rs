//! Keeps a join or a sort on arrays or objects from making a runtime filter.
//!
//! A join's filter holds the least and the greatest key. DataFusion 55 fails to find those among
//! arrays of objects, and finds the wrong ones among objects with NULLs. A sort with a limit drops
//! rows by `<`, which puts a NULL item first where the sort puts it last.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::limit::LocalLimitExec;
use datafusion::physical_plan::sorts::sort::SortExec;

/// Makes such a join forget its filter, which then keeps every row, and limits such a sort afterwards.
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
            if let Some(sort) = node.downcast_ref::<SortExec>()
                && let Some(rows) = sort.fetch()
            {
                for key in sort.expr() {
                    if key.expr.data_type(&sort.input().schema())?.is_nested() {
                        let limit = LocalLimitExec::new(Arc::new(sort.with_fetch(None)), rows);
                        return Ok(Transformed::yes(Arc::new(limit) as _));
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
