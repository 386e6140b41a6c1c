//! Moves the conditions on the outer query to the top of a correlated subquery.
//!
//! DataFusion turns such conditions into a join. It moves them past any node, and finds their
//! columns by name. That is wrong past a limit (#25283, #25284), an outer join (#25764), a window
//! (#26013), grouping sets (#25519) or DISTINCT (#25808), and where two columns share a name
//! (#25273). So each node is either rebuilt here, or refused.

use std::sync::Arc;

use datafusion::common::alias::AliasGenerator;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::error::{DataFusionError, Result};
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{
    Aggregate, BinaryExpr, Expr, ExprFunctionExt, FetchType, Filter, Join, JoinType, Limit,
    LogicalPlan, LogicalPlanBuilder, Operator, Projection, SkipType, SortExpr, binary_expr, ident,
    lit,
};

use crate::error::invalid;

/// What the outer query needs to know of the rows of a node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Needs {
    /// Whether there is one.
    Existence,
    /// Which there are, but not how often.
    Values,
    /// Which there are, and how often.
    Rows,
    /// The only one.
    OneRow,
}

/// A value of the subquery that is compared with the outer query.
struct Key {
    /// The name of the column that it is given, which no other column has.
    name: String,
    value: Expr,
    /// Whether it must equal a value of the outer row, and so is the same in all rows for that row.
    is_fixed: bool,
}

/// A plan without its conditions on the outer query, and with a column for each of their keys.
pub(super) struct Uncorrelated {
    rows: LogicalPlanBuilder,
    conditions: Vec<Expr>,
    keys: Vec<Key>,
}

impl Uncorrelated {
    /// Returns `None` if there is no such condition, or if the outer query is used outside one.
    /// DataFusion refuses that, unless a later pass of its optimizer has removed the use.
    pub(super) fn of(
        plan: &LogicalPlan,
        needs: Needs,
        names: &AliasGenerator,
    ) -> Result<Option<Self>> {
        let search = plan.apply(|node| {
            Ok(match node {
                LogicalPlan::Subquery(_) => TreeNodeRecursion::Jump,
                LogicalPlan::Filter(_) | LogicalPlan::Join(_) => TreeNodeRecursion::Continue,
                _ if node.contains_outer_reference() => TreeNodeRecursion::Stop,
                _ => TreeNodeRecursion::Continue,
            })
        })?;
        if search == TreeNodeRecursion::Stop {
            return Ok(None);
        }
        pull_up(plan, needs, names)
    }

    /// Returns a query of these columns, with the conditions in a filter at its top.
    pub(super) fn select(mut self, columns: Vec<Expr>) -> Result<LogicalPlanBuilder> {
        let (count, keys) = (columns.len(), self.key_columns());
        self.rows = self.rows.project(columns.into_iter().chain(keys))?;
        self.filtered()?.select(0..count)
    }

    fn filtered(self) -> Result<LogicalPlanBuilder> {
        self.rows
            .filter(conjunction(self.conditions).unwrap_or(lit(true)))
    }

    /// Returns the input of an aggregate without GROUP BY, with the conditions at its top.
    pub(super) fn filtered_by_equalities(self) -> Result<LogicalPlanBuilder> {
        let is_equality = |condition: &Expr| {
            matches!(
                condition,
                Expr::BinaryExpr(BinaryExpr {
                    op: Operator::Eq,
                    ..
                })
            ) && condition.any_column_refs()
        };
        if !self.conditions.iter().all(is_equality) || !self.keys.iter().all(|key| key.is_fixed) {
            return Err(needs_equality("an aggregate"));
        }
        self.filtered()
    }

    fn key_columns(&self) -> Vec<Expr> {
        self.keys.iter().map(|key| ident(&key.name)).collect()
    }

    /// Whether the conditions keep or drop each group of rows as a whole, once the fixed keys have
    /// been added to `group_by`.
    fn keeps_groups(&self, group_by: &[Expr]) -> bool {
        (self.keys.iter()).all(|key| key.is_fixed || group_by.contains(&key.value))
    }

    fn then(
        mut self,
        add: impl FnOnce(LogicalPlanBuilder, Vec<Expr>) -> Result<LogicalPlanBuilder>,
    ) -> Result<Option<Self>> {
        let keys = self.key_columns();
        self.rows = add(self.rows, keys)?;
        Ok(Some(self))
    }
}

