//! Gives correlated subqueries the two shapes that DataFusion turns into the right join: a filter on
//! the outer query at the top, or right below an aggregate without GROUP BY.
//!
//! Such an aggregate has a row even where the join finds none. DataFusion allows for that only in a
//! scalar subquery without HAVING (#24960), so its other uses are rewritten to that.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::functions::core::expr_fn::nullif;
use datafusion::logical_expr::expr::{Exists, InSubquery};
use datafusion::logical_expr::expr_rewriter::strip_outer_reference;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{
    Aggregate, Expr, FetchType, JoinType, LogicalPlan, LogicalPlanBuilder, SkipType, Subquery,
    SubqueryAlias, ident, lit, scalar_subquery, when,
};
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};

use super::correlation::{Needs, Uncorrelated, unsupported};
use super::named::map_named;

/// The names of a rewritten subquery's only column.
const SELECTED: &str = "__cosmos_selected";
const VALUE: &str = "__cosmos_value";

/// Lets a scalar subquery be NULL if it may have no row. DataFusion takes it to be as nullable as
/// its column, and so turns `(SELECT 1 FROM ...) IS NULL` into false (#24516, fixed in 56).
pub(super) fn allow_null_scalars(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    map_named(plan, |expr| {
        expr.transform_up(|part| {
            if let Expr::ScalarSubquery(Subquery { subquery, .. }) = &part
                && let [column] = &subquery.schema().fields()[..]
                && !column.is_nullable()
                && OneRow::of(subquery)?.is_none_or(|row| row.having.is_some())
            {
                let null = lit(ScalarValue::try_from(column.data_type())?);
                return Ok(Transformed::yes(nullif(part, null)));
            }
            Ok(Transformed::no(part))
        })
    })
}

/// Runs the rule that joins the subqueries of `EXISTS` and `IN`.
#[recursive::recursive]
pub(super) fn join_tests(
    rule: &dyn OptimizerRule,
    plan: LogicalPlan,
    config: &dyn OptimizerConfig,
) -> Result<Transformed<LogicalPlan>> {
    // The rule begins with the nested subqueries, and does not come back here for them.
    let plan =
        plan.map_subqueries(|nested| nested.transform_down(|node| join_tests(rule, node, config)))?;
    if !matches!(plan.data, LogicalPlan::Filter(_)) {
        return Ok(plan);
    }
    plan.transform_data(|plan| {
        plan.map_expressions(|expr| expr.transform_up(|part| reshape_test(part, config)))
    })?
    .transform_data(|plan| rule.rewrite(plan, config))
}

fn reshape_test(mut test: Expr, config: &dyn OptimizerConfig) -> Result<Transformed<Expr>> {
    let (subquery, value, negated) = match &mut test {
        Expr::Exists(Exists { subquery, negated }) => (subquery, None, *negated),
        Expr::InSubquery(InSubquery {
            expr,
            subquery,
            negated,
        }) => (subquery, Some(expr), *negated),
        _ => return Ok(Transformed::no(test)),
    };
    if let Some(row) = OneRow::correlated(subquery)? {
        let has_row = match &row.having {
            Some(having) => row.evaluate(having.clone().is_true())?,
            None => lit(true),
        };
        let holds = match (value, row.columns.first()) {
            (Some(value), Some(column)) => {
                has_row.and(Expr::clone(value).eq(row.evaluate(column.clone())?))
            }
            _ => has_row,
        };
        return Ok(Transformed::yes(if negated { !holds } else { holds }));
    }
    let needs = if value.is_some() {
        Needs::Values
    } else {
        Needs::Existence
    };
    if !reshape(subquery, needs, config)? {
        return Ok(Transformed::no(test));
    }
    // DataFusion's join for a NOT IN by itself looks for NULLs in the wrong key (#25347). `not_in`
    // has dealt with NULLs, and under IS TRUE the test gets a plain join.
    let is_not_in = negated && needs == Needs::Values;
    Ok(Transformed::yes(if is_not_in {
        test.is_true()
    } else {
        test
    }))
}

