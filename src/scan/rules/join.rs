//! Moves a scan to the probe side of a hash join, where the build side's keys can narrow it.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::statistics::{StatisticsArgs, StatisticsContext};

use super::find_scan::scan_under_filters;
use crate::options::DirectJoinSetting;
use crate::scan::exec::CosmosScanExec;
use crate::scan::runtime_filter;
use crate::scan::spec::Scan;

/// Swaps the inputs of a hash join whose build side is a scan that could look up keys instead.
///
/// It runs after DataFusion has chosen the sides by size, which DataFusion does only if both sizes
/// are known.
#[derive(Debug)]
pub(crate) struct DirectJoin;

impl PhysicalOptimizerRule for DirectJoin {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        plan.transform_up(|plan| match plan.downcast_ref::<HashJoinExec>() {
            Some(join) if should_swap(join)? => {
                Ok(Transformed::yes(join.swap_inputs(*join.partition_mode())?))
            }
            _ => Ok(Transformed::no(plan)),
        })
        .data()
    }

    fn name(&self) -> &'static str {
        "CosmosDirectJoin"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// Whether the scan on the build (left) side of a join should move to the probe side.
fn should_swap(join: &HashJoinExec) -> Result<bool> {
    let Some(scan) = narrowable_scan(join.left()) else {
        return Ok(false);
    };
    let other = join.right();
    let forces_direct_join =
        |scan: &Scan| scan.options().read().direct_join == DirectJoinSetting::On;
    if join.null_aware
        || !join.join_type().supports_swap()
        || other.properties().boundedness.is_unbounded()
    {
        return Ok(false);
    }
    if forces_direct_join(scan) {
        return Ok(!narrowable_scan(other).is_some_and(forces_direct_join));
    }
    // If both sizes are known, DataFusion's choice stands. Otherwise swap, since reading the other
    // side costs no RU, unless that side scans a container too.
    let size = StatisticsContext::new().compute(other.as_ref(), &StatisticsArgs::new())?;
    let has_sizes = scan.estimate.rows.is_some()
        && (size.num_rows.get_value().is_some() || size.total_byte_size.get_value().is_some());
    Ok(!has_sizes && !other.exists(|plan| Ok(plan.is::<CosmosScanExec>()))?)
}

/// Returns the scan under any projections and filters, if it accepts runtime filters.
fn narrowable_scan(plan: &Arc<dyn ExecutionPlan>) -> Option<&Scan> {
    scan_under_filters(plan).filter(|scan| runtime_filter::is_enabled_for(scan))
}
