//! The state in which the names of one statement are resolved.

use std::collections::HashMap;

use datafusion::common::{DFSchema, TableReference, internal_err};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{
    self, CastKind, DataType, ExprWithAlias, SelectItem, TableFactor, Value,
};

use super::planned_tables::PlannedTables;
use super::scope::Scope;
use crate::files::kind::{FileKind, extension};
use crate::session::dml::pending_write::PendingWrite;
use crate::session::dml::wildcards::WildcardMarker;
use crate::session::rewrite::tree::{Names, number, query, take, walk_exprs, without_joins};

/// Resolves the names of one statement. The files for the parts of a query add its other methods.
pub(super) struct Resolver<'a> {
    pub(super) state: &'a SessionState,
    pub(super) names: Names,
    pub(super) planned: &'a PlannedTables,
    /// The scan of each table of a catalog, by the name that the statement has for it.
    pub(super) scans: HashMap<TableReference, LogicalPlan>,
    pub(super) destination: Destination,
    /// The tables of the queries around the current name, the innermost last.
    pub(super) scopes: Vec<Scope>,
    /// The types that PREPARE gives to `$1` and so on.
    pub(super) parameter_types: Vec<DataType>,
    /// The number of subqueries that have been given a name.
    pub(super) named_subqueries: usize,
    pub(super) has_warned: bool,
}

/// Where the rows of a statement go.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Destination {
    /// To the caller.
    Result,
    /// To a write that takes whole documents, if the query has any.
    Documents,
    /// To any other write.
    Columns,
}

impl Destination {
    pub(super) fn of(statement: &Statement, write: Option<&PendingWrite>) -> Self {
        use ast::Statement::{CreateTable, Delete, Insert, Merge, Prepare, Update};
        let is_write = |sql: &ast::Statement| {
            matches!(
                sql,
                CreateTable(_) | Insert(_) | Update(_) | Delete(_) | Merge(_)
            )
        };
        match (statement, write) {
            (_, Some(write)) if write.takes_documents() => Self::Documents,
            (_, Some(_)) => Self::Columns,
            (Statement::Explain(explain), _) => Self::of(&explain.statement, None),
            (Statement::CopyTo(copy), _) => {
                let format = (copy.stored_as.as_deref()).unwrap_or(extension(&copy.target).0);
                match FileKind::named(format) {
                    Some(FileKind::Json) => Self::Documents,
                    None if format.eq_ignore_ascii_case("cosmos") => Self::Documents,
                    _ => Self::Columns,
                }
            }
            (Statement::Statement(sql), _) => match sql.as_ref() {
                Prepare { statement, .. } if is_write(statement) => Self::Columns,
                sql if is_write(sql) => Self::Columns,
                _ => Self::Result,
            },
            _ => Self::Result,
        }
    }
}

/// Returns a table's name with its catalog and schema.
pub(super) fn full_name(name: &TableReference, state: &SessionState) -> TableReference {
    let defaults = &state.config_options().catalog;
    (name.clone())
        .resolve(&defaults.default_catalog, &defaults.default_schema)
        .into()
}

impl<'a> Resolver<'a> {
    pub(super) fn new(
        state: &'a SessionState,
        planned: &'a PlannedTables,
        scans: HashMap<TableReference, LogicalPlan>,
        destination: Destination,
    ) -> Self {
        Self {
            state,
            names: Names::of(state),
            planned,
            scans,
            destination,
            scopes: Vec::new(),
            parameter_types: Vec::new(),
            named_subqueries: 0,
            has_warned: false,
        }
    }

    /// Runs `work` with these tables as the innermost ones.
    pub(super) fn within<T>(&mut self, scope: &Scope, work: impl FnOnce(&mut Self) -> T) -> T {
        self.scopes.push(scope.clone());
        let result = work(self);
        self.scopes.pop();
        result
    }

    /// Plans one table of a FROM, whose own names are resolved, to learn its columns. The plan has
    /// the marks of its wildcards.
    pub(super) fn plan_table(&self, mut table: TableFactor) -> Result<LogicalPlan> {
        walk_exprs(&mut table, |expr| {
            self.give_parameter_its_type(expr);
            Ok(())
        })?;
        let mut marker = WildcardMarker::new();
        marker.number_selects(&mut table);
        let mut outer = DFSchema::empty();
        if !matches!(table, TableFactor::TableFunction { .. }) {
            for scope in self.scopes.iter().rev() {
                outer.merge(&scope.schema()?);
            }
        }
        // Only as a subquery can the table read the columns of the queries around it.
        let items = vec![SelectItem::UnnamedExpr(number(1))];
        let expr = ast::Expr::Exists {
            subquery: query(items, vec![without_joins(table)], None)?,
            negated: false,
        };
        let exists = ExprWithAlias { expr, alias: None };
        match self
            .state
            .create_logical_expr_from_sql_expr(exists, &outer)?
        {
            Expr::Exists(ref exists) if let [table] = exists.subquery.subquery.inputs()[..] => {
                marker.mark(table.clone())
            }
            other => internal_err!("EXISTS was planned as {other}"),
        }
    }

    /// Casts a parameter to its declared type, which a part of the statement would not know.
    fn give_parameter_its_type(&self, expr: &mut ast::Expr) {
        if let ast::Expr::Value(value) = expr
            && let Value::Placeholder(name) = &value.value
            && let Ok(position) = name.trim_start_matches('$').parse::<usize>()
            && let Some(data_type) = self.parameter_types.get(position.wrapping_sub(1))
        {
            *expr = ast::Expr::Cast {
                kind: CastKind::Cast,
                expr: Box::new(take(expr)),
                data_type: data_type.clone(),
                array: false,
                format: None,
            };
        }
    }
}