/// Runs the rule that joins scalar subqueries.
pub(super) fn join_scalars(
    rule: &dyn OptimizerRule,
    plan: LogicalPlan,
    config: &dyn OptimizerConfig,
) -> Result<Transformed<LogicalPlan>> {
    if !matches!(plan, LogicalPlan::Filter(_) | LogicalPlan::Projection(_)) {
        return rule.rewrite(plan, config);
    }
    let split = |part: Expr| match &part {
        Expr::ScalarSubquery(subquery)
            if let Some(row) = OneRow::correlated(subquery)?
                && let [column] = &row.columns[..] =>
        {
            let value = match &row.having {
                Some(having) => when(having.clone(), column.clone()).end()?,
                None => column.clone(),
            };
            row.evaluate(value).map(Transformed::yes)
        }
        _ => Ok(Transformed::no(part)),
    };
    let reshape_scalar = |mut part: Expr| {
        let Expr::ScalarSubquery(subquery) = &mut part else {
            return Ok(Transformed::no(part));
        };
        let is_changed = match OneRow::correlated(subquery)? {
            Some(row) => row.reshape(subquery, config)?,
            None => reshape(subquery, Needs::OneRow, config)?,
        };
        Ok(Transformed::new_transformed(part, is_changed))
    };
    map_named(plan, |expr| {
        expr.transform_up(split)?
            .transform_data(|expr| expr.transform_up(reshape_scalar))
    })?
    .transform_data(|plan| rule.rewrite(plan, config))
}

/// Runs the rule that joins a LATERAL subquery.
pub(super) fn join_lateral(
    rule: &dyn OptimizerRule,
    mut plan: LogicalPlan,
    config: &dyn OptimizerConfig,
) -> Result<Transformed<LogicalPlan>> {
    if let LogicalPlan::Join(join) = &mut plan
        && let LogicalPlan::Subquery(subquery) = without_alias(&mut join.right)
    {
        match OneRow::correlated(subquery)? {
            Some(row) => {
                // The rule pads a missing row with NULLs, but for the values of aggregates.
                let is_right = match &row.having {
                    Some(having) => join.join_type == JoinType::Left && !having.contains_outer(),
                    None => row.columns.iter().all(Expr::any_column_refs),
                };
                if !is_right {
                    return Err(unsupported(
                        "if it is LATERAL and has HAVING or a constant beside an aggregate, with no GROUP BY",
                    ));
                }
                row.reshape(subquery, config)?
            }
            None => reshape(subquery, Needs::Rows, config)?,
        };
    }
    rule.rewrite(plan, config)
}

fn without_alias(plan: &mut Arc<LogicalPlan>) -> &mut LogicalPlan {
    match Arc::make_mut(plan) {
        LogicalPlan::SubqueryAlias(SubqueryAlias { input, .. }) => Arc::make_mut(input),
        other => other,
    }
}

/// Moves a subquery's conditions on the outer query to its top. Returns whether it has any.
fn reshape(subquery: &mut Subquery, needs: Needs, config: &dyn OptimizerConfig) -> Result<bool> {
    let Some(rows) = Uncorrelated::of(&subquery.subquery, needs, config.alias_generator())? else {
        return Ok(false);
    };
    // DataFusion would take an outer column for the subquery's own, if that had one of its name.
    let mut columns = subquery
        .subquery
        .schema()
        .columns()
        .into_iter()
        .map(Expr::Column);
    let columns: Vec<Expr> = match needs {
        Needs::Rows => columns.collect(),
        Needs::Existence => vec![lit(true).alias(SELECTED)],
        Needs::Values | Needs::OneRow => {
            Vec::from_iter(columns.next().map(|only| only.alias(SELECTED)))
        }
    };
    let mut rows = rows.select(columns)?;
    if needs == Needs::Values {
        // Under OR, DataFusion fails on an IN whose subquery ends in a column with no table.
        rows = rows.project([ident(SELECTED).alias(VALUE)])?;
    }
    subquery.subquery = Arc::new(rows.build()?);
    Ok(true)
}

