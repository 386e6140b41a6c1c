//! Walks a plan from its scans up, and visits each expression with the origins of its operands.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::FieldRef;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema};
use datafusion::datasource::source_as_provider;
use datafusion::error::Result;
use datafusion::logical_expr::expr::{Exists, InSubquery, SetComparison};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    Cast, Distinct, Expr, LogicalPlan, Subquery, TableScan, TryCast, Unnest,
};

use super::origin::{Origin, Stored};
use crate::documents::source::ColumnRole;
use crate::json::path::Path;
use crate::json::time::CHANGE_TIME;
use crate::table::sources::document_source;

/// The place of an expression in a plan.
pub(super) struct Site<'a> {
    /// The columns that it can read.
    pub(super) schema: &'a DFSchema,
    pub(super) origin: &'a Origin,
    /// The origins of its children in their order, and then that of its subquery's column.
    pub(super) operands: &'a [Origin],
    pub(super) usage: Usage,
    /// Whether it is part of a filter of the statement itself, and neither has a subquery nor is
    /// within one or within a lambda.
    pub(super) is_in_main_filter: bool,
}

/// What an expression's parent does with its value.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Usage {
    /// It sorts by the value, or picks the least or the greatest.
    Ordered,
    /// It does that with the value's items.
    ItemsOrdered,
    /// It has no use for a fraction.
    Truncated,
    Other,
}

/// Visits one expression, after its children. Returns whether it has changed the expression, whose
/// type must stay the same.
pub(super) type Visit<'a> = dyn FnMut(&mut Expr, &Site<'_>) -> Result<bool> + 'a;

/// Visits every expression of a plan.
pub(super) fn walk(plan: LogicalPlan, visit: &mut Visit<'_>) -> Result<LogicalPlan> {
    let mut walker = Walker {
        visit,
        variables: Vec::new(),
    };
    Ok(walker.node(plan, None)?.0.data)
}

/// The columns that the expressions of one node can read.
struct Scope<'a> {
    schema: DFSchema,
    origins: HashMap<Column, Origin>,
    /// The scope of the node that holds this subquery.
    outer: Option<&'a Scope<'a>>,
    is_filter: bool,
}

impl Scope<'_> {
    fn origin(&self, column: &Column) -> Option<Origin> {
        let qualified = || self.schema.qualified_field_from_column(column).ok();
        (self.origins.get(column))
            .or_else(|| self.origins.get(&Column::from(qualified()?)))
            .cloned()
    }

    fn outer_origin(&self, column: &Column) -> Option<Origin> {
        std::iter::successors(self.outer, |scope| scope.outer)
            .find_map(|scope| scope.origin(column))
    }
}

struct Walker<'a, 'b> {
    visit: &'a mut Visit<'b>,
    /// The parameters of the lambdas around the current expression, the innermost last.
    variables: Vec<(String, Origin)>,
}

impl Walker<'_, '_> {
    /// Returns the visited node, and the origin of each of its columns.
    #[recursive::recursive]
    fn node(
        &mut self,
        node: LogicalPlan,
        outer: Option<&Scope<'_>>,
    ) -> Result<(Transformed<LogicalPlan>, Vec<Origin>)> {
        let mut inputs = Vec::new();
        let node = node.map_children(|input| {
            let (input, origins) = self.node(input, outer)?;
            inputs.push(origins);
            Ok(input)
        })?;
        let scope = Self::scope(&node.data, &inputs, outer)?;
        let (names, mut results) = (NamePreserver::new(&node.data), Vec::new());
        let sort_keys = match &node.data {
            LogicalPlan::Sort(_) => 0,
            LogicalPlan::Distinct(Distinct::On(on)) => on.on_expr.len() + on.select_expr.len(),
            _ => usize::MAX,
        };
        let mut visit_named = |expr: Expr, usage| -> Result<_> {
            let name = names.save(&expr);
            let (mut expr, origin) = self.expr(expr, usage, &scope)?;
            if expr.transformed {
                expr.data = name.restore(expr.data);
            }
            Ok((expr, origin))
        };
        let node = node.transform_data(|node| {
            node.map_expressions(|expr| {
                let is_key = results.len() >= sort_keys;
                let usage = if is_key { Usage::Ordered } else { Usage::Other };
                let (expr, origin) = match expr {
                    // Each key of these has a name, and the sets have none.
                    Expr::GroupingSet(_) => {
                        let sets = expr.map_children(|key| Ok(visit_named(key, usage)?.0));
                        (sets?, Origin::Unknown)
                    }
                    _ => visit_named(expr, usage)?,
                };
                results.push(origin);
                Ok(expr)
            })
        })?;
        let origins = outputs(&node.data, &inputs, results, &scope);
        Ok((node, origins))
    }

