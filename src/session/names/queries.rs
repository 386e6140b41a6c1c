//! Walks a statement's queries, and gives each clause the tables that it can read.

use std::mem::{replace, take};

use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{
    self, Cte, FromTable, OrderBy, PipeOperator, Query, Select, SetExpr, SetOperator,
    UpdateTableFromKind, With,
};

use super::paths::Clause;
use super::resolver::Resolver;
use super::scope::Scope;
use super::using::is_outer_with_keys;
use crate::error::invalid;
use crate::lock::lock;
use crate::session::rewrite::tree::{Tree, all_of, as_query, derived, table_named, without_joins};

impl Resolver<'_> {
    pub(super) fn statement(&mut self, statement: &mut Statement) -> Result<()> {
        match statement {
            Statement::Explain(explain) => self.statement(&mut explain.statement),
            Statement::Statement(sql) => self.standard_statement(sql),
            other => self.expressions(&mut Tree(other), Clause::Other),
        }
    }

    /// An UPDATE, a DELETE or a MERGE comes here only if DataFusion is left to plan it.
    fn standard_statement(&mut self, sql: &mut ast::Statement) -> Result<()> {
        let (mut from, others) = match sql {
            ast::Statement::Prepare {
                data_types,
                statement,
                ..
            } => {
                self.parameter_types.clone_from(data_types);
                return self.standard_statement(statement);
            }
            ast::Statement::Update(update) => {
                let others = (update.from.as_ref()).map(|from| match from {
                    UpdateTableFromKind::BeforeSet(from) | UpdateTableFromKind::AfterSet(from) => {
                        from.clone()
                    }
                });
                (vec![update.table.clone()], others)
            }
            ast::Statement::Delete(delete) => {
                let (FromTable::WithFromKeyword(from) | FromTable::WithoutKeyword(from)) =
                    &delete.from;
                (from.clone(), delete.using.clone())
            }
            ast::Statement::Merge(merge) => (
                vec![without_joins(merge.table.clone())],
                Some(vec![without_joins(merge.source.clone())]),
            ),
            other => return self.expressions(other, Clause::Other),
        };
        // These are copies, since DataFusion needs the name of the target.
        from.extend(others.into_iter().flatten());
        let scope = self.tables(&mut from)?;
        self.within(&scope, |this| this.expressions(sql, Clause::Other))
    }

    /// `is_result` says whether its rows are those of the statement.
    #[recursive::recursive]
    pub(super) fn query(&mut self, query: &mut Query, is_result: bool) -> Result<()> {
        let mut ctes = Vec::new();
        if let Some(with) = &mut query.with {
            let mut all = take(&mut with.cte_tables);
            for cte in &mut all {
                let plan = self.cte(cte, with)?;
                let name = self.names.read(&cte.alias.name);
                ctes.push((name.clone(), lock(&self.planned.ctes).insert(name, plan)));
            }
            with.cte_tables = all;
        }
        if let SetExpr::Select(select) = query.body.as_mut() {
            self.select(select, &mut query.order_by)?;
        } else {
            let is_result = is_result && query.pipe_operators.is_empty();
            self.set_expression(&mut query.body, is_result)?;
            // This ORDER BY reads the result, and no outer query.
            let outer = replace(&mut self.scopes, vec![Scope::default()]);
            self.expressions(&mut query.order_by, Clause::Other)?;
            self.scopes = outer;
        }
        self.expressions(&mut query.limit_clause, Clause::Other)?;
        self.pipe_operators(query)?;
        let mut in_scope = lock(&self.planned.ctes);
        for (name, outer) in ctes.into_iter().rev() {
            match outer {
                Some(plan) => in_scope.insert(name, plan),
                None => in_scope.remove(&name),
            };
        }
        Ok(())
    }

    /// Returns the plan of a WITH query. `with` is its clause, without any query.
    fn cte(&mut self, cte: &mut Cte, with: &With) -> Result<LogicalPlan> {
        let alias = Some(cte.alias.clone());
        let (left, right) = match cte.query.body.as_mut() {
            SetExpr::SetOperation {
                op: SetOperator::Union,
                left,
                right,
                ..
            } if with.recursive => (left, right),
            _ => {
                self.query(&mut cte.query, false)?;
                return self.plan_table(derived(cte.query.clone(), alias));
            }
        };
        // The second branch reads the query itself, with the columns of the first.
        self.set_expression(left, false)?;
        let first = self.plan_table(derived(as_query(SetExpr::clone(left))?, alias.clone()))?;
        let name = self.names.read(&cte.alias.name);
        lock(&self.planned.ctes).insert(name.clone(), first);
        self.set_expression(right, false)?;
        lock(&self.planned.ctes).remove(&name);
        let mut whole = all_of(table_named(cte.alias.name.clone()))?;
        whole.with = Some(With {
            cte_tables: vec![cte.clone()],
            ..with.clone()
        });
        self.plan_table(derived(whole, alias))
    }

    pub(super) fn select(
        &mut self,
        select: &mut Select,
        order_by: &mut Option<OrderBy>,
    ) -> Result<()> {
        let scope = self.tables(&mut select.from)?;
        self.within(&scope, |this| {
            let outputs = this.select_list(&mut select.projection, &scope)?;
            this.expressions(&mut select.selection, Clause::Other)?;
            this.expressions(&mut select.named_window, Clause::Other)?;
            this.expressions(&mut select.group_by, Clause::Grouping(&outputs))?;
            this.expressions(&mut select.having, Clause::Grouping(&outputs))?;
            this.expressions(&mut select.qualify, Clause::Grouping(&outputs))?;
            this.expressions(&mut select.distinct, Clause::Order(&outputs))?;
            this.expressions(order_by, Clause::Order(&outputs))
        })
    }

    /// Resolves each pipe operator over the columns that those before it give.
    fn pipe_operators(&mut self, query: &mut Query) -> Result<()> {
        let mut operators = take(&mut query.pipe_operators);
        if operators.is_empty() {
            return Ok(());
        }
        let mut rows = Box::new(Query {
            with: None,
            ..query.clone()
        });
        for operator in &mut operators {
            let plan = self.plan_table(derived(rows, None))?;
            let scope = self.scope_of(&plan, true);
            match &mut *operator {
                PipeOperator::Join(join) if is_outer_with_keys(&join.join_operator) => {
                    return Err(invalid!("an outer join after |> takes ON, and not USING").into());
                }
                PipeOperator::Join(join) => {
                    let right = self.table(&mut join.relation, &scope)?;
                    self.within(&scope.followed_by(&right), |this| {
                        this.expressions(&mut join.join_operator, Clause::Other)
                    })?;
                }
                PipeOperator::Select { exprs } | PipeOperator::Extend { exprs } => {
                    self.within(&scope, |this| this.select_list(exprs, &scope))?;
                }
                other => self.within(&scope, |this| this.expressions(other, Clause::Other))?,
            }
            rows = all_of(self.planned.placeholder(plan, None))?;
            rows.pipe_operators.push(operator.clone());
        }
        query.pipe_operators = operators;
        Ok(())
    }
}
