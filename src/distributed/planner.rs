//! Decides whether a statement runs on the workers.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{JoinType, internal_datafusion_err};
use datafusion::datasource::sink::DataSinkExec;
use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_expr::ScalarFunctionExpr;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::joins::{HashJoinExec, PartitionMode};
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion::physical_plan::streaming::StreamingTableExec;
use datafusion::physical_plan::windows::BoundedWindowAggExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use datafusion_distributed::SessionStateBuilderExt;
use futures::future::{BoxFuture, ready};

use super::metrics::with_worker_metrics;
use crate::cosmos::{Meter, Spending};
use crate::feed::exec::CosmosChangeFeedExec;
use crate::files::uses_custom_file_reader;
use crate::json::original::HIDDEN_PREFIX;
use crate::options::{CosmosOptions, key};
use crate::scan::cost::announce_full_read;
use crate::scan::exec::CosmosScanExec;
use crate::scan::runtime_filter::has_subquery;
use crate::scan::spec::Scan;
use crate::write::sink::CosmosSink;
use crate::write::subqueries;

/// Plans a statement with the session's own planner, and then distributes the plan if it should.
#[derive(Debug)]
pub(super) struct DistributingPlanner {
    /// The planner that the session had before it got workers.
    pub(super) local: Arc<dyn QueryPlanner + Send + Sync>,
    /// The session's meter, to which the workers' costs are added.
    pub(super) meter: Arc<Meter>,
}

impl DistributingPlanner {
    /// Plans a statement locally, and then divides it among the workers if that is worthwhile.
    fn plan<'a>(
        &'a self,
        logical: &'a LogicalPlan,
        session: &'a dyn Session,
    ) -> BoxFuture<'a, Result<Arc<dyn ExecutionPlan>>> {
        Box::pin(async move {
            let plan = self.local.create_physical_plan(logical, session).await?;
            #[cfg(feature = "mirror")]
            if session
                .config()
                .get_extension::<crate::table::mirror_source::DiffSideMarker>()
                .is_some()
            {
                return Ok(plan);
            }
            if !should_distribute(&plan)? {
                return Ok(plan);
            }
            if !matches!(logical, LogicalPlan::Explain(_)) {
                announce_full_reads(&plan)?;
            }
            let plan = match session.config().get_extension::<Spending>() {
                Some(planning) => with_planning_charge(plan, planning.take_charge())?,
                None => plan,
            };
            // `datafusion_distributed` offers its planner only through a session builder, where it
            // wraps the planner that the builder already has.
            let mut builder = SessionStateBuilder::new()
                .with_query_planner(Arc::new(FixedPlanner(plan)))
                .with_distributed_planner();
            let distributed_planner = builder.query_planner().take().ok_or_else(|| {
                internal_datafusion_err!("datafusion-distributed gave no planner")
            })?;
            Ok(with_worker_metrics(
                distributed_planner
                    .create_physical_plan(logical, session)
                    .await?,
                &Meter::with_parent(&self.meter),
            ))
        })
    }
}

impl QueryPlanner for DistributingPlanner {
    fn create_physical_plan<'a: 'f, 'b: 'f, 'c: 'f, 'f>(
        &'a self,
        logical: &'b LogicalPlan,
        session: &'c dyn Session,
    ) -> BoxFuture<'f, Result<Arc<dyn ExecutionPlan>>> {
        self.plan(logical, session)
    }
}

/// A planner that always returns a plan that has already been made.
#[derive(Debug)]
struct FixedPlanner(Arc<dyn ExecutionPlan>);

impl QueryPlanner for FixedPlanner {
    fn create_physical_plan<'a: 'f, 'b: 'f, 'c: 'f, 'f>(
        &'a self,
        _: &'b LogicalPlan,
        _: &'c dyn Session,
    ) -> BoxFuture<'f, Result<Arc<dyn ExecutionPlan>>> {
        Box::pin(ready(Ok(Arc::clone(&self.0))))
    }
}

/// Has a scan under a cost cap tell its workers what planning has spent of it.
fn with_planning_charge(
    plan: Arc<dyn ExecutionPlan>,
    charge: f64,
) -> Result<Arc<dyn ExecutionPlan>> {
    plan.transform_up(|node| match node.downcast_ref::<CosmosScanExec>() {
        Some(exec) if charge > 0.0 && exec.scan.options().is_set(key::COST_CAP) => {
            let scan = Scan {
                planning_charge: charge,
                ..Scan::clone(&exec.scan)
            };
            let exec = CosmosScanExec::new(scan, exec.runtime_filters.clone())?;
            Ok(Transformed::yes(Arc::new(exec) as _))
        }
        _ => Ok(Transformed::no(node)),
    })
    .data()
}

/// Gives the notices that the scans would give as they start, since a worker's log is not seen
/// here.
fn announce_full_reads(plan: &Arc<dyn ExecutionPlan>) -> Result<()> {
    plan.apply(|node| {
        if let Some(exec) = node.downcast_ref::<CosmosScanExec>()
            && exec.runtime_filters.is_empty()
        {
            announce_full_read(&exec.scan, &exec.scan.predicate);
        }
        Ok(TreeNodeRecursion::Continue)
    })
    .map(drop)
}

