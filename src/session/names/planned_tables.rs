//! Hands DataFusion the tables that are planned already, so that none is opened twice.

use std::collections::HashMap;
use std::sync::Mutex;

use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::sql::sqlparser::ast::{Expr, TableAlias, TableFactor};

use crate::json::fresh_name;
use crate::lock::lock;
use crate::session::rewrite::tree::{only_part, quoted};

/// The plans of one statement's tables.
#[derive(Debug, Default)]
pub(super) struct PlannedTables {
    /// By the name of the placeholder that stands for each.
    placeholders: Mutex<HashMap<String, LogicalPlan>>,
    /// The WITH queries in scope, for a part of the statement that is planned without its WITH.
    pub(super) ctes: Mutex<HashMap<String, LogicalPlan>>,
}

impl PlannedTables {
    /// Returns a table of FROM that DataFusion will plan as `plan`.
    pub(super) fn placeholder(&self, plan: LogicalPlan, alias: Option<TableAlias>) -> TableFactor {
        let mut plans = lock(&self.placeholders);
        let name = fresh_name(format_args!("table {}", plans.len()));
        plans.insert(name.clone(), plan);
        TableFactor::TableFunction {
            expr: Expr::Identifier(quoted(name)),
            alias,
        }
    }
}

impl RelationPlanner for PlannedTables {
    fn plan_relation(
        &self,
        relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let (plan, alias) = match &relation {
            TableFactor::TableFunction {
                expr: Expr::Identifier(name),
                alias,
            } => (lock(&self.placeholders).get(&name.value).cloned(), alias),
            TableFactor::Table {
                name,
                alias,
                args: None,
                ..
            } if let Some(name) = only_part(name) => {
                let name = context.normalize_ident(name.clone());
                (lock(&self.ctes).get(&name).cloned(), alias)
            }
            _ => (None, &None),
        };
        Ok(match plan {
            Some(plan) => {
                RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, alias.clone())))
            }
            None => RelationPlanning::Original(Box::new(relation)),
        })
    }
}
