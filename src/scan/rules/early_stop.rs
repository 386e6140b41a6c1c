//! Tells a scan of a LIMIT above it that could not be pushed into it.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::physical_optimizer::PhysicalOptimizerRule;

use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::limit::{GlobalLimitExec, LocalLimitExec};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{ExecutionPlan, Partitioning};

use super::find_scan::scan_under_filters;
use crate::scan::exec::CosmosScanExec;
use crate::scan::partitioning::is_small_limit;
use crate::scan::spec::{EarlyStop, Scan, ScanMode};

/// Makes a scan under a LIMIT read sparingly. Under a small one with only filters between, it reads
/// range after range, in small pages that grow. The rows are the same: only the paging changes.
#[derive(Debug)]
pub(crate) struct MarkEarlyStops;

impl PhysicalOptimizerRule for MarkEarlyStops {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        mark(plan, EarlyStop::Never).data()
    }

    fn name(&self) -> &'static str {
        "CosmosMarkEarlyStops"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// Removes the repartition that DataFusion has put between such a scan and its filter. It would
/// read on until it had a full batch for each of its outputs.
#[derive(Debug)]
pub(crate) struct RemoveReadAhead;

impl PhysicalOptimizerRule for RemoveReadAhead {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        plan.transform_up(|node| {
            Ok(match node.downcast_ref::<RepartitionExec>() {
                Some(repartition)
                    if matches!(repartition.partitioning(), Partitioning::RoundRobinBatch(_))
                        && needs_few_rows(repartition.input()) =>
                {
                    Transformed::yes(Arc::clone(repartition.input()))
                }
                _ => Transformed::no(node),
            })
        })
        .data()
    }

    fn name(&self) -> &'static str {
        "CosmosRemoveReadAhead"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// Whether a plan is a scan under a small limit, with at most filters and projections above it.
fn needs_few_rows(plan: &Arc<dyn ExecutionPlan>) -> bool {
    scan_under_filters(plan).is_some_and(|scan| matches!(scan.early_stop, EarlyStop::After(_)))
}

/// Marks the scans at or under `node`. `stop` is what the nodes above may do to `node`.
#[recursive::recursive]
fn mark(
    node: Arc<dyn ExecutionPlan>,
    stop: EarlyStop,
) -> Result<Transformed<Arc<dyn ExecutionPlan>>> {
    if let Some(exec) = node.downcast_ref::<CosmosScanExec>() {
        return match marked(&exec.scan, stop) {
            Some(scan) => Ok(Transformed::yes(Arc::new(CosmosScanExec::new(
                scan,
                exec.runtime_filters.clone(),
            )?))),
            None => Ok(Transformed::no(node)),
        };
    }
    let stop = stop_below(&node, stop);
    // A hash join reads all of its first input.
    let mut is_build_side = node.is::<HashJoinExec>();
    node.map_children(|child| {
        let stop = if std::mem::take(&mut is_build_side) {
            EarlyStop::Never
        } else {
            stop
        };
        mark(child, stop)
    })
}

/// What may stop the inputs of `node`, given what may stop the node itself.
fn stop_below(node: &Arc<dyn ExecutionPlan>, stop: EarlyStop) -> EarlyStop {
    if let Some(limit) = node.downcast_ref::<GlobalLimitExec>()
        && let Some(fetch) = limit.fetch()
    {
        return EarlyStop::After(limit.skip().saturating_add(fetch));
    }
    if let Some(limit) = node.downcast_ref::<LocalLimitExec>() {
        return EarlyStop::After(limit.fetch());
    }
    if node.is::<FilterExec>() || node.is::<ProjectionExec>() {
        stop
    } else if stop == EarlyStop::Never || node.properties().emission_type == EmissionType::Final {
        EarlyStop::Never
    } else {
        EarlyStop::Possible
    }
}

/// Returns the scan as it should read under `stop`, if that makes a difference.
fn marked(scan: &Scan, stop: EarlyStop) -> Option<Scan> {
    let is_plain =
        matches!(scan.mode, ScanMode::Rows | ScanMode::Custom(_)) && scan.limit.is_none();
    Some(match stop {
        _ if !is_plain => return None,
        EarlyStop::Never => return None,
        EarlyStop::After(rows)
            if scan.accepts_pushdown() && is_small_limit(Some(rows), scan.options()) =>
        {
            Scan {
                early_stop: stop,
                layout: Arc::new(scan.layout.in_one_partition()),

                ..scan.clone()
            }
        }
        _ => Scan {
            early_stop: EarlyStop::Possible,
            ..scan.clone()
        },
    })
}
