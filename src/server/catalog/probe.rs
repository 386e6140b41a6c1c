//! Makes the queries that find which tables' columns a catalog query can return.
//!
//! A probe is a SELECT of that query, without the conditions that depend on a column. It runs while
//! each table has one stand-in column.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, Ident, JoinConstraint, JoinOperator, Query, Select, SelectItem, SetExpr,
    TableFactor, TableWithJoins, Visit, Visitor,
};

use super::syntax::{
    any_part, boolean, column_name, is_subquery, last_part, parse_query, template,
};
use super::tables::{ATTRIBUTES, COLUMNS, definition};
use crate::server::error::{Result, sql_error};

const MAX_PROBES: usize = 16;

/// Returns a probe for each mention of a table of columns. Its one column has tables' oids as text,
/// or their names as `schema/table`.
pub(super) fn probes(query: &Query) -> Result<Vec<Query>> {
    let mut selects = Selects::default();
    let _ = query.visit(&mut selects);
    let mut probes = Vec::new();
    for mut select in selects.0 {
        let mut mentions = Vec::new();
        for tables in &mut select.from {
            loosen_joins(tables, &mut mentions);
        }
        select.selection.iter_mut().for_each(loosen);
        if probes.len() + mentions.len() > MAX_PROBES {
            return Err(sql_error!(
                PROGRAM_LIMIT_EXCEEDED,
                "a query may name the tables of columns {MAX_PROBES} times"
            ));
        }
        for (name, alias) in mentions {
            let column = |name| Expr::CompoundIdentifier(vec![alias.clone(), Ident::new(name)]);
            let key = match name.as_str() {
                ATTRIBUTES => template("CAST($1 AS TEXT)", &[column("attrelid")])?,
                _ => template(
                    "$1 || '/' || $2",
                    &[column("table_schema"), column("table_name")],
                )?,
            };
            let mut probe = parse_query("SELECT DISTINCT 1")?;
            if let SetExpr::Select(own) = &mut *probe.body {
                (own.projection, own.from, own.selection) = (
                    vec![SelectItem::UnnamedExpr(key)],
                    select.from.clone(),
                    select.selection.clone(),
                );
            }
            probe.with.clone_from(&query.with);
            probes.push(probe);
        }
    }
    Ok(probes)
}

#[derive(Default)]
struct Selects(Vec<Select>);

impl Visitor for Selects {
    type Break = ();

    fn pre_visit_select(&mut self, select: &Select) -> ControlFlow<()> {
        self.0.push(select.clone());
        ControlFlow::Continue(())
    }
}

/// Loosens each ON, and collects the names and aliases of the tables of columns.
fn loosen_joins(tables: &mut TableWithJoins, mentions: &mut Vec<(String, Ident)>) {
    for join in &mut tables.joins {
        use JoinOperator::{FullOuter, Inner, Join, Left, LeftOuter, Right, RightOuter};
        if let Join(on) | Inner(on) | Left(on) | LeftOuter(on) | Right(on) | RightOuter(on)
        | FullOuter(on) = &mut join.join_operator
            && let JoinConstraint::On(condition) = on
        {
            loosen(condition);
        }
    }
    for table in tables
        .joins
        .iter_mut()
        .map(|it| &mut it.relation)
        .chain([&mut tables.relation])
    {
        match table {
            TableFactor::NestedJoin {
                table_with_joins, ..
            } => loosen_joins(table_with_joins, mentions),
            TableFactor::Table {
                name,
                alias: Some(alias),
                ..
            } if [ATTRIBUTES, COLUMNS].contains(&&*last_part(name)) => {
                mentions.push((last_part(name), alias.name.clone()));
            }
            _ => {}
        }
    }
}

/// Replaces each part of a condition that depends on a column, or holds a subquery, with TRUE.
fn loosen(condition: &mut Expr) {
    match condition {
        Expr::Nested(inner) => loosen(inner),
        Expr::BinaryOp {
            left,
            op: BinaryOperator::And | BinaryOperator::Or,
            right,
        } => {
            loosen(left);
            loosen(right);
        }
        _ if any_part(condition, may_depend_on_column) => *condition = boolean(true),
        _ => {}
    }
}

fn may_depend_on_column(expr: &Expr) -> bool {
    column_name(expr).is_some_and(|it| is_about_column(&it)) || is_subquery(expr)
// It may ask for the tables that an outer join has found no column of.
|| matches!(expr, Expr::IsNull(_))
}

fn is_about_column(name: &str) -> bool {
    let is_defined = |table| {
        definition(table)
            .unwrap_or_default()
            .split([' ', ',', '\n'])
            .collect::<Vec<_>>()
            .windows(2)
            .any(|it| it == ["AS", name])
    };
    name != "attrelid"
        && !name.starts_with("table_")
        && (is_defined(ATTRIBUTES) || is_defined(COLUMNS))
}
