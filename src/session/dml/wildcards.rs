//! Marks the columns of a plan that came from a wildcard, which the SQL planner expands without
//! leaving a sign.
//!
//! Before planning, each SELECT gets an extra condition that holds a number. After planning, that
//! condition shows which projection belongs to the SELECT. The projection's columns are marked, and
//! the condition is removed.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use datafusion::common::TableReference;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::error::Result;
use datafusion::logical_expr::{BinaryExpr, Distinct, Expr, Filter, LogicalPlan, Operator};
use datafusion::sql::planner::object_name_to_table_reference;
use datafusion::sql::sqlparser::ast::{
    self, BinaryOperator, Query, Select, SelectItem, SelectItemQualifiedWildcardKind, SetExpr,
    Value, VisitMut, VisitorMut,
};
use indexmap::IndexSet;

use crate::documents::marks::Selected;
use crate::query::property::text_literal;
use crate::session::rewrite::tree::how_generated;

/// The wildcards of one SELECT.
#[derive(Debug, Default, PartialEq, Eq, Hash)]
struct Wildcards {
    /// Whether it has a plain `*`.
    has_unqualified: bool,
    /// The table of each `t.*`, which `names` has spelled as its columns have it.
    tables: BTreeSet<TableReference>,
    /// The aliases that the user did not write, each with how its item was selected.
    generated: BTreeMap<String, Selected>,
    /// Whether pipe operators follow. Their projections look like those that the planner adds.
    is_piped: bool,
}

/// Numbers the SELECTs of one statement, and marks their columns once it is planned.
pub(in crate::session) struct WildcardMarker {
    /// A random prefix that tells the added conditions from the user's.
    token: String,
    /// The wildcards of each SELECT, by its number. SELECTs with the same wildcards share a number,
    /// so that two copies of a subquery stay equal.
    wildcards: IndexSet<Wildcards>,
    /// For each query that is being visited, whether it has pipe operators.
    has_pipes: Vec<bool>,
}

impl WildcardMarker {
    pub(in crate::session) fn new() -> Self {
        Self {
            token: uuid::Uuid::new_v4().to_string(),
            wildcards: IndexSet::new(),
            has_pipes: Vec::new(),
        }
    }

    /// Numbers the SELECTs of a statement that is about to be planned.
    pub(in crate::session) fn number_selects(&mut self, sql: &mut impl VisitMut) {
        let _: ControlFlow<()> = sql.visit(self);
    }

    /// Marks the columns of the planned statement, and removes the added conditions.
    pub(in crate::session) fn mark(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        if self.wildcards.is_empty() {
            return Ok(plan);
        }
        // The walk is top-down, so that a condition is still there for the projections above it.
        plan.transform_down_with_subqueries(|node| self.mark_node(node))
            .data()
    }

    /// Marks a projection's columns, or removes the added condition from a filter.
    fn mark_node(&self, node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        Ok(Transformed::yes(match node {
            LogicalPlan::Projection(mut list) => {
                self.mark_items(&mut list.expr, &list.input);
                LogicalPlan::Projection(list)
            }
            LogicalPlan::Distinct(Distinct::On(mut list)) => {
                self.mark_items(&mut list.select_expr, &list.input);
                LogicalPlan::Distinct(Distinct::On(list))
            }
            // GROUP BY ALL moves the items here, with their aliases.
            LogicalPlan::Aggregate(mut node) => {
                for key in node
                    .group_expr
                    .iter_mut()
                    .filter(|key| matches!(key, Expr::Alias(_)))
                {
                    self.mark_items(std::slice::from_mut(key), &node.input);
                }
                LogicalPlan::Aggregate(node)
            }
            LogicalPlan::Filter(filter) => match self.split_condition(&filter.predicate) {
                Some((_, Some(user_condition))) => {
                    LogicalPlan::Filter(Filter::try_new(user_condition.clone(), filter.input)?)
                }
                // The filter's input takes its place. It is handled here, because the traversal
                // goes on with the children of the returned node.
                Some((_, None)) => {
                    return self
                        .mark_node(LogicalPlan::clone(&filter.input))
                        .map(|node| Transformed::yes(node.data));
                }
                None => LogicalPlan::Filter(filter),
            },
            other => return Ok(Transformed::no(other)),
        }))
    }

