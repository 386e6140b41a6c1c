//! Finds a change whose condition is on a second copy of its target.
//!
//! In T-SQL, `UPDATE t SET n = 0 FROM t p WHERE p.id = '1'` changes one row, since `p` is the
//! target. Here, as in PostgreSQL, every document is joined to that row, and so changes.

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema};
use datafusion::error::Result;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::statement::{Change, ClauseAction, Rows};
use crate::error::invalid;
use crate::json::ADDRESS_COLUMN;
use crate::session::rules::datafusion_55::outer_references;
use crate::table::{CosmosTable, scanned_table};

/// Fails if the copy serves no other purpose, and otherwise returns a warning. `rows` is the join
/// that the operands read.
pub(super) fn check(
    change: &Change,
    operands: &[Expr],
    rows: &LogicalPlan,
) -> Result<Option<String>> {
    let changes_matches = (change.clauses.iter()).any(|clause| {
        clause.rows == Rows::Matched && !matches!(clause.action, ClauseAction::Nothing)
    });
    if !change.is_joined || !changes_matches {
        return Ok(None);
    }
    let (mut tables, mut conditions) = (Vec::new(), Vec::new());
    split(rows, &mut tables, &mut conditions);
    let (targets, others): (Vec<_>, Vec<_>) = (tables.into_iter()).partition(|table| {
        table
            .schema()
            .has_column_with_unqualified_name(ADDRESS_COLUMN)
    });
    let copies: Vec<_> = (others.iter().filter(|table| is_copy(table, &change.table))).collect();
    // A LATERAL subquery has conditions of its own on the tables before it.
    let is_lateral = |table: &&LogicalPlan| !table.all_out_ref_exprs().is_empty();
    let ([target], false) = (
        &targets[..],
        copies.is_empty() || others.iter().any(is_lateral),
    ) else {
        return Ok(None);
    };

    let (mut is_target_tested, mut is_other_tested) = (false, false);
    let of_clauses = (change.clauses.iter()).filter_map(|clause| operands.get(clause.condition?));
    for condition in conditions
        .into_iter()
        .chain(of_clauses.flat_map(split_conjunction))
    {
        let columns = columns_of(condition)?;
        let on_target = columns
            .iter()
            .any(|column| target.schema().has_column(column));
        let on_other = columns
            .iter()
            .any(|column| !target.schema().has_column(column));
        if on_target && on_other {
            return Ok(None);
        }
        is_target_tested |= on_target;
        is_other_tested |= on_other;
    }
    let mut is_copy_read = change.clauses.iter().any(|clause| clause.has_wildcard());
    for (_, value) in change
        .clauses
        .iter()
        .flat_map(|clause| clause.assignments())
    {
        if let Some(value) = value.and_then(|at| operands.get(at)) {
            let columns = columns_of(value)?;
            let has_any =
                |schema: &DFSchema| columns.iter().any(|column| schema.has_column(column));
            is_copy_read |= copies.iter().any(|copy| has_any(copy.schema()));
        }
    }
    for copy in copies {
        let narrows = |node: &LogicalPlan| {
            Ok(matches!(
                node,
                LogicalPlan::Filter(_) | LogicalPlan::Limit(_)
            ))
        };
        is_other_tested |= copy.exists(narrows)?;
    }
    if !is_other_tested || (is_target_tested && is_copy_read) {
        return Ok(None);
    }
    let (verb, name) = (change.verb.keyword(), change.name.table());
    let documents = if is_target_tested {
        "that meets its other conditions"
    } else {
        "of the table"
    };
    let message = format!(
        "this {verb} joins {name} to a second copy of itself, and no condition ties the two, so it \
         applies to every document {documents}: put the condition on {name} itself, or join the \
         two on id and the partition key"
    );
    if is_target_tested || is_copy_read {
        return Ok(Some(message));
    }
    Err(invalid!("{message}").into())
}

/// Finds the tables that `rows` joins, and each condition that is on them.
#[recursive::recursive]
fn split<'a>(
    rows: &'a LogicalPlan,
    tables: &mut Vec<&'a LogicalPlan>,
    conditions: &mut Vec<&'a Expr>,
) {
    match rows {
        LogicalPlan::Filter(filter) => conditions.extend(split_conjunction(&filter.predicate)),
        LogicalPlan::Join(join) => {
            conditions.extend(join.filter.iter().flat_map(split_conjunction));
            // Only USING gives keys here, and it joins tables of FROM, never the target.
            conditions.extend(join.on.iter().map(|(key, _)| key));
        }
        LogicalPlan::Limit(_) => {}
        table => return tables.push(table),
    }
    for input in rows.inputs() {
        split(input, tables, conditions);
    }
}

/// Whether `rows` are documents of the target's container, and not values computed over many.
#[recursive::recursive]
fn is_copy(rows: &LogicalPlan, target: &CosmosTable) -> bool {
    use LogicalPlan::{Filter, Join, Limit, Projection, Sort, SubqueryAlias, TableScan, Window};
    match rows {
        TableScan(scan) => scanned_table(scan).is_some_and(|table| {
            let (own, other) = (&target.opened, &table.opened);
            own.container.location == other.container.location
                && own.account.endpoint() == other.account.endpoint()
        }),
        SubqueryAlias(_) | Projection(_) | Filter(_) | Join(_) | Sort(_) | Limit(_) | Window(_) => {
            rows.inputs()
                .into_iter()
                .any(|input| is_copy(input, target))
        }
        _ => false,
    }
}

/// Returns the columns that an expression reads, also from within its subqueries.
fn columns_of(expr: &Expr) -> Result<Vec<Column>> {
    let mut columns = Vec::new();
    expr.apply(|part| {
        columns.extend(outer_references(part).chain(part.try_as_col()).cloned());
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(columns)
}