/// A query that has the one row of an aggregate without GROUP BY, if that passes `having`.
struct OneRow {
    aggregate: Aggregate,
    /// The query's columns, and its condition, in terms of the aggregate's columns.
    columns: Vec<Expr>,
    having: Option<Expr>,
}

impl OneRow {
    #[recursive::recursive]
    fn of(plan: &LogicalPlan) -> Result<Option<Self>> {
        let input = match plan {
            LogicalPlan::Aggregate(aggregate) if aggregate.group_expr.is_empty() => {
                return Ok(Some(Self {
                    aggregate: aggregate.clone(),
                    columns: aggregate.schema.iter().map(Expr::from).collect(),
                    having: None,
                }));
            }
            LogicalPlan::Projection(node) => &node.input,
            LogicalPlan::SubqueryAlias(node) => &node.input,
            LogicalPlan::Filter(node) => &node.input,
            LogicalPlan::Sort(node) if node.fetch != Some(0) => &node.input,
            LogicalPlan::Limit(node)
                if matches!(node.get_skip_type()?, SkipType::Literal(0))
                    && matches!(node.get_fetch_type()?, FetchType::Literal(None | Some(1..))) =>
            {
                &node.input
            }
            _ => return Ok(None),
        };
        let Some(mut row) = Self::of(input)? else {
            return Ok(None);
        };
        match plan {
            LogicalPlan::Projection(node) => {
                let columns = node
                    .expr
                    .iter()
                    .map(|expr| row.inline(expr, input.schema()));
                row.columns = columns.collect::<Result<_>>()?;
            }
            LogicalPlan::Filter(node) => {
                let condition = row.inline(&node.predicate, input.schema())?;
                row.having = conjunction(row.having.into_iter().chain([condition]));
            }
            _ => {}
        }
        Ok(Some(row))
    }

    /// Like [`Self::of`], if the rows that are aggregated depend on the outer query.
    fn correlated(subquery: &Subquery) -> Result<Option<Self>> {
        let row = Self::of(&subquery.subquery)?;
        Ok(row.filter(|row| !row.aggregate.input.all_out_ref_exprs().is_empty()))
    }

    /// Replaces the query's columns, which `schema` names, by their expressions.
    fn inline(&self, expr: &Expr, schema: &DFSchema) -> Result<Expr> {
        let inlined = expr.clone().unalias().transform_up(|part| match &part {
            Expr::Column(column) => Ok(Transformed::yes(
                self.columns[schema.index_of_column(column)?].clone(),
            )),
            _ => Ok(Transformed::no(part)),
        });
        inlined.data()
    }

    /// Returns an expression of the outer query that has the value of one on the aggregate's row.
    /// Each part that uses only that row becomes a scalar subquery.
    fn evaluate(&self, expr: Expr) -> Result<Expr> {
        let parts = expr.transform_down(|part| {
            if part.contains_outer() || !part.any_column_refs() {
                return Ok(Transformed::no(part));
            }
            let row = LogicalPlanBuilder::from(LogicalPlan::Aggregate(self.aggregate.clone()));
            let value = scalar_subquery(Arc::new(row.project([part.alias(VALUE)])?.build()?));
            Ok(Transformed::new(value, true, TreeNodeRecursion::Jump))
        });
        parts.data().map(strip_outer_reference)
    }

    /// Like [`reshape`], but leaves the conditions right below the aggregate.
    fn reshape(self, subquery: &mut Subquery, config: &dyn OptimizerConfig) -> Result<bool> {
        let Aggregate {
            input, aggr_expr, ..
        } = self.aggregate;
        let Some(rows) = Uncorrelated::of(&input, Needs::Rows, config.alias_generator())? else {
            return Ok(false);
        };
        let mut row = (rows.filtered_by_equalities()?).aggregate(Vec::<Expr>::new(), aggr_expr)?;
        if let Some(having) = self.having {
            row = row.filter(having)?;
        }
        let named = (self
            .columns
            .into_iter()
            .zip(subquery.subquery.schema().iter()))
        .map(|(column, (table, field))| column.alias_qualified(table.cloned(), field.name()));
        subquery.subquery = Arc::new(row.project(named)?.build()?);
        Ok(true)
    }
}