    fn scope<'s>(
        node: &LogicalPlan,
        inputs: &[Vec<Origin>],
        outer: Option<&'s Scope<'s>>,
    ) -> Result<Scope<'s>> {
        let (schema, origins) = match node {
            LogicalPlan::TableScan(scan) => {
                let name = scan.table_name.clone();
                let schema = DFSchema::try_from_qualified_schema(name, &scan.source.schema())?;
                let origins = table_origins(scan, &schema);
                (schema, origins)
            }
            _ => {
                let plans = node.inputs();
                let origins = plans.iter().zip(inputs).flat_map(|(plan, origins)| {
                    (plan.schema().columns().into_iter()).zip(origins.iter().cloned())
                });
                let origins = origins.collect();
                // A union has no expressions, and may have thousands of inputs.
                let read = if plans.len() > 2 { &[] } else { &plans[..] };
                (merge_schema(read), origins)
            }
        };
        Ok(Scope {
            schema,
            origins,
            outer,
            is_filter: matches!(node, LogicalPlan::Filter(_)),
        })
    }

    /// Returns the visited expression, and its origin.
    #[recursive::recursive]
    fn expr(
        &mut self,
        expr: Expr,
        usage: Usage,
        scope: &Scope<'_>,
    ) -> Result<(Transformed<Expr>, Origin)> {
        let (children_usage, used) = usage_of_children(&expr, usage);
        let mut operands: Vec<Origin> = Vec::new();
        let visited = expr.map_children(|child| {
            let depth = self.variables.len();
            // Each function that takes a lambda calls it with the items of its first argument.
            if let Expr::Lambda(lambda) = &child {
                let mut item = operands.first().cloned().map(Origin::item);
                let bind = |name: &String| (name.clone(), item.take().unwrap_or_default());
                self.variables.extend(lambda.params.iter().map(bind));
            }
            let usage = Some(children_usage).filter(|_| used(operands.len()));
            let (child, origin) = self.expr(child, usage.unwrap_or(Usage::Other), scope)?;
            self.variables.truncate(depth);
            operands.push(origin);
            Ok(child)
        })?;
        let (mut expr, mut is_changed) = (visited.data, visited.transformed);
        if let Some(subquery) = subquery_of(&mut expr) {
            let rows = Arc::unwrap_or_clone(std::mem::take(&mut subquery.subquery));
            let (rows, origins) = self.node(rows, Some(scope))?;
            is_changed |= rows.transformed;
            subquery.subquery = Arc::new(rows.data);
            operands.push(origins.into_iter().next().unwrap_or_default());
        }
        let origin = match &expr {
            Expr::Column(column) => scope.origin(column),
            Expr::OuterReferenceColumn(_, column) => scope.outer_origin(column),
            Expr::LambdaVariable(variable) => (self.variables.iter())
                .rfind(|(name, _)| *name == variable.name)
                .map(|(_, origin)| origin.clone()),
            _ => Some(Origin::of(&expr, &operands, &scope.schema)),
        };
        let origin = origin.unwrap_or_default();
        let site = Site {
            schema: &scope.schema,
            origin: &origin,
            operands: &operands,
            usage,
            is_in_main_filter: scope.is_filter
                && !matches!(expr, Expr::SetComparison(_))
                && scope.outer.is_none()
                && self.variables.is_empty(),
        };
        is_changed |= (self.visit)(&mut expr, &site)?;
        Ok((Transformed::new_transformed(expr, is_changed), origin))
    }
}

/// Returns the origin of each column of a scanned table.
fn table_origins(scan: &TableScan, schema: &DFSchema) -> HashMap<Column, Origin> {
    let provider = source_as_provider(&scan.source).ok();
    let source = provider.as_ref().and_then(document_source);
    let with_origin = |column: Column| {
        let name = column.name.as_str();
        let is_seconds = name == "_ts" || name == CHANGE_TIME;
        let inferred = source.filter(|source| {
            // Of declared columns, only those of the type `JSON` have this role. They are text.
            !is_seconds && source.role(name) == ColumnRole::Property
        });
        let stored = Stored {
            path: Path::top(name),
            sample: inferred.map(|source| Arc::clone(source.sampled_numbers())),
            is_inferred: inferred.is_some(),
            is_guessed: source.is_some_and(|source| source.column_facts(name).is_guessed),
            is_seconds,
            lists: 0,
        };
        (column, Origin::Stored(stored))
    };
    schema.columns().into_iter().map(with_origin).collect()
}