#[recursive::recursive]
fn pull_up(
    plan: &LogicalPlan,
    needs: Needs,
    names: &AliasGenerator,
) -> Result<Option<Uncorrelated>> {
    // A node that chooses among its rows needs to know which there are.
    let chosen = match needs {
        Needs::Existence => Needs::Values,
        other => other,
    };
    let (input, input_needs) = match plan {
        // The conditions of a nested LATERAL are on its own outer query.
        LogicalPlan::Subquery(_) => return Ok(None),
        LogicalPlan::Filter(filter) => return split_filter(filter, chosen, names),
        LogicalPlan::Join(join) if plan.contains_outer_reference() => {
            return split_filter(&filter_above(join)?, chosen, names);
        }
        LogicalPlan::Join(join) => return pull_up_join(join, chosen, names),
        LogicalPlan::Limit(limit) => return pull_up_limit(limit, needs, names),
        LogicalPlan::Projection(node) => (&node.input, needs),
        LogicalPlan::SubqueryAlias(node) => (&node.input, needs),
        LogicalPlan::Sort(node) if node.fetch.is_none() => (&node.input, needs),
        LogicalPlan::Unnest(node) => (&node.input, chosen),
        LogicalPlan::Aggregate(node) if node.aggr_expr.is_empty() && needs != Needs::OneRow => {
            let distinct = if needs == Needs::Existence {
                needs
            } else {
                Needs::Values
            };
            (&node.input, distinct)
        }
        LogicalPlan::Aggregate(node) => (&node.input, Needs::Rows),
        LogicalPlan::Sort(node) => (&node.input, Needs::Rows),
        LogicalPlan::Window(node) => (&node.input, Needs::Rows),
        _ => {
            for input in plan.inputs() {
                if pull_up(input, Needs::Values, names)?.is_some() {
                    return Err(unsupported(
                        "in one side of a UNION, or in a recursive query",
                    ));
                }
            }
            return Ok(None);
        }
    };
    let Some(mut below) = pull_up(input, input_needs, names)? else {
        return Ok(None);
    };
    match plan {
        LogicalPlan::Projection(node) => {
            below.then(|rows, keys| rows.project(node.expr.iter().cloned().chain(keys)))
        }
        LogicalPlan::SubqueryAlias(node) => {
            for key in &mut below.keys {
                key.value = ident(&key.name);
            }
            below.then(|rows, _| rows.alias(node.alias.clone()))
        }
        LogicalPlan::Unnest(node) => below.then(|rows, _| {
            rows.unnest_columns_with_options(node.exec_columns.clone(), node.options.clone())
        }),
        LogicalPlan::Aggregate(node) => group(below, node, needs),
        LogicalPlan::Window(node) => partition(below, &node.window_expr),
        LogicalPlan::Sort(node) if node.fetch.is_some() => {
            number_rows(below, &node.expr, 0, node.fetch, names)
        }
        // No join keeps the order of a sort.
        _ => Ok(Some(below)),
    }
}

/// Takes the conditions on the outer query out of a filter, and computes their keys.
fn split_filter(
    filter: &Filter,
    needs: Needs,
    names: &AliasGenerator,
) -> Result<Option<Uncorrelated>> {
    let (outer, inner): (Vec<Expr>, Vec<Expr>) = (split_conjunction(&filter.predicate).into_iter())
        .cloned()
        .partition(Expr::contains_outer);
    let mut below = match pull_up(&filter.input, needs, names)? {
        Some(below) => below,
        None if outer.is_empty() => return Ok(None),
        None => Uncorrelated {
            rows: LogicalPlanBuilder::from(Arc::clone(&filter.input)),
            conditions: Vec::new(),
            keys: Vec::new(),
        },
    };
    let mut columns: Vec<Expr> = below.rows.schema().iter().map(Expr::from).collect();
    let mut add_key = |value: Expr, is_fixed| {
        let name = names.next("__cosmos_key");
        columns.push(value.clone().alias(&name));
        let column = ident(&name);
        below.keys.push(Key {
            name,
            value,
            is_fixed,
        });
        column
    };
    let is_inner = |expr: &Expr| expr.any_column_refs() && !expr.contains_outer();
    for condition in outer {
        below.conditions.push(match condition {
            Expr::BinaryExpr(BinaryExpr {
                left,
                op: op @ (Operator::Eq | Operator::IsNotDistinctFrom),
                right,
            }) if (is_inner(&left) && !right.any_column_refs())
                || (is_inner(&right) && !left.any_column_refs()) =>
            {
                let (inner, outer) = if is_inner(&left) {
                    (left, right)
                } else {
                    (right, left)
                };
                binary_expr(*outer, op, add_key(*inner, true))
            }
            // Only columns and their fields become keys, since a CASE may keep the rest from failing.
            other => other
                .transform_down(|part| {
                    Ok(
                        if part.placement().should_push_to_leaves() && is_inner(&part) {
                            Transformed::new(add_key(part, false), true, TreeNodeRecursion::Jump)
                        } else {
                            Transformed::no(part)
                        },
                    )
                })
                .data()?,
        });
    }
    below.then(|rows, _| match conjunction(inner) {
        Some(condition) => rows.filter(condition)?.project(columns),
        None => rows.project(columns),
    })
}

