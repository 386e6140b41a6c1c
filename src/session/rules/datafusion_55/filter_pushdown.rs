//! Keeps a filter from passing a node that has two columns of one name.
//!
//! DataFusion finds a filter's columns below a node by name. So `WHERE b.k IS NULL` can end up on
//! `a.k`, in the other side of a join (#25259, fixed in 56).

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;

use crate::scan::rules::{has_duplicate_names, has_misdirected_filter};

/// Runs DataFusion's rule `FilterPushdown` on only the parts of a plan without such a node. The rule
/// for runtime filters is held back only if one of them has passed such a node.
#[derive(Debug)]
pub(in crate::session) struct PushUnambiguousFilters(
    pub(in crate::session) Arc<dyn PhysicalOptimizerRule + Send + Sync>,
);

impl PhysicalOptimizerRule for PushUnambiguousFilters {
    #[recursive::recursive]
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        config: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        if !plan.exists(|node| Ok(has_duplicate_names(&node.schema())))? {
            return self.0.optimize(plan, config);
        }
        if self.name() == "FilterPushdown(Post)" {
            let pushed = self.0.optimize(Arc::clone(&plan), config)?;
            if !has_misdirected_filter(&pushed, &[])? {
                return Ok(pushed);
            }
        }
        plan.map_children(|input| self.optimize(input, config).map(Transformed::yes))
            .data()
    }

    fn name(&self) -> &str {
        self.0.name()
    }

    fn schema_check(&self) -> bool {
        self.0.schema_check()
    }
}
