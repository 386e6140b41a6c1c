//! Keeps a write's input in its order, which decides between rows for the same document.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::config::ConfigOptions;
use datafusion::datasource::sink::DataSinkExec;
use datafusion::error::Result;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{ExecutionPlan, Partitioning};

use super::sink::CosmosSink;

/// Takes out the round-robin step with which DataFusion spreads a single stream over the cores.
#[derive(Debug)]
pub(crate) struct KeepInputOrder;

impl PhysicalOptimizerRule for KeepInputOrder {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let is_ours = |node: &Arc<dyn ExecutionPlan>| {
            node.downcast_ref::<DataSinkExec>().is_some_and(|exec| exec.sink().is::<CosmosSink>())
        };
        let mut is_below_sink = false;
        plan.transform_down(|node| {
            is_below_sink |= is_ours(&node);
            let spread = node.downcast_ref::<RepartitionExec>().filter(|spread| {
                matches!(spread.partitioning(), Partitioning::RoundRobinBatch(_))
                    && spread.input().properties().partitioning.partition_count() == 1
            });
            let keeps_rows = node.is::<CoalescePartitionsExec>()
                || node.is::<ProjectionExec>()
                || node.is::<FilterExec>();
            Ok(match spread {
                Some(spread) if is_below_sink => {
                    Transformed::new(Arc::clone(spread.input()), true, TreeNodeRecursion::Stop)
                }
                _ if is_below_sink && !keeps_rows && !is_ours(&node) => {
                    Transformed::new(node, false, TreeNodeRecursion::Stop)
                }
                _ => Transformed::no(node),
            })
        })
        .data()
    }

    fn name(&self) -> &'static str {
        "CosmosKeepInputOrder"
    }

    fn schema_check(&self) -> bool {
        true
    }
}
