//! Wraps each of DataFusion's optimizer rules that has a fault in a function that avoids it.

use std::sync::Arc;

use datafusion::common::NullEquality;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::utils::expand_wildcard;
use datafusion::logical_expr::{
    Aggregate, BinaryExpr, Distinct, Expr, LogicalPlan, LogicalPlanBuilder, Operator, case, lit,
};
use datafusion::optimizer::extract_equijoin_predicate::ExtractEquijoinPredicate;
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerContext, OptimizerRule};

use super::{simplifier, subqueries};
use crate::error::invalid;

type Rule = Arc<dyn OptimizerRule + Send + Sync>;
type Rewritten = Result<Transformed<LogicalPlan>>;
/// Rewrites a plan in place of the rule that it is given.
type Guard = fn(&dyn OptimizerRule, LogicalPlan, &dyn OptimizerConfig) -> Rewritten;

/// The guards, by the names of their rules.
const GUARDS: [(&str, Guard); 12] = [
    ("simplify_expressions", simplifier::simplify),
    ("replace_distinct_aggregate", keep_distinct_after_unnest),
    ("eliminate_join", keep_joins_after_unnest),
    ("decorrelate_predicate_subquery", subqueries::join_tests),
    ("scalar_subquery_to_join", subqueries::join_scalars),
    ("decorrelate_lateral_join", subqueries::join_lateral),
    ("extract_equijoin_predicate", defer_null_safe_keys),
    ("eliminate_duplicated_expr", keep_sort_keys),
    ("propagate_empty_relation", propagate_empty_relation),
    ("push_down_filter", push_down_filter),
    ("push_down_leaf_projections", skip_on_error),
    ("optimize_projections", keep_equal_projections),
];

/// Wraps a rule in its guard, if it has one.
pub(in crate::session) fn guard(rule: &mut Rule) {
    if let Some(&(_, guard)) = GUARDS.iter().find(|(name, _)| *name == rule.name()) {
        let inner = Arc::clone(rule);
        *rule = Arc::new(Guarded { inner, guard });
    }
}

#[derive(Debug)]
struct Guarded {
    inner: Rule,
    guard: Guard,
}

