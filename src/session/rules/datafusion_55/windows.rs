//! Makes a window wait for all its rows if its frame is a RANGE that ends before the current row.
//!
//! For a row whose sort key is NULL, that frame is all such rows. DataFusion gives its result as
//! soon as a batch ends (#25860, fixed in 56).

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::{WindowFrameBound, WindowFrameUnits};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec};
use datafusion::physical_plan::{
    ExecutionPlan, ExecutionPlanProperties, InputOrderMode, WindowExpr,
};

/// The rule that does so. It must come after those that rebuild windows.
#[derive(Debug)]
pub(in crate::session) struct AwaitNullPeers;

impl PhysicalOptimizerRule for AwaitNullPeers {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        plan.transform_up(|node| match node.downcast_ref::<BoundedWindowAggExec>() {
            Some(window)
                if window.window_expr().iter().any(ends_early)
                    && window.input_order_mode == InputOrderMode::Sorted
                    && !node.boundedness().is_unbounded() =>
            {
                let whole = WindowAggExec::try_new(
                    window.window_expr().to_vec(),
                    Arc::clone(window.input()),
                    !window.partition_keys().is_empty(),
                )?;
                Ok(Transformed::yes(Arc::new(whole) as _))
            }
            _ => Ok(Transformed::no(node)),
        })
        .data()
    }

    fn name(&self) -> &'static str {
        "CosmosAwaitNullPeers"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

fn ends_early(call: &Arc<dyn WindowExpr>) -> bool {
    let frame = call.get_window_frame();
    frame.units == WindowFrameUnits::Range
        && matches!(frame.end_bound, WindowFrameBound::Preceding(_))
}
