//! Takes the tables that never have rows out of a query.
//!
//! Clients ask about indexes, keys, defaults and policies with SQL that DataFusion cannot plan. None
//! of it matters: a join to such a table is empty, and an outer join to it gives NULLs.

use std::collections::HashSet;
use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    Expr, FunctionArguments, GroupByExpr, Ident, JoinOperator, OrderByKind, Query, Select,
    SelectItem, SelectItemQualifiedWildcardKind, SetExpr, SetOperator, TableFactor, TableWithJoins,
    VisitMut, VisitorMut, With,
};

use super::expressions::{has_aggregate, is_aggregate, is_null};
use super::syntax::{
    array, boolean, change_exprs, column_name, folded, last_part, null, number, take,
};
use super::tables;

pub(super) fn remove_empty_tables(query: &mut Query) {
    let _ = query.visit(&mut Remover::default());
}

#[derive(Default)]
struct Remover {
    empty_ctes: HashSet<String>,
    /// For each open query, its WITH, which has been visited.
    withs: Vec<Option<With>>,
}

impl VisitorMut for Remover {
    type Break = ();

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<()> {
        let mut with = query.with.take();
        for cte in with.iter_mut().flat_map(|it| &mut it.cte_tables) {
            cte.query.visit(self)?;
            self.empty_ctes
                .extend(is_empty(&cte.query.body).then(|| folded(&cte.alias.name)));
        }
        self.withs.push(with);
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, query: &mut Query) -> ControlFlow<()> {
        let dropped = self.simplify(&mut query.body);
        dropped.nullify(&mut query.order_by);
        if let Some(OrderByKind::Expressions(keys)) = query.order_by.as_mut().map(|it| &mut it.kind)
        {
            keys.retain(|key| !is_null(&key.expr));
        }
        let has_one_row = matches!(&*query.body, SetExpr::Select(select) if select.from.is_empty());
        query.order_by.take_if(|it| {
            has_one_row || is_empty(&query.body) || it.kind == OrderByKind::Expressions(Vec::new())
        });
        query.with = self.withs.pop().flatten();
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        *expr = match expr {
            Expr::Subquery(query) if is_empty(&query.body) => null(),
            Expr::Subquery(query) if let Some(value) = only_value(query) => value,
            Expr::Exists { subquery, negated }
            | Expr::InSubquery {
                subquery, negated, ..
            } if is_empty(&subquery.body) => boolean(*negated),
            Expr::Function(call) if matches!(&call.args, FunctionArguments::Subquery(query) if is_empty(&query.body)) => {
                array([])
            }
            Expr::Case {
                conditions,
                else_result,
                ..
            } if conditions.iter().all(|it| is_null(&it.result))
                && else_result.as_deref().is_none_or(is_null) =>
            {
                null()
            }
            _ => return ControlFlow::Continue(()),
        };
        ControlFlow::Continue(())
    }
}

impl Remover {
    /// Returns the tables that a SELECT has lost.
    fn simplify(&self, body: &mut SetExpr) -> Dropped {
        let mut dropped = Dropped::default();
        match body {
            SetExpr::Select(select) => {
                if select
                    .from
                    .iter_mut()
                    .any(|it| self.has_no_rows(it, &mut dropped))
                {
                    make_empty(select);
                } else if !dropped.aliases.is_empty() {
                    select.projection.retain(|item| {
                        !matches!(item, SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::ObjectName(table), _) if dropped.aliases.contains(&last_part(table)))
                    });
                    for item in &mut select.projection {
                        if matches!(item, SelectItem::UnnamedExpr(expr) if dropped.has_column(expr))
                        {
                            set_value(item, |_| null());
                        }
                    }
                    dropped.nullify(select);
                }
            }
            SetExpr::SetOperation { left, right, .. } => {
                self.simplify(left);
                self.simplify(right);
            }
            _ => {}
        }
        dropped
    }

    /// Drops the outer joins to empty tables, and returns whether the rest is empty.
    fn has_no_rows(&self, tables: &mut TableWithJoins, dropped: &mut Dropped) -> bool {
        let mut has_no_rows = self.is_empty_table(&mut tables.relation, dropped);
        tables.joins.retain_mut(|join| {
            let is_empty = self.is_empty_table(&mut join.relation, dropped);
            match join.join_operator {
                JoinOperator::Left(_) | JoinOperator::LeftOuter(_) if is_empty => {
                    dropped.add(&join.relation);
                    return false;
                }
                JoinOperator::Right(_) | JoinOperator::RightOuter(_) => has_no_rows = is_empty,
                JoinOperator::FullOuter(_) => has_no_rows &= is_empty,
                _ => has_no_rows |= is_empty,
            }
            true
        });
        has_no_rows
    }

    fn is_empty_table(&self, table: &mut TableFactor, dropped: &mut Dropped) -> bool {
        match table {
            // psql lists a table's storage options like this.
            TableFactor::Table { args: Some(_), .. } | TableFactor::UNNEST { .. } => {
                table.to_string().contains(".reloptions)")
            }
            TableFactor::Table { name, .. } => {
                tables::is_empty(&last_part(name)) || self.empty_ctes.contains(&last_part(name))
            }
            TableFactor::Derived { subquery, .. } => is_empty(&subquery.body),
            TableFactor::NestedJoin {
                table_with_joins, ..
            } => self.has_no_rows(table_with_joins, dropped),
            _ => false,
        }
    }
}

