//! Lets a statement read tables that are in no catalog, such as the result of `cosmos_query`.
//!
//! DataFusion's planner cannot await, so such a table is opened first. A numbered placeholder takes
//! its place in the statement.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::TableReference;
use datafusion::datasource::provider_as_source;
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlanBuilder;
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::sql::sqlparser::ast::{Expr, TableAlias, TableFactor};

use super::tree::quoted;

/// The name of a placeholder, before its number.
const PLACEHOLDER: &str = "__cosmos_table_";

/// The tables that one statement's placeholders stand for, each with the name of its scan.
#[derive(Debug, Clone, Default)]
pub(in crate::session) struct OpenedTables(Vec<(TableReference, Arc<dyn TableProvider>)>);

impl OpenedTables {
    /// Adds a table, and returns its number.
    pub(in crate::session) fn add(
        &mut self,
        name: TableReference,
        table: Arc<dyn TableProvider>,
    ) -> usize {
        self.0.push((name, table));
        self.0.len() - 1
    }

    /// Returns the table that the expression of a placeholder stands for, with its name.
    pub(super) fn get(
        &self,
        placeholder: &Expr,
    ) -> Option<&(TableReference, Arc<dyn TableProvider>)> {
        let Expr::Identifier(name) = placeholder else {
            return None;
        };
        self.0.get(
            name.value
                .strip_prefix(PLACEHOLDER)?
                .parse::<usize>()
                .ok()?,
        )
    }

    /// Returns the name of each table's scan.
    pub(in crate::session) fn names_mut(&mut self) -> impl Iterator<Item = &mut TableReference> {
        self.0.iter_mut().map(|(name, _)| name)
    }
}

/// Returns the placeholder for the table with this number.
pub(in crate::session) fn placeholder(number: usize, alias: Option<TableAlias>) -> TableFactor {
    TableFactor::TableFunction {
        expr: Expr::Identifier(quoted(format!("{PLACEHOLDER}{number}"))),
        alias,
    }
}

impl RelationPlanner for OpenedTables {
    fn plan_relation(
        &self,
        relation: TableFactor,
        _: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        if let TableFactor::TableFunction { expr, alias } = &relation
            && let Some((name, table)) = self.get(expr)
        {
            let source = provider_as_source(Arc::clone(table));
            let scan = LogicalPlanBuilder::scan(name.clone(), source, None)?.build()?;
            let planned = PlannedRelation::new(scan, alias.clone());
            return Ok(RelationPlanning::Planned(Box::new(planned)));
        }
        Ok(RelationPlanning::Original(Box::new(relation)))
    }
}
