//! Pushes ORDER BY with LIMIT into a scan.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::union::UnionExec;

use super::find_scan::find_scan;
use super::type_split::{SplitPlan, split_plan};
use crate::query::predicate::Predicate;
use crate::query::property::Shape;
use crate::query::sql::can_quote;
use crate::scan::exec::CosmosScanExec;
use crate::scan::projection::{AllowedCasts, as_output_through_cast};
use crate::scan::spec::{Scan, ScanMode};
use crate::scan::top_k::TopK;

/// The largest limit that is pushed down. Above it, sorting in every range costs about as much as a
/// full scan.
const MAX_K: usize = 20_000;

/// Makes a scan under a sort with a limit fetch only the top rows of each range. The sort stays in
/// the plan.
#[derive(Debug)]
pub(crate) struct PushTopK;

impl PhysicalOptimizerRule for PushTopK {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        plan.transform_up(|plan| {
            if let Some(sort) = push_into_scan(&plan)? {
                return Ok(Transformed::yes(sort));
            }
            if plan.is::<SortExec>()
                && let Some(SplitPlan {
                    strings,
                    non_strings,
                }) = split_plan(&plan)?
                && let Some(strings) = push_into_scan(&strings)?
            {
                let inputs = [strings.children(), non_strings.children()]
                    .concat()
                    .into_iter()
                    .cloned();
                let union = UnionExec::try_new(inputs.collect())?;
                return plan.map_children(|_| Ok(Transformed::yes(Arc::clone(&union))));
            }
            Ok(Transformed::no(plan))
        })
        .data()
    }

    fn name(&self) -> &'static str {
        "CosmosPushTopK"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// Returns the sort with a top-k scan in place of its scan, or `None` if that is not possible.
fn push_into_scan(sort: &Arc<dyn ExecutionPlan>) -> Result<Option<Arc<dyn ExecutionPlan>>> {
    let Some(scan) = sort.downcast_ref().and_then(top_k_scan) else {
        return Ok(None);
    };
    // Only projections lie between the sort and the scan, so there is one leaf.
    let rebuilt = Arc::clone(sort).transform_up(|node| {
        if node.is::<CosmosScanExec>() {
            CosmosScanExec::plan(scan.clone()).map(Transformed::yes)
        } else {
            Ok(Transformed::no(node))
        }
    });
    rebuilt.data().map(Some)
}

/// Returns the top-k version of the scan under `sort`, if the service can sort by the first key.
fn top_k_scan(sort: &SortExec) -> Option<Scan> {
    let first = sort.expr().first();
    let k = sort.fetch().filter(|k| (1..=MAX_K).contains(k))?;
    let (scan, keys) = find_scan(sort.input(), vec![Arc::clone(&first.expr)])?;
    let top_k = TopK {
        path: as_output_through_cast(scan, keys.first()?, AllowedCasts::Lossless)?
            .source
            .path()?
            .clone(),
        is_descending: first.options.descending,
        has_nulls_first: first.options.nulls_first,
        needs_ties: sort.expr().len() > 1,
        k,
    };
    let (column, _) = top_k.sort_column(&scan.table_schema, scan.decode_options().time);
    let is_possible = match column.shape {
        Shape::ObjectOrArray(_) | Shape::Opaque => false,
        // For these types, no predicate finds exactly the values that read as NULL.
        Shape::Rounded { .. } | Shape::Instant { .. } => !top_k.has_nulls_first,
        _ => true,
    };
    // Strict mode must fail on a misfit, which a top-k query might never fetch.
    let hides_misfits =
        scan.decode_options().fails_at_misfits && column.misfit() != Predicate::FALSE;
    let is_indexed = can_quote(&top_k.path) && scan.indexing.can_sort_by(&top_k.path);
    (is_possible && is_indexed && !hides_misfits).then(|| Scan {
        mode: ScanMode::TopK(top_k),
        ..scan.clone()
    })
}