/// Returns the origins of a node's columns. `results` has those of its expressions.
fn outputs(
    node: &LogicalPlan,
    inputs: &[Vec<Origin>],
    mut results: Vec<Origin>,
    scope: &Scope<'_>,
) -> Vec<Origin> {
    let width = node.schema().fields().len();
    match node {
        LogicalPlan::Projection(_) | LogicalPlan::Window(_) => {}
        LogicalPlan::Distinct(Distinct::On(on)) => {
            return (results.into_iter().skip(on.on_expr.len()).take(width)).collect();
        }
        LogicalPlan::Aggregate(aggregate) if results.len() != width => {
            // The keys of grouping sets are found by name below.
            results.drain(..aggregate.group_expr.len());
        }
        LogicalPlan::Aggregate(_) => {}
        LogicalPlan::Subquery(_)
        | LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Union(_)
        | LogicalPlan::RecursiveQuery(_) => {
            let column = |at| Origin::any_of(inputs.iter().filter_map(|input| input.get(at)));
            return (0..width).map(column).collect();
        }
        LogicalPlan::Unnest(unnest) => return unnested(unnest, inputs.first()),
        _ => results.clear(),
    }
    let passed_on = (node.schema().iter())
        .take(width.saturating_sub(results.len()))
        .map(|column| scope.origins.get(&Column::from(column)).cloned());
    let passed_on = passed_on.map(Option::unwrap_or_default);
    passed_on.chain(results).collect()
}

fn unnested(unnest: &Unnest, input: Option<&Vec<Origin>>) -> Vec<Origin> {
    let origin = |(field, at): (&FieldRef, &usize)| {
        let origin = input?.get(*at)?.clone();
        if unnest.struct_type_columns.contains(at) {
            let object = unnest.input.schema().fields().get(*at)?.name();
            return Some(origin.field(field.name().get(object.len() + 1..)?));
        }
        let list = unnest.list_type_columns.iter().find(|(list, _)| list == at);
        let depth = list.map_or(0, |(_, list)| list.depth);
        Some((0..depth).fold(origin, |list, _| list.item()))
    };
    let columns = (unnest.schema.fields().iter()).zip(&unnest.dependency_indices);
    columns.map(origin).map(Option::unwrap_or_default).collect()
}

/// Returns how an expression, which is itself used as `own` says, uses some of its children, and a
/// test of which positions those have.
fn usage_of_children(expr: &Expr, own: Usage) -> (Usage, impl Fn(usize) -> bool + use<>) {
    const ALL: usize = usize::MAX;
    let picks = |name: &str| usize::from(["max", "min"].contains(&name));
    // The children in question are the first few, and a range of sort keys.
    let (usage, first, keys) = match expr {
        Expr::Alias(_) if own == Usage::Truncated => (own, ALL, 0..0),
        Expr::Cast(Cast { field, .. }) | Expr::TryCast(TryCast { field, .. }) => {
            let is_whole = field.data_type().is_integer() || own == Usage::Truncated;
            (Usage::Truncated, usize::from(is_whole), 0..0)
        }
        Expr::ScalarFunction(call) => match call.name() {
            "greatest" | "least" => (Usage::Ordered, ALL, 0..0),
            "array_max" | "array_min" | "array_sort" => (Usage::ItemsOrdered, 1, 0..0),
            "floor" | "from_unixtime" | "trunc" if call.args.len() == 1 => {
                (Usage::Truncated, 1, 0..0)
            }
            name if name.starts_with("to_timestamp") => (Usage::Truncated, 1, 0..0),
            _ => (Usage::Other, 0, 0..0),
        },
        Expr::AggregateFunction(call) => {
            let start = call.params.args.len() + usize::from(call.params.filter.is_some());
            (Usage::Ordered, picks(call.func.name()), start..ALL)
        }
        Expr::WindowFunction(call) => {
            let start = call.params.args.len() + call.params.partition_by.len();
            let keys = start..start + call.params.order_by.len();
            (Usage::Ordered, picks(call.fun.name()), keys)
        }
        _ => (Usage::Other, 0, 0..0),
    };
    (usage, move |at| at < first || keys.contains(&at))
}

fn subquery_of(expr: &mut Expr) -> Option<&mut Subquery> {
    match expr {
        Expr::Exists(Exists { subquery, .. })
        | Expr::InSubquery(InSubquery { subquery, .. })
        | Expr::SetComparison(SetComparison { subquery, .. })
        | Expr::ScalarSubquery(subquery) => Some(subquery),
        _ => None,
    }
}
