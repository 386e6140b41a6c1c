//! Keeps the pages of a scan from growing if each of its rows is written to a container.
//!
//! Writing a document takes far longer than reading it, so larger pages would only hold memory.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::datasource::sink::DataSinkExec;
use datafusion::error::Result;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::execution_plan::CardinalityEffect;

use super::sink::CosmosSink;
use crate::options::key;
use crate::scan::exec::CosmosScanExec;
use crate::scan::spec::Scan;

/// Fixes the page size of the scans whose rows go straight to a write.
pub(crate) fn fix_source_page_sizes(
    plan: Arc<dyn ExecutionPlan>,
) -> Result<Arc<dyn ExecutionPlan>> {
    plan.transform_down(|node| match node.downcast_ref::<DataSinkExec>() {
        Some(exec) if exec.sink().downcast_ref::<CosmosSink>().is_some() => {
            node.map_children(fix_page_size)
        }
        _ => Ok(Transformed::no(node)),
    })
    .data()
}

/// Fixes the page size of the scan that `node` is, or whose every row it passes on.
fn fix_page_size(node: Arc<dyn ExecutionPlan>) -> Result<Transformed<Arc<dyn ExecutionPlan>>> {
    if let Some(exec) = node.downcast_ref::<CosmosScanExec>() {
        let mut scan = Scan::clone(&exec.scan);
        let size = scan.options().read().page_size.to_string();
        scan.target.account.options.store(key::PAGE_SIZE, &size)?;
        let fixed = CosmosScanExec::new(scan, exec.runtime_filters.clone())?;
        return Ok(Transformed::yes(Arc::new(fixed)));
    }
    match node.cardinality_effect() {
        CardinalityEffect::Equal if node.children().len() == 1 => node.map_children(fix_page_size),
        _ => Ok(Transformed::no(node)),
    }
}