/// Moves the conditions of an inner join that use the outer query to a filter above it.
fn filter_above(join: &Join) -> Result<Filter> {
    let conditions = join.filter.iter().flat_map(split_conjunction);
    let (outer, inner): (Vec<Expr>, Vec<Expr>) =
        conditions.cloned().partition(Expr::contains_outer);
    let rest = LogicalPlan::Join(Join {
        filter: conjunction(inner),
        ..join.clone()
    });
    match conjunction(outer) {
        Some(outer) if join.join_type == JoinType::Inner && !rest.contains_outer_reference() => {
            Filter::try_new(outer, Arc::new(rest))
        }
        _ => Err(unsupported(
            "in the ON of an outer join, or in a subquery of its own",
        )),
    }
}

fn pull_up_join(join: &Join, needs: Needs, names: &AliasGenerator) -> Result<Option<Uncorrelated>> {
    use JoinType::{
        Inner, Left, LeftAnti, LeftMark, LeftSemi, Right, RightAnti, RightMark, RightSemi,
    };
    let (mut conditions, mut keys) = (Vec::new(), Vec::new());
    let mut side = |input: &Arc<LogicalPlan>, is_preserved: bool| match pull_up(
        input, needs, names,
    )? {
        None => Ok(Arc::clone(input)),
        Some(_) if !is_preserved => Err(unsupported(
            "in the optional side of an outer join, after EXCEPT or INTERSECT, or in a subquery of its own",
        )),
        Some(below) => {
            conditions.extend(below.conditions);
            keys.extend(below.keys);
            below.rows.build().map(Arc::new)
        }
    };
    let kind = join.join_type;
    let left = side(
        &join.left,
        matches!(kind, Inner | Left | LeftSemi | LeftAnti | LeftMark),
    )?;
    let right = side(
        &join.right,
        matches!(kind, Inner | Right | RightSemi | RightAnti | RightMark),
    )?;
    if conditions.is_empty() {
        return Ok(None);
    }
    let join = Join::try_new(
        left,
        right,
        join.on.clone(),
        join.filter.clone(),
        kind,
        join.join_constraint,
        join.null_equality,
        join.null_aware,
    )?;
    let rows = LogicalPlanBuilder::from(LogicalPlan::Join(join));
    Ok(Some(Uncorrelated {
        rows,
        conditions,
        keys,
    }))
}

fn pull_up_limit(
    limit: &Limit,
    needs: Needs,
    names: &AliasGenerator,
) -> Result<Option<Uncorrelated>> {
    let range = (limit.get_skip_type()?, limit.get_fetch_type()?);
    if needs == Needs::Existence
        && matches!(
            range,
            (SkipType::Literal(0), FetchType::Literal(None | Some(1..)))
        )
    {
        return pull_up(&limit.input, needs, names);
    }
    let order: &[SortExpr] = match limit.input.as_ref() {
        // The sort keys may not be among the selected columns.
        LogicalPlan::Projection(selected) => {
            let input = Arc::clone(&selected.input);
            let limit = Arc::new(LogicalPlan::Limit(Limit {
                input,
                ..limit.clone()
            }));
            let swapped = Projection::try_new(selected.expr.clone(), limit)?;
            return pull_up(&LogicalPlan::Projection(swapped), needs, names);
        }
        LogicalPlan::Sort(sort) => &sort.expr,
        _ => &[],
    };
    match (pull_up(&limit.input, Needs::Rows, names)?, range) {
        (None, _) => Ok(None),
        (Some(below), (SkipType::Literal(skip), FetchType::Literal(fetch))) => {
            number_rows(below, order, skip, fetch, names)
        }
        (Some(_), _) => Err(unsupported("below a LIMIT or OFFSET that is not a number")),
    }
}

