//! Hides that a column is constant from the nodes that add NULLs to it: an outer join, and grouping
//! sets. DataFusion would still take it for a constant, and not sort by it (#26459).
//!
//! A top-k must not know of a key that is another constant in each partition either. It would drop
//! the key, and still let one partition's rows rule out those of the next.

use std::sync::Arc;

use datafusion::arrow::array::BooleanArray;
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::JoinType;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, Projection, ident};
use datafusion::physical_expr::expressions::{CaseExpr, Column};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{AcrossPartitions, PhysicalExpr, ScalarFunctionExpr};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::joins::{HashJoinExec, NestedLoopJoinExec, SortMergeJoinExec};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use indexmap::IndexSet;

use crate::documents::udf::function;

/// The rule that does so. It must come before sorts are added.
#[derive(Debug)]
pub(in crate::session) struct HideOptionalConstants;

impl PhysicalOptimizerRule for HideOptionalConstants {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        config: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        plan.transform_up(|node| {
            let mut are_optional = match join_type(node.as_ref()) {
                Some(JoinType::Left) => [false, true].into_iter(),
                Some(JoinType::Right) => [true, false].into_iter(),
                Some(JoinType::Full) => [true, true].into_iter(),
                _ if has_grouping_sets(node.as_ref()) || is_top_k_by_constant(node.as_ref()) => {
                    [true, false].into_iter()
                }
                _ => return Ok(Transformed::no(node)),
            };
            node.map_children(|side| match are_optional.next() {
                Some(true) => hide_constants(side, config),
                _ => Ok(Transformed::no(side)),
            })
        })
        .data()
    }

    fn name(&self) -> &'static str {
        "CosmosHideOptionalConstants"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

fn has_grouping_sets(node: &dyn ExecutionPlan) -> bool {
    (node.downcast_ref::<AggregateExec>()).is_some_and(|it| it.group_expr().groups().len() > 1)
}

fn is_top_k_by_constant(node: &dyn ExecutionPlan) -> bool {
    let Some(sort) = (node.downcast_ref::<SortExec>()).filter(|sort| sort.fetch().is_some()) else {
        return false;
    };
    let known = sort.input().equivalence_properties();
    (sort.expr().iter())
        .any(|key| known.is_expr_constant(&key.expr) == Some(AcrossPartitions::Heterogeneous))
}

/// Turns each constant key of grouping sets into a column, which the rule can then hide.
pub(super) fn keys_to_columns(mut plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Aggregate(aggregate) = &mut plan else {
        return Ok(Transformed::no(plan));
    };
    let [sets @ Expr::GroupingSet(_)] = &mut aggregate.group_expr[..] else {
        return Ok(Transformed::no(plan));
    };
    let mut constants = IndexSet::new();
    let to_column = |key: Expr| {
        if key.any_column_refs() {
            return Ok(Transformed::no(key));
        }
        let (_, name) = key.qualified_name();
        constants.insert(key.unalias().alias(&name));
        Ok(Transformed::yes(ident(name)))
    };
    *sets = std::mem::take(sets).map_children(to_column)?.data;
    if constants.is_empty() {
        return Ok(Transformed::no(plan));
    }
    let columns = aggregate.input.schema().iter().map(Expr::from);
    let list = Projection::try_new(
        columns.chain(constants).collect(),
        Arc::clone(&aggregate.input),
    );
    aggregate.input = Arc::new(LogicalPlan::Projection(list?));
    Ok(Transformed::yes(plan))
}

fn join_type(node: &dyn ExecutionPlan) -> Option<JoinType> {
    (node.downcast_ref().map(HashJoinExec::join_type))
        .or_else(|| node.downcast_ref().map(NestedLoopJoinExec::join_type))
        .copied()
        .or_else(|| node.downcast_ref().map(SortMergeJoinExec::join_type))
}

fn hide_constants(
    side: Arc<dyn ExecutionPlan>,
    config: &ConfigOptions,
) -> Result<Transformed<Arc<dyn ExecutionPlan>>> {
    let constants = side.equivalence_properties().constants();
    let columns = constants.iter().flat_map(|it| collect_columns(&it.expr));
    let hidden: Vec<usize> = columns.map(|column| column.index()).collect();
    if hidden.is_empty() {
        return Ok(Transformed::no(side));
    }
    // Of all expressions, only a call without arguments is never taken for a constant.
    let always = function("__cosmos_true", DataType::Boolean, |_, rows| {
        Ok(Arc::new(BooleanArray::from(vec![true; rows])))
    });
    let always: Arc<dyn PhysicalExpr> = Arc::new(ScalarFunctionExpr::new(
        "__cosmos_true",
        Arc::new(always),
        Vec::new(),
        Arc::new(Field::new("", DataType::Boolean, false)),
        Arc::new(config.clone()),
    ));
    let mut items = Vec::new();
    for (at, field) in side.schema().fields().iter().enumerate() {
        let mut value: Arc<dyn PhysicalExpr> = Arc::new(Column::new(field.name(), at));
        if hidden.contains(&at) {
            let branch = (Arc::clone(&always), Arc::clone(&value));
            value = Arc::new(CaseExpr::try_new(None, vec![branch], Some(value))?);
        }
        items.push((value, field.name().clone()));
    }
    Ok(Transformed::yes(Arc::new(ProjectionExec::try_new(
        items, side,
    )?)))
}
