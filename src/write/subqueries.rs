//! Keeps the first results of the subqueries of an UPDATE, a DELETE or a MERGE for later rounds.
//!
//! After an etag conflict the statement's rows are planned again for the changed documents. A
//! subquery that ran again would then see the statement's own writes.

use std::fmt;
use std::sync::{Arc, Mutex};

use datafusion::common::Statistics;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use datafusion::physical_plan::statistics::{ChildStats, StatisticsArgs};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties, execute_stream,
};
use futures::{TryStreamExt, stream};
use tokio::sync::OnceCell;

use super::buffer::BufferedRows;
use crate::json::decode::Source;
use crate::lock::lock;
use crate::scan::exec::CosmosScanExec;
use crate::scan::spec::Scan;

/// The name of the node that keeps a subquery's result, as `EXPLAIN` shows it.
pub(crate) const NODE_NAME: &str = "CosmosSubqueryExec";

/// A subquery that reads more documents than this, and only from other containers, is not kept. A
/// join can then hand it the keys that the statement needs, so that it is not read in full.
const MAX_OTHER_CONTAINER_DOCUMENTS: usize = 10_000;

/// A subquery's rows. The first round that runs it stores them, and all rounds share them.
type SharedResult = Arc<OnceCell<Arc<BufferedRows>>>;

/// Wraps each subquery in a node that keeps its result.
///
/// Each statement has its own instance, which is the first physical rule in each of its rounds. By
/// then a subquery is the other side of a join, or an input of the node that computes scalar
/// subqueries.
#[derive(Default)]
pub(crate) struct KeepSubqueries {
    /// One entry for each subquery, in the order in which the plan is walked. It is `None` if the
    /// result is not kept.
    results: Mutex<Vec<Option<SharedResult>>>,
}

impl PhysicalOptimizerRule for KeepSubqueries {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let Some(target) = scans(&plan).into_iter().find(is_target_scan) else {
            return Ok(plan);
        };
        let (mut results, mut position) = (lock(&self.results), 0);
        plan.transform_down(|node| {
            // A subtree without the target scan is a subquery.
            let scans = scans(&node);
            if scans.iter().any(is_target_scan) {
                return Ok(Transformed::no(node));
            }
            if position == results.len() {
                let reads_target_container =
                    |scan: &Arc<Scan>| scan.target.rid == target.target.rid;
                let is_large =
                    |scan: &Arc<Scan>| scan.estimate.rows > Some(MAX_OTHER_CONTAINER_DOCUMENTS);
                results.push(
                    (scans.iter().any(reads_target_container) || !scans.iter().any(is_large))
                        .then(SharedResult::default),
                );
            }
            let node = match &results[position] {
                Some(result) => Arc::new(SubqueryExec::new(node, Arc::clone(result))),
                None => node,
            };
            position += 1;
            Ok(Transformed::new(node, true, TreeNodeRecursion::Jump))
        })
        .data()
    }

    fn name(&self) -> &'static str {
        "CosmosKeepSubqueries"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// Returns all the scans of containers in a plan.
fn scans(plan: &Arc<dyn ExecutionPlan>) -> Vec<Arc<Scan>> {
    match plan.downcast_ref::<CosmosScanExec>() {
        Some(node) => vec![Arc::clone(&node.scan)],
        None => plan.children().into_iter().flat_map(scans).collect(),
    }
}

/// Whether this scan reads the documents to modify. Only that one outputs their addresses.
fn is_target_scan(scan: &Arc<Scan>) -> bool {
    scan.outputs
        .iter()
        .any(|output| matches!(output.source, Source::Address | Source::AddressAndDocument))
}

impl fmt::Debug for KeepSubqueries {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// Runs its input unless an earlier round has, and returns the rows of that one run.
struct SubqueryExec {
    input: Arc<dyn ExecutionPlan>,
    result: SharedResult,
    properties: Arc<PlanProperties>,
}

impl SubqueryExec {
    fn new(input: Arc<dyn ExecutionPlan>, result: SharedResult) -> Self {
        let properties = PlanProperties::new(
            EquivalenceProperties::new(input.schema()),
            Partitioning::UnknownPartitioning(1),
            EmissionType::Final,
            input.properties().boundedness,
        );
        Self {
            input,
            result,
            properties: Arc::new(properties),
        }
    }
}

impl fmt::Debug for SubqueryExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple(NODE_NAME).field(&self.input).finish()
    }
}

impl DisplayAs for SubqueryExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(NODE_NAME)
    }
}

impl ExecutionPlan for SubqueryExec {
    fn name(&self) -> &'static str {
        NODE_NAME
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn with_new_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let input = children.pop().unwrap_or_else(|| Arc::clone(&self.input));
        Ok(Arc::new(Self::new(input, Arc::clone(&self.result))))
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn child_stats_requests(&self, _: Option<usize>) -> Vec<ChildStats> {
        vec![ChildStats::At(None)]
    }

    /// Passes on the input's statistics, which decide which side of a join hands its keys to the
    /// other.
    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        _: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let unknown = || Statistics::new_unknown(&self.schema());
        Ok(Arc::new(inputs.first().map_or_else(unknown, |input| {
            Statistics::clone(input).to_inexact()
        })))
    }

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (input, result) = (Arc::clone(&self.input), Arc::clone(&self.result));
        let rows = async move {
            let run = || async {
                let memory = MemoryConsumer::new(NODE_NAME).register(context.memory_pool());
                let rows = execute_stream(input, Arc::clone(&context))?;
                BufferedRows::new(rows, memory, &ExecutionPlanMetricsSet::new(), &context)
                    .await
                    .map(Arc::new)
            };
            result.get_or_try_init(run).await?.replay()
        };
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            stream::once(rows).try_flatten(),
        )))
    }
}