    /// Marks each column of a projection of `input` as selected by a wildcard or by name.
    fn mark_items(&self, items: &mut [Expr], input: &LogicalPlan) {
        let Some((wildcards, is_select_list)) = self.select_of(input) else {
            return;
        };
        for item in items {
            if let Expr::Alias(alias) = &*item
                && let Some(selected) = wildcards.generated.get(&alias.name)
            {
                selected.mark_item(item);
                continue;
            }
            let (column, has_alias) = match item {
                Expr::Column(column) => (column, false),
                Expr::Alias(alias) => match alias.expr.as_mut() {
                    Expr::Column(column) => (column, true),
                    _ => continue,
                },
                _ => continue,
            };
            let is_covered = wildcards.has_unqualified
                || (column.relation.as_ref()).is_some_and(|table| wildcards.tables.contains(table));
            // A projection that the planner has added passes on whatever the select list has.
            let is_wildcard = !is_select_list || (is_covered && !has_alias);
            let selected = if is_wildcard {
                Selected::ByWildcard
            } else {
                Selected::ByName
            };
            selected.mark(column);
        }
    }

    /// Returns the wildcards of the SELECT that a projection of `input` belongs to, and whether the
    /// projection is its select list. The planner adds others for ORDER BY, `unnest` and `UNION BY
    /// NAME`.
    fn select_of(&self, mut input: &LogicalPlan) -> Option<(&Wildcards, bool)> {
        let mut is_select_list = true;
        loop {
            input = match input {
                LogicalPlan::Filter(filter) => match self.split_condition(&filter.predicate) {
                    Some((wildcards, _)) if wildcards.is_piped && !is_select_list => return None,
                    Some((wildcards, _)) => return Some((wildcards, is_select_list)),
                    None => &filter.input,
                },
                LogicalPlan::Projection(list) => {
                    is_select_list = false;
                    &list.input
                }
                LogicalPlan::Aggregate(node) => &node.input,
                LogicalPlan::Window(node) => &node.input,
                LogicalPlan::Unnest(node) => &node.input,
                LogicalPlan::Sort(node) => &node.input,
                LogicalPlan::Limit(node) => &node.input,
                LogicalPlan::Distinct(Distinct::All(input)) => input,
                _ => return None,
            };
        }
    }

    /// Splits the condition of a numbered SELECT into its wildcards and the user's own condition.
    /// Returns `None` for any other condition.
    fn split_condition<'a>(&self, condition: &'a Expr) -> Option<(&Wildcards, Option<&'a Expr>)> {
        let (number, user_condition) = match condition {
            Expr::BinaryExpr(BinaryExpr {
                left,
                op: Operator::And,
                right,
            }) => (left.as_ref(), Some(right.as_ref())),
            other => (other, None),
        };
        let Expr::IsNotNull(text) = number else {
            return None;
        };
        let number: usize = text_literal(text)?
            .strip_prefix(&self.token)?
            .parse()
            .ok()?;
        Some((self.wildcards.get_index(number)?, user_condition))
    }
}

impl VisitorMut for WildcardMarker {
    type Break = ();

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<()> {
        self.has_pipes.push(!query.pipe_operators.is_empty());
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
        self.has_pipes.pop();
        ControlFlow::Continue(())
    }

    fn post_visit_select(&mut self, select: &mut Select) -> ControlFlow<()> {
        if select.from.is_empty() {
            return ControlFlow::Continue(());
        }
        let mut wildcards = Wildcards {
            is_piped: self.has_pipes.contains(&true),
            ..Wildcards::default()
        };
        for item in &select.projection {
            match item {
                SelectItem::Wildcard(_) => wildcards.has_unqualified = true,
                SelectItem::QualifiedWildcard(
                    SelectItemQualifiedWildcardKind::ObjectName(name),
                    _,
                ) => {
                    let table = object_name_to_table_reference(name.clone(), false);
                    wildcards.tables.extend(table.ok());
                }
                SelectItem::ExprWithAlias { alias, .. } if let Some(how) = how_generated(alias) => {
                    wildcards.generated.insert(alias.value.clone(), how);
                }
                _ => {}
            }
        }
        let number = Value::SingleQuotedString(format!(
            "{}{}",
            self.token,
            self.wildcards.insert_full(wildcards).0
        ));
        let number = ast::Expr::IsNotNull(Box::new(ast::Expr::value(number)));
        select.selection = Some(match select.selection.take() {
            Some(user_condition) => ast::Expr::BinaryOp {
                left: Box::new(number),
                op: BinaryOperator::And,
                right: Box::new(user_condition),
            },
            None => number,
        });
        ControlFlow::Continue(())
    }
}

/// Returns the select list of a query, or of its first branch, if that has a wildcard.
pub(in crate::session) fn list_with_wildcard(body: &SetExpr) -> Option<&[SelectItem]> {
    match body {
        SetExpr::Select(select) => {
            let is_wildcard = |item: &SelectItem| {
                matches!(
                    item,
                    SelectItem::Wildcard(_) | SelectItem::QualifiedWildcard(..)
                )
            };
            (select.projection.is_empty() || select.projection.iter().any(is_wildcard))
                .then_some(&select.projection)
        }
        SetExpr::Query(query) => list_with_wildcard(&query.body),
        SetExpr::SetOperation { left, .. } => list_with_wildcard(left),
        _ => None,
    }
}
