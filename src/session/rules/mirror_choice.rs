//! Has a statement read a container's mirror where that costs less, and says when one would.
//!
//! What the container would cost depends on what is pushed into its scans, so the statement is first
//! planned without mirrors.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::datasource::provider_as_source;
use datafusion::error::Result;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::AggregateExec;

use crate::cosmos::{CosmosAccount, Location};
use crate::scan::cost::{charge_of_loading, notable_full_read};
use crate::scan::exec::CosmosScanExec;
use crate::table::mirror::choice::{Choice, ContainerCost};
use crate::table::write_target::is_export;
use crate::table::{CosmosTable, scanned_table};
use crate::warning::warning;

/// A container's account and name.
type ContainerId = (String, Location);

fn container_id(account: &CosmosAccount, location: &Location) -> ContainerId {
    (account.endpoint().to_owned(), location.clone())
}

fn id_of(table: &CosmosTable) -> ContainerId {
    container_id(&table.opened.account, &table.opened.container.location)
}

/// Returns the plan with mirrors in place of the containers for which they cost less.
pub(in crate::session) async fn choose_mirrors(
    plan: LogicalPlan,
    session: &dyn Session,
    planner: &(dyn QueryPlanner + Send + Sync),
) -> Result<LogicalPlan> {
    let (mut tables, mut is_write) = (HashMap::<ContainerId, CosmosTable>::new(), false);
    plan.apply_with_subqueries(|node| {
        match node {
            LogicalPlan::TableScan(scan) if let Some(table) = scanned_table(scan) => {
                is_write |= table.is_for_modification;
                if table.may_have_mirror(session) {
                    tables.insert(id_of(table), table.clone());
                }
            }
            LogicalPlan::Dml(write) => is_write |= !is_export(write),
            _ => {}
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    if tables.is_empty() {
        return Ok(plan);
    }
    let costs = if is_write {
        HashMap::new()
    } else {
        container_costs(
            &planner
                .create_physical_plan(query_of(&plan), session)
                .await?,
        )?
    };
    let mut choices = HashMap::new();
    for (id, table) in tables {
        let choice = match costs.get(&id) {
            Some(cost) => table.choose_source(*cost, session).await?,
            None => Choice::container("a write reads the container"),
        };
        choices.insert(id, choice);
    }
    plan.transform_down_with_subqueries(|mut node| {
        if let LogicalPlan::TableScan(scan) = &mut node
            && let Some(table) = scanned_table(scan).filter(|it| it.is_in_catalog)
            && let Some(choice) = choices.get(&id_of(table))
        {
            scan.source = provider_as_source(choice.table(table, &scan.filters, session)?);
            return Ok(Transformed::yes(node));
        }
        Ok(Transformed::no(node))
    })
    .data()
}

/// Returns the query under any EXPLAIN or export.
fn query_of(plan: &LogicalPlan) -> &LogicalPlan {
    match plan {
        LogicalPlan::Explain(explain) => query_of(&explain.plan),
        LogicalPlan::Analyze(analyze) => query_of(&analyze.input),
        LogicalPlan::Dml(export) => &export.input,
        LogicalPlan::Copy(export) => &export.input,
        query => query,
    }
}

fn container_costs(plan: &Arc<dyn ExecutionPlan>) -> Result<HashMap<ContainerId, ContainerCost>> {
    let mut costs = HashMap::new();
    plan.apply(|node| {
        if let Some(CosmosScanExec { scan, .. }) = node.downcast_ref() {
            let id = container_id(&scan.target.account, &scan.target.location);
            let cost = costs.entry(id).or_insert(ContainerCost::LookUps);
            match (charge_of_loading(scan), *cost) {
                (None, _) => {}
                (Some(charge), ContainerCost::LookUps) => *cost = ContainerCost::Charge(charge),
                (Some(charge), ContainerCost::Charge(others)) => {
                    *cost = ContainerCost::Charge(others + charge)
                }
            }
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(costs)
}

/// Tells a session once for each container that it loads all of a large one for a GROUP BY or a join.
pub(in crate::session) fn advise_mirrors(
    logical: &LogicalPlan,
    physical: &Arc<dyn ExecutionPlan>,
) -> Result<()> {
    let mut loaded = HashMap::new();
    find_full_reads(physical, false, &mut loaded);
    if loaded.is_empty() {
        return Ok(());
    }
    logical.apply_with_subqueries(|node| {
        if let LogicalPlan::TableScan(scan) = node
            && let Some(table) = scanned_table(scan).filter(|it| !it.is_for_modification && it.why_not_mirror.is_none())
            && let Some(charge) = loaded.get(&id_of(table))
            && table.opened.mirrors.is_first_advice(&table.opened.container.location)
        {
            warning!(
                "this statement may load all of {}, for about {charge:.0} RU each time. A mirror would \
                 be cheaper, as it pays only for what has changed: see CREATE MIRROR",
                table.opened.container.location
            );
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(())
}

#[recursive::recursive]
fn find_full_reads(
    node: &Arc<dyn ExecutionPlan>,
    is_analyzed: bool,
    found: &mut HashMap<ContainerId, f64>,
) {
    if let Some(exec) = node.downcast_ref::<CosmosScanExec>()
        && is_analyzed
        && exec.runtime_filters.is_empty()
        && let Some(cost) = notable_full_read(&exec.scan, &exec.scan.predicate)
    {
        let target = &exec.scan.target;
        found.insert(
            container_id(&target.account, &target.location),
            cost.request_units,
        );
    }
    let is_analyzed =
        is_analyzed || node.is::<AggregateExec>() || node.name().ends_with("JoinExec");
    for child in node.children() {
        find_full_reads(child, is_analyzed, found);
    }
}