impl OptimizerRule for Guarded {
    fn name(&self) -> &str {
        self.inner.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.inner.apply_order()
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Rewritten {
        (self.guard)(self.inner.as_ref(), plan, config)
    }
}

/// Whether DataFusion knows columns that determine others, such as the keys of a GROUP BY.
fn has_keys(plan: &LogicalPlan) -> bool {
    !plan.schema().functional_dependencies().is_empty()
}

/// Whether a plan has an `unnest` that repeats keys, which DataFusion still takes to be unique
/// (#24787, #25892, fixed in 56).
fn repeats_keys(plan: &LogicalPlan) -> Result<bool> {
    let search = plan.apply_with_subqueries(|node| {
        Ok(match node {
            LogicalPlan::Unnest(_) if has_keys(node) => TreeNodeRecursion::Stop,
            _ => TreeNodeRecursion::Continue,
        })
    })?;
    Ok(search == TreeNodeRecursion::Stop)
}

fn keep_distinct_after_unnest(
    rule: &dyn OptimizerRule,
    plan: LogicalPlan,
    config: &dyn OptimizerConfig,
) -> Rewritten {
    match plan {
        LogicalPlan::Distinct(Distinct::All(rows)) if has_keys(&rows) && repeats_keys(&rows)? => {
            // A key that is no column keeps `optimize_projections` from dropping other keys.
            let columns = expand_wildcard(rows.schema(), &rows, None)?;
            let mut keys = columns.clone();
            if let Some(first) = columns.first() {
                keys.push(case(first.clone()).when(first.clone(), lit(true)).end()?);
            }
            let groups = Aggregate::try_new(rows, keys, Vec::new())?;
            let groups = LogicalPlanBuilder::from(LogicalPlan::Aggregate(groups));
            groups.project(columns)?.build().map(Transformed::yes)
        }
        _ => rule.rewrite(plan, config),
    }
}

fn keep_joins_after_unnest(
    rule: &dyn OptimizerRule,
    plan: LogicalPlan,
    config: &dyn OptimizerConfig,
) -> Rewritten {
    if repeats_keys(&plan)? {
        return Ok(Transformed::no(plan));
    }
    rule.rewrite(plan, config)
}

/// Leaves `IS NOT DISTINCT FROM` in the condition of a join. As a key it makes NULL equal NULL in
/// the whole join, and DataFusion 55 goes on to add other keys to that join, and to merge it with
/// other joins.
fn defer_null_safe_keys(
    rule: &dyn OptimizerRule,
    plan: LogicalPlan,
    config: &dyn OptimizerConfig,
) -> Rewritten {
    let is_null_safe = |plan: &LogicalPlan| matches!(plan, LogicalPlan::Join(join) if join.null_equality == NullEquality::NullEqualsNull);
    if !matches!(plan, LogicalPlan::Join(_)) || is_null_safe(&plan) {
        return rule.rewrite(plan, config);
    }
    let rewritten = rule.rewrite(plan.clone(), config)?;
    Ok(if is_null_safe(&rewritten.data) {
        Transformed::no(plan)
    } else {
        rewritten
    })
}

/// Makes the keys that [`defer_null_safe_keys`] left, so that the join can use a hash table.
pub(super) fn extract_null_safe_keys(plan: LogicalPlan) -> Rewritten {
    match &plan {
        LogicalPlan::Join(join) if join.on.is_empty() => {
            ExtractEquijoinPredicate::new().rewrite(plan, &OptimizerContext::new())
        }
        _ => Ok(Transformed::no(plan)),
    }
}

/// Keeps the sort keys that seem to be determined by earlier ones. DataFusion takes a cast of a
/// unique column to be unique (#26150), and also one that has several NULLs (#23918). Both are
/// fixed in 56.
fn keep_sort_keys(
    rule: &dyn OptimizerRule,
    plan: LogicalPlan,
    config: &dyn OptimizerConfig,
) -> Rewritten {
    if matches!(plan, LogicalPlan::Sort(_)) && has_keys(&plan) {
        return Ok(Transformed::no(plan));
    }
    rule.rewrite(plan, config)
}

/// Keeps the empty side of a union whose other sides name their columns differently. Without it,
/// they would disagree on the names. Refuses a ROLLUP that a cast has given an alias. It cannot
/// run, and the rule overlooks that it has a row for no input.
fn propagate_empty_relation(
    rule: &dyn OptimizerRule,
    plan: LogicalPlan,
    config: &dyn OptimizerConfig,
) -> Rewritten {
    let names = |plan: &LogicalPlan| -> Vec<String> {
        plan.schema()
            .fields()
            .iter()
            .map(|it| it.name().clone())
            .collect()
    };
    match &plan {
        LogicalPlan::Union(union)
            if union.inputs.iter().any(|side| names(side) != names(&plan)) =>
        {
            Ok(Transformed::no(plan))
        }
        LogicalPlan::Aggregate(groups)
            if matches!(&groups.group_expr[..], [Expr::Alias(key)]
                if matches!(*key.expr, Expr::GroupingSet(_))) =>
        {
            let hint = "Compute its keys in a subquery, and group by their columns";
            Err(invalid!("ROLLUP, CUBE and GROUPING SETS cannot take this key. {hint}").into())
        }
        _ => rule.rewrite(plan, config),
    }
}

/// Turns `1 < x` into `x > 1`, since the rule misjudges which of two conditions on `x` implies the
/// other (#24763). Keeps a filter above a key such as `random()` (#25416). Both are fixed in 56.
///
/// It also keeps a filter above an aggregate that has a row even without input. DataFusion 55 moves
/// it below if it names no column.
fn push_down_filter(
    rule: &dyn OptimizerRule,
    plan: LogicalPlan,
    config: &dyn OptimizerConfig,
) -> Rewritten {
    let mut below = &plan;
    while let LogicalPlan::Filter(filter) = below {
        below = &filter.input;
    }
    if let LogicalPlan::Aggregate(Aggregate {
        group_expr: keys, ..
    }) = below
        && (matches!(keys[..], [] | [Expr::GroupingSet(_)]) || keys.iter().any(Expr::is_volatile))
    {
        return Ok(Transformed::no(plan));
    }
    put_columns_first(plan)?.transform_data(|plan| rule.rewrite(plan, config))
}

/// Swaps the comparisons of a filter, and of those right below it, which the rule merges with it.
#[recursive::recursive]
fn put_columns_first(plan: LogicalPlan) -> Rewritten {
    let LogicalPlan::Filter(filter) = &plan else {
        return Ok(Transformed::no(plan));
    };
    let plan = if matches!(filter.input.as_ref(), LogicalPlan::Filter(_)) {
        plan.map_children(put_columns_first)?
    } else {
        Transformed::no(plan)
    };
    let swap = |expr| match expr {
        Expr::BinaryExpr(BinaryExpr { left, op, right })
            if let (Expr::Literal(..), Expr::Column(_)) = (left.as_ref(), right.as_ref())
                && let Some(op) = op.swap()
                && matches!(
                    op,
                    Operator::Eq | Operator::Lt | Operator::LtEq | Operator::Gt | Operator::GtEq
                ) =>
        {
            let swapped = BinaryExpr::new(right, op, left);
            Ok(Transformed::yes(Expr::BinaryExpr(swapped)))
        }
        _ => Ok(Transformed::no(expr)),
    };
    plan.transform_data(|plan| plan.map_expressions(|condition| condition.transform_down(swap)))
}

/// Reads whole objects where the rule fails to read only their fields, as it does after a swap of
/// names (#25446) and in some joins of a table with itself (#24241). Both are fixed in 56.
fn skip_on_error(
    rule: &dyn OptimizerRule,
    plan: LogicalPlan,
    config: &dyn OptimizerConfig,
) -> Rewritten {
    if !matches!(plan, LogicalPlan::Projection(_)) {
        return rule.rewrite(plan, config);
    }
    let rewritten = rule.rewrite(plan.clone(), config);
    Ok(rewritten.unwrap_or_else(|_| Transformed::no(plan)))
}

/// Makes a projection differ from an equal one below it, by repeating an alias. The rule would drop
/// one of them, though `n + 1 AS n` adds one each time (#24686, fixed in 56).
fn keep_equal_projections(
    rule: &dyn OptimizerRule,
    plan: LogicalPlan,
    config: &dyn OptimizerConfig,
) -> Rewritten {
    let plan = plan.transform_up_with_subqueries(|mut node| {
        if let LogicalPlan::Projection(upper) = &mut node
            && matches!(upper.input.as_ref(), LogicalPlan::Projection(lower) if lower.expr == upper.expr)
            && let Some(item) = upper.expr.iter_mut().find(|item| matches!(item, Expr::Alias(_)))
        {
            let (table, name) = item.qualified_name();
            *item = std::mem::take(item).alias_qualified(table, name);
            return Ok(Transformed::yes(node));
        }
        Ok(Transformed::no(node))
    })?;
    plan.transform_data(|plan| rule.rewrite(plan, config))
}
