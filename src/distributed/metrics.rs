//! Collects the workers' costs and warnings into the coordinator's session.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_distributed::{
    DistributedExec, DistributedMetricsFormat, rewrite_distributed_plan_with_metrics,
};

use crate::cosmos::Meter;
use crate::plan::metrics::{add_worker_metrics, statement_of};
use crate::plan::on_completion::{OnCompletion, with_on_completion};
use crate::warning::warning;

/// How long to wait for the workers' metrics. A worker sends them when its task ends, but a task
/// that was never polled sends none.
const METRICS_TIMEOUT: Duration = Duration::from_secs(2);

/// Wraps a distributed plan in a node that adds the workers' costs to `meter` when the plan ends.
/// Any other plan is returned unchanged.
pub(super) fn with_worker_metrics(
    plan: Arc<dyn ExecutionPlan>,
    meter: &Arc<Meter>,
) -> Arc<dyn ExecutionPlan> {
    match find_distributed_exec(&plan) {
        Some(_) => with_on_completion(
            plan,
            Arc::new(CollectWorkerMetrics {
                meter: Arc::clone(meter),
            }),
        ),
        None => plan,
    }
}

/// Finds the plan's `DistributedExec`, which is the root or, under EXPLAIN ANALYZE, its child.
fn find_distributed_exec(plan: &Arc<dyn ExecutionPlan>) -> Option<&Arc<dyn ExecutionPlan>> {
    [plan]
        .into_iter()
        .chain(plan.children())
        .find(|node| node.is::<DistributedExec>())
}

/// The action that collects the workers' metrics after a plan has finished.
#[derive(Debug)]
struct CollectWorkerMetrics {
    meter: Arc<Meter>,
}

#[async_trait]
impl OnCompletion for CollectWorkerMetrics {
    fn name(&self) -> &'static str {
        "CosmosTotalsExec"
    }

    async fn run(&self, input: &Arc<dyn ExecutionPlan>, context: &Arc<TaskContext>) -> Result<()> {
        let Some(distributed) = find_distributed_exec(input) else {
            return Ok(());
        };
        let gathering = rewrite_distributed_plan_with_metrics(
            Arc::clone(distributed),
            DistributedMetricsFormat::Aggregated,
        );
        let Ok(Ok(gathered)) = tokio::time::timeout(METRICS_TIMEOUT, gathering).await else {
            warning!(
                "not every worker reported its cost, so the workers' RU and warnings are left out"
            );
            return Ok(());
        };
        let statement = statement_of(context);
        gathered.apply(|node| {
            if let Some(metrics) = node.metrics() {
                add_worker_metrics(&metrics, &self.meter, &statement);
            }
            Ok(TreeNodeRecursion::Continue)
        })?;
        Ok(())
    }
}
