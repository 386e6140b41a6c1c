//! Makes the `OFFSET` of a subquery skip the right rows.
//!
//! DataFusion moves a sort of the outer query below it (#24958), and removes the subquery's own
//! sort if its keys are not selected (#26763). Both are fixed in 56.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::physical_expr::expressions::lit;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::limit::GlobalLimitExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::sorts::sort::SortExec;

/// Puts an `OFFSET` right above its own sort. Below another sort, it is also covered by a filter
/// that keeps every row, since no sort is moved past a filter.
#[derive(Debug)]
pub(in crate::session) struct SortAboveOffsets;

impl PhysicalOptimizerRule for SortAboveOffsets {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        cover_offsets(plan, false).data()
    }

    fn name(&self) -> &'static str {
        "CosmosSortAboveOffsets"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

#[recursive::recursive]
fn cover_offsets(
    node: Arc<dyn ExecutionPlan>,
    is_below_sort: bool,
) -> Result<Transformed<Arc<dyn ExecutionPlan>>> {
    let sorts = node.is::<SortExec>() || node.required_input_ordering().iter().any(Option::is_some);
    let node = node.map_children(|input| cover_offsets(input, is_below_sort || sorts))?;
    let Some(limit) = node
        .data
        .downcast_ref::<GlobalLimitExec>()
        .filter(|limit| limit.skip() > 0)
    else {
        return Ok(node);
    };
    let mut rows = below_projections(limit, Arc::clone(limit.input()))?;
    if is_below_sort {
        rows = Arc::new(FilterExec::try_new(lit(true), rows)?);
    }
    Ok(Transformed::yes(rows))
}

/// Applies a limit before any projections at the top of `input`, which may drop the sort keys.
#[recursive::recursive]
fn below_projections(
    limit: &GlobalLimitExec,
    input: Arc<dyn ExecutionPlan>,
) -> Result<Arc<dyn ExecutionPlan>> {
    if input.is::<ProjectionExec>() {
        return input
            .map_children(|rows| below_projections(limit, rows).map(Transformed::yes))
            .data();
    }
    Ok(Arc::new(GlobalLimitExec::new(
        input,
        limit.skip(),
        limit.fetch(),
    )))
}
