//! Lets aggregates and top-k past a filter that is inexact only for odd values.
//!
//! `day >= '2026-03'` on a text column must also judge numbers by their text, which the service
//! cannot. Such documents are rare, so they are fetched and filtered here, and the others stay in
//! the service.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::Expr;
use datafusion::physical_expr::scalar_subquery::ScalarSubqueryExpr;
use datafusion::physical_expr::split_conjunction;
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;

use super::exec::CosmosScanExec;
use super::spec::Scan;
use crate::query::predicate::{Kind, Predicate, Test};
use crate::query::translate::Translator;

const NON_STRING_KINDS: [Kind; 4] = [Kind::Number, Kind::Boolean, Kind::Array, Kind::Object];

/// A scan's documents in two parts that do not overlap.
#[derive(Debug)]
pub(crate) struct TypeSplit {
    /// Exactly the wanted documents whose filtered text columns hold strings or nothing.
    strings: Arc<Predicate>,
    /// At least the other wanted documents.
    non_strings: Arc<Predicate>,
    /// How many conditions DataFusion applies again above the scan.
    conditions: usize,
}

impl TypeSplit {
    /// `predicate` is what is sent for `filters`.
    pub(crate) fn new(
        translator: Translator<'_>,
        filters: &[Expr],
        predicate: &Predicate,
    ) -> Option<Self> {
        let (mut paths, mut strings, mut conditions) = (Vec::new(), Vec::new(), 0);
        for filter in filters {
            let mut translation = translator.filter(filter);
            if !translation.is_exact {
                conditions += 1;
                paths.extend(translator.resolver.text_paths(filter));
                translation = translator.for_strings().filter(filter);
            }
            strings.push(translation.is_exact.then_some(translation.predicate)?);
        }
        let tests = || {
            paths
                .iter()
                .flat_map(|path| NON_STRING_KINDS.map(|kind| (Test::Is(kind), path)))
        };
        strings.extend(tests().map(|(test, path)| test.not_on(path)));
        let is_non_string = Predicate::any(tests().map(|(test, path)| test.on(path)));
        let (strings, non_strings) = (
            Predicate::all(strings),
            Predicate::all([predicate.clone(), is_non_string]),
        );
        (conditions > 0 && translator.can_send(&strings) && translator.can_send(&non_strings)).then(
            || Self {
                strings: Arc::new(strings),
                non_strings: Arc::new(non_strings),
                conditions,
            },
        )
    }
}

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
    (is_plain && !has_others && split_conjunction(condition).len() == type_split.conditions)
        .then_some((scan, type_split))
}

fn past_projections(mut plan: &Arc<dyn ExecutionPlan>) -> &Arc<dyn ExecutionPlan> {
    while let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
        plan = projection.input();
    }
    plan
}
