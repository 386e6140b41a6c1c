//! Hands a scan the conditions above it that compare with a scalar subquery.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::physical_expr::split_conjunction;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;

use crate::scan::exec::CosmosScanExec;
use crate::scan::projection::Expression;
use crate::scan::runtime_filter::has_subquery;
use crate::scan::spec::Scan;

/// Adds such conditions to the scan's runtime filters. DataFusion runs a statement's scalar
/// subqueries first, so their values are known when the scan starts. The filter stays in the plan.
#[derive(Debug)]
pub(crate) struct PushSubqueryFilters;

impl PhysicalOptimizerRule for PushSubqueryFilters {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        plan.transform_up(|node| {
            let Some(filter) = node.downcast_ref::<FilterExec>() else {
                return Ok(Transformed::no(node));
            };
            let conditions = split_conjunction(filter.predicate()).into_iter();
            let conditions: Vec<Expression> = conditions
                .filter(|part| has_subquery(part))
                .cloned()
                .collect();
            node.map_children(|input| add_to_scan(input, &conditions))
        })
        .data()
    }

    fn name(&self) -> &'static str {
        "CosmosPushSubqueryFilters"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// Adds conditions on the columns of `node` to the scan that it is, or whose rows it passes on.
fn add_to_scan(
    node: Arc<dyn ExecutionPlan>,
    conditions: &[Expression],
) -> Result<Transformed<Arc<dyn ExecutionPlan>>> {
    if conditions.is_empty() {
        return Ok(Transformed::no(node));
    }
    if let Some(exec) = node.downcast_ref::<CosmosScanExec>()
        && exec.scan.accepts_pushdown()
        && exec.scan.options().read().runtime_filtering
    {
        let filters = [&exec.runtime_filters, conditions].concat();
        return Ok(Transformed::yes(Arc::new(CosmosScanExec::new(
            Scan::clone(&exec.scan),
            filters,
        )?)));
    }
    let below: Vec<Expression> = if let Some(projection) = node.downcast_ref::<ProjectionExec>() {
        let unproject = |condition| projection.projection_expr().unproject_expr(condition).ok();
        conditions.iter().filter_map(unproject).collect()
    } else if node.is::<RepartitionExec>() {
        conditions.to_vec()
    } else {
        Vec::new()
    };
    node.map_children(|input| add_to_scan(input, &below))
}
