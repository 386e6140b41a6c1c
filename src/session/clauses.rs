//! Handles the clauses of UPDATE and DELETE that DataFusion refuses or silently drops.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, not_impl_err};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{
    self, AssignmentTarget, FromTable, ObjectName, TableFactor, Update,
};

use crate::error::invalid;
use crate::table::CosmosTable;

/// What the SQL of an UPDATE or a DELETE says and its logical plan would not show.
#[derive(Default)]
pub(super) struct DmlClauses {
    /// Why the statement must not run on a container.
    problem: Option<String>,
    /// The LIMIT of an UPDATE, which DataFusion cannot plan.
    update_limit: Option<ast::Expr>,
    is_update: bool,
}

impl DmlClauses {
    /// Inspects a statement before it is planned, and removes the LIMIT of an UPDATE from it.
    pub(super) fn take(statement: &mut Statement) -> Self {
        match statement {
            Statement::Explain(explain) => Self::take(&mut explain.statement),
            Statement::Statement(statement) => match statement.as_mut() {
                ast::Statement::Update(update) => Self {
                    problem: table_clause_problem(&update.table.relation)
                        .or_else(|| nested_target_problem(update)),
                    update_limit: update.limit.take(),
                    is_update: true,
                },
                ast::Statement::Delete(delete) => {
                    let (FromTable::WithFromKeyword(tables) | FromTable::WithoutKeyword(tables)) =
                        &delete.from;
                    let problem = tables
                        .iter()
                        .find_map(|table| table_clause_problem(&table.relation));
                    Self {
                        problem,
                        ..Self::default()
                    }
                }
                _ => Self::default(),
            },
            _ => Self::default(),
        }
    }

    /// Applies the clauses to the statement's plan. If the target is a container, it fails for a
    /// problem that was found, marks the assignments as checked, and puts the LIMIT back.
    pub(super) fn apply(self, plan: LogicalPlan, state: &SessionState) -> Result<LogicalPlan> {
        if self.problem.is_none() && !self.is_update {
            return Ok(plan);
        }
        plan.transform_down(|node| {
            let LogicalPlan::Dml(mut statement) = node else {
                return Ok(Transformed::no(node));
            };
            let provider = source_as_provider(&statement.target).ok();
            let table = provider
                .as_ref()
                .and_then(|table| table.downcast_ref::<CosmosTable>());
            let is_container = table.is_some();
            if let Some(table) = table {
                statement.target = provider_as_source(Arc::new(table.with_checked_assignments()));
            }
            if let Some(problem) = self.problem.as_ref().filter(|_| is_container) {
                return Err(invalid!("{problem}").into());
            }
            match (&self.update_limit, statement.input.as_ref()) {
                (None, _) => {}
                (Some(limit), LogicalPlan::Projection(row)) if is_container => {
                    let limit =
                        state.create_logical_expr(&limit.to_string(), &DFSchema::empty())?;
                    let rows = LogicalPlanBuilder::from(Arc::clone(&row.input))
                        .limit_by_expr(None, Some(limit))?;
                    statement.input = Arc::new(rows.project(row.expr.clone())?.build()?);
                }
                _ => return not_impl_err!("UPDATE with LIMIT on a table that is not a container"),
            }
            Ok(Transformed::yes(LogicalPlan::Dml(statement)))
        })
        .data()
    }
}

/// Returns an error message if the table has a clause that selects only some of its rows, such as
/// TABLESAMPLE. DataFusion would ignore it.
fn table_clause_problem(table: &TableFactor) -> Option<String> {
    let TableFactor::Table {
        partitions,
        sample,
        version,
        args,
        ..
    } = table
    else {
        return None;
    };
    (!partitions.is_empty() || sample.is_some() || version.is_some() || args.is_some())
        .then(|| format!("UPDATE and DELETE cannot be narrowed as in {table}: use WHERE"))
}

/// Returns an error message if an UPDATE assigns a nested field. DataFusion keeps only the last
/// part of a name, so `address.city` would assign `city`.
fn nested_target_problem(update: &Update) -> Option<String> {
    let TableFactor::Table { name, alias, .. } = &update.table.relation else {
        return None;
    };
    let words = |name: &ObjectName| -> Vec<String> {
        name.0
            .iter()
            .filter_map(|part| Some(part.as_ident()?.value.to_lowercase()))
            .collect()
    };
    let table = alias.as_ref().map_or_else(
        || words(name),
        |alias| vec![alias.name.value.to_lowercase()],
    );
    update.assignments.iter().find_map(|assignment| {
        let AssignmentTarget::ColumnName(target) = &assignment.target else {
            return None;
        };
        let parts = words(target);
        (!table.ends_with(parts.split_last()?.1)).then(|| {
            format!(
                "UPDATE assigns whole columns, not {target}. To change one nested property, \
                 INSERT with write.strategy ItemPatch and a path in write.patch.columnConfigs"
            )
        })
    })
}
