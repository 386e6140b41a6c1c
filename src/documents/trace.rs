//! Walks a plan from its scans up, and carries original JSON through each node.

use std::collections::HashMap;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, TableReference, internal_datafusion_err};
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::normalize_col;
use datafusion::logical_expr::{
    Distinct, DistinctOn, Expr, Filter, LogicalPlan, LogicalPlanBuilder,
};

use super::to_json::{calls_to_json, with_stored_json};
use super::traced::{Traced, is_hidden};
use super::tracer::{Purpose, Tracer};
use crate::error::invalid;
use crate::json::original::HIDDEN_PREFIX;

impl Tracer {
    /// Rewrites `plan` to carry original JSON. Its visible columns keep their names and order.
    #[recursive::recursive]
    pub(super) fn trace(&self, plan: &LogicalPlan) -> Result<Traced> {
        let mut traced = self.trace_node(plan)?;
        // A rebuilt node may name its columns differently. Its parent refers to the old names, so
        // they are restored.
        let (expected, visible) = (plan.schema().columns(), traced.visible_columns());
        if visible == expected {
            return Ok(traced);
        }
        if visible.len() != expected.len() {
            return Err(invalid!(
                "a column's name cannot begin with {HIDDEN_PREFIX}: give it another with AS"
            )
            .into());
        }
        let hidden = traced
            .plan
            .schema()
            .columns()
            .into_iter()
            .filter(|column| is_hidden(&column.name));
        let renamed = visible
            .into_iter()
            .zip(expected)
            .map(|(new, old)| Expr::Column(new).alias_qualified(old.relation, old.name));
        let items = renamed.chain(hidden.map(Expr::Column)).collect();
        traced.plan = self.project(traced.plan, items)?;
        Ok(traced)
    }

    /// Traces a node's inputs, then rebuilds the node in the way that its kind needs.
    fn trace_node(&self, plan: &LogicalPlan) -> Result<Traced> {
        match plan {
            LogicalPlan::TableScan(scan) => return self.trace_scan(scan),
            LogicalPlan::Values(list) => return self.trace_values(list),
            _ => {}
        }
        let mut inputs = plan
            .inputs()
            .into_iter()
            .map(|input| self.trace(input))
            .collect::<Result<Vec<_>>>()?;
        let rewritten = match &inputs[..] {
            [input] if calls_to_json(plan)? => {
                self.has_rewritten_call.set(true);
                Some(with_stored_json(plan, &|value| {
                    self.scope(input, "").json(value)
                })?)
            }
            _ => None,
        };
        let plan = rewritten.as_ref().unwrap_or(plan);
        if let (LogicalPlan::Aggregate(_) | LogicalPlan::Window(_), [input]) =
            (plan, &mut inputs[..])
            && self.purpose == Purpose::Modification
            && let Some(check) = self.scope(input, "").text_order_check_below(plan)?
        {
            input.plan = LogicalPlan::Filter(Filter::try_new(check, input.plan.clone().into())?);
        }
        // These nodes are traced even if their input has no originals, because their expressions
        // may hold a cast to JSON or a subquery.
        match (plan, &mut inputs[..]) {
            (LogicalPlan::Projection(node), [input]) => {
                return self.trace_select(plan, &node.expr, input, |items| {
                    self.project(input.plan.clone(), items)
                });
            }
            (LogicalPlan::Distinct(Distinct::On(node)), [input]) => {
                return self.trace_select(plan, &node.select_expr, input, |items| {
                    let (on, order) = (node.on_expr.clone(), node.sort_expr.clone());
                    let node = DistinctOn::try_new(on, items, order, input.plan.clone().into())?;
                    Ok(LogicalPlan::Distinct(Distinct::On(node)))
                });
            }
            (LogicalPlan::Filter(node), [input]) if self.purpose == Purpose::Modification => {
                let condition = self
                    .scope(input, "")
                    .condition_with_checks(&node.predicate)?;
                let filter = Filter::try_new(condition, input.plan.clone().into())?;
                return Ok(Traced {
                    plan: LogicalPlan::Filter(filter),
                    ..pass_through(plan, inputs)?
                });
            }
            (_, inputs)
                if inputs.iter().all(Traced::has_no_originals)
                    && (inputs.is_empty() || !self.has_rewritten_call.get()) =>
            {
                return Ok(Traced::unchanged(plan.clone()));
            }
            _ => {}
        }
        match (plan, &inputs[..]) {
            (LogicalPlan::Join(_), _) if self.purpose == Purpose::Modification => {
                let mut joined = pass_through(plan, inputs)?;
                let add_checks = |condition| {
                    let condition = self.scope(&joined, "").with_checks(condition)?;
                    // A join's keys are looked up by name, so each column needs its table
                    // qualifier.
                    normalize_col(condition, &joined.plan).map(Transformed::yes)
                };
                joined.plan = joined.plan.clone().map_expressions(add_checks)?.data;
                Ok(joined)
            }
            (
                LogicalPlan::Filter(_)
                | LogicalPlan::Sort(_)
                | LogicalPlan::Limit(_)
                | LogicalPlan::Repartition(_)
                | LogicalPlan::Join(_),
                _,
            ) => pass_through(plan, inputs),
            (LogicalPlan::SubqueryAlias(node), [input]) => trace_alias(input, node.alias.clone()),
            (LogicalPlan::Aggregate(node), [input]) => self.trace_aggregate(node, input),
            (LogicalPlan::Distinct(Distinct::All(_)), [input]) => self.trace_distinct(input),
            (LogicalPlan::Window(node), [input]) => self.trace_window(node, input),
            (LogicalPlan::Unnest(node), [input]) => self.trace_unnest(node, input),
            (LogicalPlan::Union(_), _) => self.trace_union(plan, inputs),
            _ => {
                self.warn_computed_from_view(
                    "the result of a recursive or lateral query",
                    "its input",
                );
                Ok(Traced::unchanged(plan.clone()))
            }
        }
    }
}

/// Rebuilds a node that outputs its inputs' columns unchanged, so that the hidden ones pass too. An
/// input whose columns it does not output, as in a semi join, contributes no originals.
fn pass_through(node: &LogicalPlan, inputs: Vec<Traced>) -> Result<Traced> {
    let (mut originals, mut documents, mut plans) = (HashMap::new(), Vec::new(), Vec::new());
    for input in inputs {
        if input
            .visible_columns()
            .first()
            .is_some_and(|column| node.schema().has_column(column))
        {
            originals.extend(input.originals);
            documents.extend(input.documents);
        }
        plans.push(input.plan);
    }
    let mut plans = plans.into_iter();
    let next_input = |_| {
        plans
            .next()
            .map(Transformed::yes)
            .ok_or_else(|| internal_datafusion_err!("an input is missing"))
    };
    let plan = node
        .clone()
        .map_children(next_input)?
        .data
        .recompute_schema()?;
    Ok(Traced {
        plan,
        originals,
        documents,
    })
}

/// Rebuilds a `SubqueryAlias`, and moves the originals and documents to the requalified columns.
fn trace_alias(input: &Traced, alias: TableReference) -> Result<Traced> {
    let plan = LogicalPlanBuilder::from(input.plan.clone())
        .alias(alias)?
        .build()?;
    let (before, after) = (input.plan.schema().columns(), plan.schema().columns());
    let original =
        |(old, new): (&Column, &Column)| Some((new.clone(), input.originals.get(old)?.clone()));
    Ok(Traced {
        originals: before.iter().zip(&after).filter_map(original).collect(),
        documents: input
            .documents
            .iter()
            .map(|document| document.renamed(before.iter().zip(&after)))
            .collect(),
        plan,
    })
}