/// Whether a plan has a scan with several partitions, and nothing that must run in this process.
fn should_distribute(plan: &Arc<dyn ExecutionPlan>) -> Result<bool> {
    // The container's resource id and the options of each scan and each write.
    let mut uses: Vec<(&str, &CosmosOptions)> = Vec::new();
    let (mut has_parallel_scan, mut must_run_locally) = (false, false);
    plan.apply(|node| {
        if let Some(exec) = node.downcast_ref::<CosmosScanExec>() {
            has_parallel_scan |= exec.scan.layout.partitions.len() > 1;
            // The value of a scalar subquery does not reach a scan on a worker.
            must_run_locally |= exec.runtime_filters.iter().any(has_subquery);
            uses.push((&exec.scan.target.rid, exec.scan.options()));
        }
        let sink = node
            .downcast_ref::<DataSinkExec>()
            .and_then(|exec| exec.sink().downcast_ref::<CosmosSink>());
        if let Some(sink) = sink {
            uses.push((sink.container.rid(), &sink.account.options));
        }
        // A checkpoint advances by what this process has read, and the work table of a recursive
        // query exists only in this process.
        must_run_locally |= node.is::<CosmosChangeFeedExec>()
            || node.is::<RecursiveQueryExec>()
            || would_lose_key_lookups(node)?
            || relies_on_constants(node)
            || has_corrected_aggregate(node)
            || has_local_state(node)?;
        #[cfg(feature = "mirror")]
        {
            must_run_locally |= node.is::<crate::mirror::CosmosMirrorExec>()
                || node.is::<crate::transfer::CosmosDiffExec>();
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    // One scan can divide a cost cap or a rate limit among its tasks in advance. Several nodes that
    // share one would have to coordinate while they run.
    let shares_a_limit = uses.iter().any(|(container, options)| {
        let has_own_target =
            options.throughput_control().enabled && !options.throughput_control().is_global;
        let has_rate = has_own_target
            || options.is_set(key::READS_PER_SECOND)
            || options.is_set(key::READ_MEGABYTES);
        (options.is_set(key::COST_CAP) && uses.len() > 1)
            || options.is_set(key::TOTAL_COST_CAP)
            || (has_rate && uses.iter().filter(|(other, _)| other == container).count() > 1)
    });
    Ok(has_parallel_scan && !must_run_locally && !shares_a_limit)
}

/// Whether a node uses something that exists only in this process, for this statement: a hidden
/// function, one of this crate's file readers, a stream such as SUMMARIZE's, or the subquery of an
/// UPDATE or a DELETE.
fn has_local_state(node: &Arc<dyn ExecutionPlan>) -> Result<bool> {
    let mut calls_hidden_function = false;
    node.apply_expressions(&mut |expr| {
        calls_hidden_function |= expr.exists(|part| {
            Ok(part
                .downcast_ref::<ScalarFunctionExpr>()
                .is_some_and(|call| call.name().starts_with(HIDDEN_PREFIX)))
        })?;
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(calls_hidden_function
        || uses_custom_file_reader(node)
        || node.is::<StreamingTableExec>()
        || node.name() == subqueries::NODE_NAME)
}

/// Whether a window may have gone without a sort because a column is constant. A worker would not
/// know that it is.
fn relies_on_constants(node: &Arc<dyn ExecutionPlan>) -> bool {
    node.is::<BoundedWindowAggExec>() && !node.equivalence_properties().constants().is_empty()
}

/// Whether a node computes `corr` for groups. A worker would use DataFusion's own, which loses digits.
fn has_corrected_aggregate(node: &Arc<dyn ExecutionPlan>) -> bool {
    node.downcast_ref::<AggregateExec>().is_some_and(|groups| {
        !groups.group_expr().is_empty()
            && groups
                .aggr_expr()
                .iter()
                .any(|it| it.fun().name() == "corr")
    })
}

/// Whether distributing a join would turn its key lookups into a full scan.
///
/// `datafusion_distributed` shuffles the inputs of a join that keeps the rows of its build side,
/// and runtime filters do not cross a shuffle.
fn would_lose_key_lookups(node: &Arc<dyn ExecutionPlan>) -> Result<bool> {
    let Some(join) = node.downcast_ref::<HashJoinExec>() else {
        return Ok(false);
    };
    let keeps_build_side = matches!(
        join.join_type(),
        JoinType::Left | JoinType::LeftSemi | JoinType::LeftAnti | JoinType::LeftMark
    );
    let has_runtime_filters = |node: &Arc<dyn ExecutionPlan>| {
        Ok(node
            .downcast_ref::<CosmosScanExec>()
            .is_some_and(|exec| !exec.runtime_filters.is_empty()))
    };
    Ok(keeps_build_side
        && *join.partition_mode() == PartitionMode::CollectLeft
        && join.right().exists(has_runtime_filters)?)
}
