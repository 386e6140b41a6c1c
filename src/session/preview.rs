//! Plans `PREVIEW`, as a query on the table that runs its write without writing.

use std::sync::Arc;

use datafusion::datasource::provider_as_source;
use datafusion::error::Result;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder, Statement};
use datafusion::prelude::SessionContext;

use super::commands::CommandNode;
use super::planned_statement::effects_of;
use crate::table::preview::{PreviewTable, not_a_write_error};

/// Returns the plan of a statement's preview, given the statement's own.
pub(super) async fn plan(statement: LogicalPlan, ctx: &SessionContext) -> Result<LogicalPlan> {
    let write = match statement {
        // This only puts the parameters into the prepared plan.
        LogicalPlan::Statement(Statement::Execute(_)) => {
            Box::pin(ctx.execute_logical_plan(statement))
                .await?
                .into_unoptimized_plan()
        }
        statement => match CommandNode::of(&statement) {
            Some(node) if !node.command.effects().changes_definitions => {
                node.rows.clone().ok_or_else(not_a_write_error)?
            }
            _ => statement,
        },
    };
    if !matches!(write, LogicalPlan::Dml(_) | LogicalPlan::Copy(_))
        || !effects_of(&write, ctx.copied_config().options())?.writes_documents
    {
        return Err(not_a_write_error());
    }
    let table = provider_as_source(Arc::new(PreviewTable { write }));
    LogicalPlanBuilder::scan("preview", table, None)?.build()
}
