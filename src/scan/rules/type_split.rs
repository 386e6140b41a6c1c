//! Splits a plan by the type of its filtered values, so that an aggregate or a top-k can be pushed
//! past a filter on a text column. See [`TypeSplit`].

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::physical_expr::scalar_subquery::ScalarSubqueryExpr;
use datafusion::physical_expr::split_conjunction;
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExec;

use super::find_scan::past_projections;
use crate::query::predicate::Predicate;
use crate::scan::exec::CosmosScanExec;
use crate::scan::filter_plan::TypeSplit;
use crate::scan::spec::Scan;

/// The node twice: over the plain documents with no filter, and over the odd ones with it.
pub(super) fn split_plan(
    node: &Arc<dyn ExecutionPlan>,
) -> Result<Option<[Arc<dyn ExecutionPlan>; 2]>> {
    let Some((scan, type_split)) = type_split_under(node) else {
        return Ok(None);
    };
    let over = |predicate: &Arc<Predicate>, keeps_filter: bool| {
        let part = Scan {
            predicate: Arc::clone(predicate),
            type_split: None,
            ..scan.clone()
        };
        let rebuilt =
            Arc::clone(node).transform_up(|node| match node.downcast_ref::<FilterExec>() {
                Some(filter) if !keeps_filter => Ok(Transformed::yes(Arc::clone(filter.input()))),
                None if node.is::<CosmosScanExec>() => {
                    CosmosScanExec::plan(part.clone()).map(Transformed::yes)
                }
                _ => Ok(Transformed::no(node)),
            });
        rebuilt.data()
    };
    Ok(Some([
        over(&type_split.strings, false)?,
        over(&type_split.non_strings, true)?,
    ]))
}

fn type_split_under(node: &Arc<dyn ExecutionPlan>) -> Option<(&Scan, &TypeSplit)> {
    let filter = past_projections(node.children().first()?).downcast_ref::<FilterExec>()?;
    let scan = &past_projections(filter.input())
        .downcast_ref::<CosmosScanExec>()?
        .scan;
    let (type_split, condition) = (scan.type_split.as_deref()?, filter.predicate());
    // These are the conditions that DataFusion keeps in a filter without showing them to the table.
    let has_others = is_volatile(condition)
        || condition
            .exists(|part| Ok(part.is::<ScalarSubqueryExpr>()))
            .ok()?;
    let is_plain = filter.projection().is_none() && filter.fetch().is_none();
    (is_plain && !has_others && split_conjunction(condition).len() == type_split.inexact_filters)
        .then_some((scan, type_split))
}
