//! Brings what the workers spent, and what they warn of, back to the session.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use datafusion::common::internal_datafusion_err;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use datafusion_distributed::{
    DistributedExec, DistributedMetricsFormat, rewrite_distributed_plan_with_metrics,
};
use futures::{TryStreamExt, stream};

use crate::cosmos::usage::Meter;
use crate::scan::exec::display;
use crate::scan::metrics::{absorb_relayed, statement_of};

/// A worker sends its metrics as its task ends. One that was never asked for a row sends none.
const PATIENCE: Duration = Duration::from_secs(2);

pub(super) fn with_totals(
    plan: Arc<dyn ExecutionPlan>,
    meter: &Arc<Meter>,
) -> Result<Arc<dyn ExecutionPlan>> {
    Ok(match distributed_part(&plan) {
        Some(_) => Arc::new(CosmosTotalsExec { input: plan, meter: Arc::clone(meter) }),
        None => plan,
    })
}

/// It is the root, or lies under EXPLAIN ANALYZE.
fn distributed_part(plan: &Arc<dyn ExecutionPlan>) -> Option<&Arc<dyn ExecutionPlan>> {
    [plan].into_iter().chain(plan.children()).find(|node| node.is::<DistributedExec>())
}

#[derive(Debug, Clone)]
struct CosmosTotalsExec {
    input: Arc<dyn ExecutionPlan>,
    meter: Arc<Meter>,
}

impl CosmosTotalsExec {
    async fn collect(&self, context: &Arc<TaskContext>) -> Result<()> {
        let Some(distributed) = distributed_part(&self.input) else { return Ok(()) };
        let gathering = rewrite_distributed_plan_with_metrics(
            Arc::clone(distributed),
            DistributedMetricsFormat::Aggregated,
        );
        let Ok(Ok(gathered)) = tokio::time::timeout(PATIENCE, gathering).await else {
            tracing::warn!(
                "not every worker reported its cost, so the workers' RU and warnings are left out"
            );
            return Ok(());
        };
        let statement = statement_of(context);
        gathered.apply(|node| {
            node.metrics()
                .iter()
                .for_each(|metrics| absorb_relayed(metrics, &self.meter, &statement));
            Ok(TreeNodeRecursion::Continue)
        })?;
        Ok(())
    }
}

impl DisplayAs for CosmosTotalsExec {
    fn fmt_as(&self, kind: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        display(self.name(), &[], kind, f)
    }
}

impl ExecutionPlan for CosmosTotalsExec {
    fn name(&self) -> &'static str {
        "CosmosTotalsExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.input.properties()
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn with_new_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let input =
            children.pop().ok_or_else(|| internal_datafusion_err!("totals need an input"))?;
        Ok(Arc::new(Self { input, meter: Arc::clone(&self.meter) }))
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let state = (self.input.execute(partition, Arc::clone(&context))?, self.clone(), context);
        let batches = stream::try_unfold(state, |(mut input, node, context)| async move {
            match input.try_next().await? {
                Some(batch) => Ok(Some((batch, (input, node, context)))),
                None => node.collect(&context).await.map(|()| None),
            }
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}
