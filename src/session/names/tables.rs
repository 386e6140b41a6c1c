//! Finds the tables and columns of a FROM.

use std::sync::Arc;

use datafusion::common::TableReference;
use datafusion::error::Result;
use datafusion::logical_expr::{EmptyRelation, LogicalPlan};
use datafusion::sql::planner::object_name_to_table_reference;
use datafusion::sql::sqlparser::ast::{TableFactor, TableWithJoins};

use super::paths::Clause;
use super::resolver::{Resolver, full_name};
use super::scope::Scope;
use super::using::has_using;
use crate::json::fresh_name;
use crate::lock::lock;
use crate::session::rewrite::tree::{
    alias, derived, qualifier, query, quoted, wildcard, without_joins,
};
use crate::session::rewrite::unnest_joins::{as_table, cross_joined, reads_columns};

impl Resolver<'_> {
    /// Resolves the names within a FROM, and returns its tables.
    pub(super) fn tables(&mut self, from: &mut [TableWithJoins]) -> Result<Scope> {
        if from.iter().any(has_using) {
            for item in from.iter_mut() {
                self.name_subqueries(item);
            }
        }
        let mut scope = Scope::default();
        for item in from {
            let tables = self.joined_tables(item, &scope)?;
            scope.0.extend(tables.0);
        }
        Ok(scope)
    }

    /// Gives a name to each subquery that has none, so that ON can tell its key from the other's.
    #[recursive::recursive]
    fn name_subqueries(&mut self, item: &mut TableWithJoins) {
        let joined = item.joins.iter_mut().map(|join| &mut join.relation);
        for table in std::iter::once(&mut item.relation).chain(joined) {
            match table {
                TableFactor::NestedJoin {
                    table_with_joins, ..
                } => self.name_subqueries(table_with_joins),
                TableFactor::Derived {
                    alias: none @ None, ..
                } => {
                    self.named_subqueries += 1;
                    let name = fresh_name(format_args!("subquery {}", self.named_subqueries));
                    *none = Some(alias(quoted(name), Vec::new()));
                }
                _ => {}
            }
        }
    }

    /// `before` has the earlier tables of the FROM, which a lateral one can read.
    fn joined_tables(&mut self, item: &mut TableWithJoins, before: &Scope) -> Result<Scope> {
        let mut left = self.table(&mut item.relation, before)?;
        for join in &mut item.joins {
            let right = self.table(&mut join.relation, &before.followed_by(&left))?;
            self.within(&left.followed_by(&right), |this| {
                this.expressions(&mut join.join_operator, Clause::Other)
            })?;
            left = self.join(left, right, &mut join.join_operator)?;
        }
        Ok(left)
    }

    /// Resolves the names within one table of a FROM, and returns its columns.
    #[recursive::recursive]
    pub(super) fn table(&mut self, table: &mut TableFactor, before: &Scope) -> Result<Scope> {
        match table {
            TableFactor::NestedJoin {
                table_with_joins: joined,
                alias,
            } => {
                let scope = self.joined_tables(joined, before)?;
                if alias.is_none() {
                    return Ok(scope);
                }
                // An alias would show both sides of a key.
                if scope.has_keys() {
                    let mut items = vec![wildcard()];
                    self.within(&scope, |this| this.select_list(&mut items, &scope))?;
                    let rows = query(items, vec![TableWithJoins::clone(joined)], None)?;
                    *table = derived(rows, alias.take());
                }
            }
            TableFactor::Derived {
                lateral: false,
                subquery,
                ..
            } => self.query(subquery, false)?,
            TableFactor::Table {
                name,
                alias,
                args: None,
                ..
            } => {
                let name = object_name_to_table_reference(name.clone(), self.names.normalizes)?;
                let is_cte = matches!(&name, TableReference::Bare { table }
                    if lock(&self.planned.ctes).contains_key(table.as_ref()));
                if let Some(scan) = self.scans.get(&name).filter(|_| !is_cte) {
                    *table = self.planned.placeholder(scan.clone(), alias.take());
                }
            }
            // A table function is called only once.
            TableFactor::Table { alias, .. } => {
                let alias = alias.take();
                self.expressions(table, Clause::Other)?;
                *table = (self.planned).placeholder(self.plan_table(table.clone())?, alias);
            }
            TableFactor::TableFunction { .. } => {}
            _ => return self.lateral_table(table, before),
        }
        // Only a table of a catalog can be named with its schema.
        let has_schema = qualifier(table).is_none();
        Ok(self.scope_of(&self.plan_table(table.clone())?, has_schema))
    }

    /// Like [`Self::table`], for one that can read the tables before it.
    fn lateral_table(&mut self, table: &mut TableFactor, before: &Scope) -> Result<Scope> {
        self.within(before, |this| this.expressions(table, Clause::Other))?;
        let (plan, skipped) = if reads_columns(table) {
            let rows = LogicalPlan::EmptyRelation(EmptyRelation {
                produce_one_row: false,
                schema: Arc::new(before.schema()?),
            });
            let skipped = rows.schema().fields().len();
            let rows = without_joins(self.planned.placeholder(rows, None));
            let joined = as_table(cross_joined(rows, without_joins(table.clone())));
            (self.plan_table(joined)?, skipped)
        } else {
            (
                self.within(before, |this| this.plan_table(table.clone()))?,
                0,
            )
        };
        let mut scope = Scope::of(plan.schema().iter().skip(skipped), Clone::clone);
        for items in &mut scope.0 {
            items.is_unnest = matches!(table, TableFactor::UNNEST { .. });
        }
        Ok(scope)
    }

    pub(super) fn scope_of(&self, plan: &LogicalPlan, has_schema: bool) -> Scope {
        Scope::of(plan.schema().iter(), |name| {
            if has_schema {
                full_name(name, self.state)
            } else {
                name.clone()
            }
        })
    }
}