/// Applies a limit to the rows of each outer row, by numbering them.
fn number_rows(
    below: Uncorrelated,
    order: &[SortExpr],
    skip: usize,
    fetch: Option<usize>,
    names: &AliasGenerator,
) -> Result<Option<Uncorrelated>> {
    if !below.keeps_groups(&[]) {
        return Err(needs_equality("LIMIT or OFFSET"));
    }
    let name = names.next("__cosmos_row");
    let last = fetch.map_or(u64::MAX, |fetch| skip.saturating_add(fetch) as u64);
    let is_kept = ident(&name)
        .gt(lit(skip as u64))
        .and(ident(&name).lt_eq(lit(last)));
    below.then(|rows, keys| {
        let mut number = row_number().partition_by(keys).build()?;
        if let Expr::WindowFunction(call) = &mut number {
            call.params.order_by = order.to_vec();
        }
        rows.window([number.alias(name)])?.filter(is_kept)
    })
}

/// Rebuilds an aggregate, so that it has groups of its own for each outer row.
fn group(below: Uncorrelated, node: &Aggregate, needs: Needs) -> Result<Option<Uncorrelated>> {
    if node.group_expr.is_empty() {
        return Err(unsupported(
            "below an aggregate without GROUP BY that is then joined or grouped",
        ));
    }
    if matches!(node.group_expr[..], [Expr::GroupingSet(_), ..]) {
        return Err(unsupported("below ROLLUP, CUBE or GROUPING SETS"));
    }
    let may_repeat = node.aggr_expr.is_empty() && matches!(needs, Needs::Existence | Needs::Values);
    if !may_repeat && !below.keeps_groups(&node.group_expr) {
        return Err(needs_equality("GROUP BY or DISTINCT"));
    }
    // The join would repeat the outer row for each group.
    let is_fixed = |group: &Expr| {
        below.keys.iter().any(|key| {
            key.is_fixed
                && (key.value == *group
                    || matches!(&key.value, Expr::Cast(cast) if *cast.expr == *group))
        })
    };
    if needs == Needs::OneRow && !node.group_expr.iter().all(is_fixed) {
        let hint = "Remove its GROUP BY, or add LIMIT 1";
        return Err(
            invalid!("A subquery that gives a value may have several groups. {hint}").into(),
        );
    }
    below.then(|rows, keys| {
        rows.aggregate(
            node.group_expr.iter().cloned().chain(keys),
            node.aggr_expr.clone(),
        )
    })
}

/// Rebuilds window functions, so that they have partitions of their own for each outer row.
fn partition(below: Uncorrelated, calls: &[Expr]) -> Result<Option<Uncorrelated>> {
    let mut partitioned = Vec::new();
    for call in calls {
        let (table, name) = call.qualified_name();
        let mut call = call.clone().unalias_nested().data;
        if let Expr::WindowFunction(window) = &mut call {
            if !below.keeps_groups(&window.params.partition_by) {
                return Err(needs_equality("a window function"));
            }
            window.params.partition_by.extend(below.key_columns());
        }
        partitioned.push(call.alias_qualified(table, name));
    }
    below.then(|rows, _| rows.window(partitioned))
}

/// Returns the error for a use of the outer query at this place in a subquery.
pub(super) fn unsupported(place: &str) -> DataFusionError {
    invalid!("A subquery cannot use a column of the outer query {place}. Write it as a join").into()
}

fn needs_equality(clause: &str) -> DataFusionError {
    invalid!(
        "A subquery with {clause} can use the outer query only in conditions such as \
         `inner.a = outer.b`, joined by AND. Write it as a join"
    )
    .into()
}
