//! Removes the runtime filters that DataFusion may have pushed to the wrong scan.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::projection::ProjectionExec;

use crate::scan::exec::CosmosScanExec;
use crate::scan::projection::Expression;
use crate::scan::spec::Scan;

/// Removes a scan's runtime filters that passed a node with duplicate column names.
///
/// DataFusion pushes a filter down by the names of its columns. If two columns share a name, the
/// filter can follow the wrong one, and so reach the wrong table. DataFusion 56 goes by position
/// (apache/datafusion#25259).
#[derive(Debug)]
pub(crate) struct DropMisdirectedFilters;

impl PhysicalOptimizerRule for DropMisdirectedFilters {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        drop_untrusted_filters(plan, &[]).data()
    }

    fn name(&self) -> &'static str {
        "CosmosDropMisdirectedFilters"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// Removes the untrusted runtime filters from every scan under `node`. `trusted` holds the ids of
/// the filters that have reached `node` without passing duplicate column names.
fn drop_untrusted_filters(
    node: Arc<dyn ExecutionPlan>,
    trusted: &[u64],
) -> Result<Transformed<Arc<dyn ExecutionPlan>>> {
    if let Some(exec) = node.downcast_ref::<CosmosScanExec>() {
        let kept: Vec<Expression> = exec
            .runtime_filters
            .iter()
            .filter(|filter| is_trusted(filter, trusted))
            .cloned()
            .collect();
        if kept.len() < exec.runtime_filters.len() {
            return Ok(Transformed::yes(Arc::new(CosmosScanExec::new(
                Scan::clone(&exec.scan),
                kept,
            )?)));
        }
    }
    let trusted = trusted_below(&node, trusted);
    node.map_children(|child| drop_untrusted_filters(child, &trusted))
}

/// Whether an untrusted runtime filter has reached a node other than a container's scan, such as a
/// filter or a Parquet file, from which it cannot be removed.
#[recursive::recursive]
pub(crate) fn has_misdirected_filter(
    node: &Arc<dyn ExecutionPlan>,
    trusted: &[u64],
) -> Result<bool> {
    let mut is_found = false;
    if !node.is::<CosmosScanExec>() {
        let allowed: Vec<u64> = trusted.iter().copied().chain(produced_ids(node)).collect();
        node.apply_expressions(&mut |expression| {
            is_found |= !is_trusted(expression, &allowed);
            Ok(TreeNodeRecursion::Continue)
        })?;
    }
    let trusted = trusted_below(node, trusted);
    for child in node.children() {
        is_found = is_found || has_misdirected_filter(child, &trusted)?;
    }
    Ok(is_found)
}

/// Whether all the runtime filters within an expression have one of these ids.
fn is_trusted(filter: &Expression, trusted: &[u64]) -> bool {
    let is_untrusted = |part: &Expression| {
        Ok(part
            .expression_id()
            .is_some_and(|id| !trusted.contains(&id)))
    };
    filter.exists(is_untrusted).is_ok_and(|found| !found)
}

fn produced_ids(node: &Arc<dyn ExecutionPlan>) -> impl Iterator<Item = u64> {
    (node.dynamic_expressions_produced().into_iter()).filter_map(|filter| filter.expression_id())
}

/// Returns the ids of the filters that reach the inputs of a node without passing duplicate names.
fn trusted_below(node: &Arc<dyn ExecutionPlan>, trusted: &[u64]) -> Vec<u64> {
    let is_ambiguous = if node.is::<ProjectionExec>() {
        has_duplicate_names(&node.schema())
    } else {
        node.children()
            .iter()
            .any(|child| has_duplicate_names(&child.schema()))
    };
    let mut trusted = if is_ambiguous {
        Vec::new()
    } else {
        trusted.to_vec()
    };
    trusted.extend(produced_ids(node));
    trusted
}

pub(crate) fn has_duplicate_names(schema: &Schema) -> bool {
    let mut seen = HashSet::new();
    !schema
        .fields()
        .iter()
        .all(|field| seen.insert(field.name()))
}
