//! Puts brackets around each join to a row's own array, together with the tables before it.
//!
//! A `RelationPlanner` is given one table of FROM at a time, or one join in brackets. So this is
//! how `unnest_plan` gets to see both the array and the rows that hold it.

use datafusion::sql::sqlparser::ast::{
    Expr, Join, JoinConstraint, JoinOperator, TableFactor, TableWithJoins,
};

use super::tree::{Node, walk, without_joins};

/// Whether this is an UNNEST of something that reads a column.
pub(in crate::session) fn reads_columns(table: &TableFactor) -> bool {
    let TableFactor::UNNEST { array_exprs, .. } = table else {
        return false;
    };
    let (mut has_column, mut has_subquery) = (false, false);
    // The visitor cannot fail.
    let _ = walk(&mut array_exprs.clone(), |node| {
        has_column |= matches!(
            node,
            Node::Expr(Expr::Identifier(_) | Expr::CompoundIdentifier(_))
        );
        has_subquery |= matches!(node, Node::Query(_));
        Ok(())
    });
    has_column && !has_subquery
}

/// Regroups the tables of one FROM.
pub(super) fn group(from: &mut Vec<TableWithJoins>) {
    for mut item in std::mem::take(from) {
        let has_array = reads_columns(&item.relation)
            || item.joins.iter().any(|join| reads_columns(&join.relation));
        if has_array && item.joins.iter().all(can_follow_comma) {
            // The array may be in any table before the comma.
            if let Some(before) = std::mem::take(from)
                .into_iter()
                .reduce(|all, next| cross_joined(all, without_joins(as_table(next))))
            {
                item = cross_joined(before, item);
            }
        }
        from.push(in_brackets(item));
    }
}

/// Whether a join gives the same rows if the comma before its table becomes CROSS JOIN.
fn can_follow_comma(join: &Join) -> bool {
    use JoinOperator::{CrossApply, CrossJoin, Inner, Join, Left, LeftOuter, OuterApply};
    match &join.join_operator {
        CrossJoin(on) | Join(on) | Inner(on) | Left(on) | LeftOuter(on) => {
            matches!(on, JoinConstraint::On(_) | JoinConstraint::None)
        }
        other => matches!(other, CrossApply | OuterApply),
    }
}

/// Returns `before CROSS JOIN item`.
pub(in crate::session) fn cross_joined(
    mut before: TableWithJoins,
    item: TableWithJoins,
) -> TableWithJoins {
    before.joins.push(Join {
        relation: item.relation,
        global: false,
        join_operator: JoinOperator::CrossJoin(JoinConstraint::None),
    });
    before.joins.extend(item.joins);
    before
}

/// Returns an item of FROM as one table, in brackets if it has joins.
pub(in crate::session) fn as_table(item: TableWithJoins) -> TableFactor {
    if item.joins.is_empty() {
        return item.relation;
    }
    TableFactor::NestedJoin {
        table_with_joins: Box::new(item),
        alias: None,
    }
}

/// Closes a bracket after each join to an array.
fn in_brackets(item: TableWithJoins) -> TableWithJoins {
    let mut grouped = without_joins(item.relation);
    for join in item.joins {
        let is_array = reads_columns(&join.relation);
        grouped.joins.push(join);
        if is_array {
            grouped = without_joins(as_table(grouped));
        }
    }
    grouped
}
