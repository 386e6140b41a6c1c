//! Removes the runtime filters that DataFusion may have pushed to the wrong scan.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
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
        let is_trusted = |filter: &Expression| {
            let is_untrusted = |part: &Expression| {
                Ok(part
                    .expression_id()
                    .is_some_and(|id| !trusted.contains(&id)))
            };
            filter.exists(is_untrusted).is_ok_and(|found| !found)
        };
        let kept: Vec<Expression> = exec
            .runtime_filters
            .iter()
            .filter(|filter| is_trusted(filter))
            .cloned()
            .collect();
        if kept.len() < exec.runtime_filters.len() {
            return Ok(Transformed::yes(Arc::new(CosmosScanExec::new(
                Scan::clone(&exec.scan),
                kept,
            )?)));
        }
    }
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
    trusted.extend(
        node.dynamic_expressions_produced()
            .iter()
            .filter_map(|filter| filter.expression_id()),
    );
    node.map_children(|child| drop_untrusted_filters(child, &trusted))
}

pub(crate) fn has_duplicate_names(schema: &Schema) -> bool {
    let mut seen = HashSet::new();
    !schema
        .fields()
        .iter()
        .all(|field| seen.insert(field.name()))
}