fn is_empty(body: &SetExpr) -> bool {
    match body {
        SetExpr::Select(select) => {
            select.from.is_empty() && select.selection == Some(boolean(false))
        }
        SetExpr::Query(query) => is_empty(&query.body),
        SetExpr::SetOperation {
            left, op, right, ..
        } => is_empty(left) && (*op != SetOperator::Union || is_empty(right)),
        _ => false,
    }
}

/// Returns the value of a subquery that has no table.
fn only_value(query: &Query) -> Option<Expr> {
    match &*query.body {
        SetExpr::Select(select)
            if select.from.is_empty()
                && select.selection.is_none()
                && query.limit_clause.is_none() =>
        {
            match &select.projection[..] {
                [SelectItem::ExprWithAlias { expr, .. }] => {
                    Some(expr.clone()).filter(|it| !has_aggregate(it))
                }
                _ => None,
            }
        }
        _ => None,
    }
}

/// Leaves only the names of a SELECT's columns, or the values of its aggregates over no rows.
fn make_empty(select: &mut Select) {
    let no_keys = GroupByExpr::Expressions(Vec::new(), Vec::new());
    let (is_grouped, mut has_row) = (
        std::mem::replace(&mut select.group_by, no_keys.clone()) != no_keys,
        false,
    );
    for item in &mut select.projection {
        set_value(item, |mut expr| {
            if is_grouped || !has_aggregate(&expr) {
                return if matches!(expr, Expr::Value(_)) {
                    expr
                } else {
                    null()
                };
            }
            has_row = true;
            change_exprs(&mut expr, |part| match part {
                Expr::Function(call) if call.over.is_none() && last_part(&call.name) == "count" => {
                    *part = number(0)
                }
                _ if is_aggregate(part) => *part = null(),
                _ => {}
            });
            expr
        });
    }
    let mut names = HashSet::new();
    select.projection.retain(|item| !matches!(item, SelectItem::ExprWithAlias { alias, .. } if !names.insert(folded(alias))));
    let condition = select.having.take().filter(|_| has_row);
    (select.from, select.distinct, select.selection) = (
        Vec::new(),
        None,
        (!has_row || condition.is_some()).then(|| boolean(false)),
    );
}

/// Changes the value of a column, and keeps its name. A wildcard becomes one column.
fn set_value(item: &mut SelectItem, change: impl FnOnce(Expr) -> Expr) {
    let (name, expr) = match item {
        SelectItem::ExprWithAlias { expr, alias } => (folded(alias), take(expr)),
        SelectItem::UnnamedExpr(expr) => (column_name(expr).unwrap_or_default(), take(expr)),
        _ => ("oid".to_owned(), null()),
    };
    *item = SelectItem::ExprWithAlias {
        expr: change(expr),
        alias: Ident::with_quote('"', name),
    };
}

/// The tables whose outer joins have been taken out of a SELECT.
#[derive(Default)]
struct Dropped {
    aliases: Vec<String>,
    /// How the names of their columns begin.
    prefixes: Vec<&'static str>,
}

impl Dropped {
    fn add(&mut self, table: &TableFactor) {
        if let TableFactor::Table { name, .. } = table {
            self.prefixes
                .extend(tables::column_prefix(&last_part(name)));
        }
        match table {
            TableFactor::Table {
                alias: None, name, ..
            } => self.aliases.push(last_part(name)),
            TableFactor::Table { alias, .. } | TableFactor::Derived { alias, .. } => {
                self.aliases.extend(alias.iter().map(|it| folded(&it.name)))
            }
            TableFactor::NestedJoin {
                table_with_joins: tables,
                ..
            } => {
                for table in tables
                    .joins
                    .iter()
                    .map(|it| &it.relation)
                    .chain([&tables.relation])
                {
                    self.add(table);
                }
            }
            _ => {}
        }
    }

    fn has_column(&self, expr: &Expr) -> bool {
        match expr {
            Expr::CompoundIdentifier(parts) => parts
                .first()
                .is_some_and(|it| self.aliases.contains(&folded(it))),
            Expr::Identifier(name) => self.prefixes.iter().any(|it| folded(name).starts_with(it)),
            _ => false,
        }
    }

    fn nullify(&self, tree: &mut impl VisitMut) {
        change_exprs(tree, |expr| {
            if self.has_column(expr) {
                *expr = null();
            }
        });
    }
}
