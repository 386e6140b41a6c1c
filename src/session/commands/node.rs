//! The logical plan node of a command.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::common::DFSchemaRef;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, UserDefinedLogicalNodeCore};
use datafusion::prelude::{DataFrame, SessionContext};

use super::command::{Command, RunContext};
use crate::session::catalogs::Catalogs;
use crate::write::confirmation::Confirmation;

/// A planned command. `CosmosSession::execute_logical_plan` runs it.
#[derive(Debug, Clone)]
pub(in crate::session) struct CommandNode {
    pub(in crate::session) command: Arc<dyn Command>,
    /// It is an input of the node because `SQLOptions` looks at inputs, and ignores an extension.
    equivalent: Option<LogicalPlan>,
    pub(in crate::session) rows: Option<LogicalPlan>,
    schema: DFSchemaRef,
}

impl CommandNode {
    /// Returns a command's plan.
    pub(in crate::session) async fn plan(
        command: Box<dyn Command>,
        state: &SessionState,
        catalogs: &Catalogs,
    ) -> Result<LogicalPlan> {
        let rows = command.plan_rows(state, catalogs).await?;
        let node = Arc::new(Self {
            equivalent: command.equivalent()?,
            rows,
            schema: Arc::new(command.schema().try_into()?),
            command: command.into(),
        });
        Ok(LogicalPlan::Extension(Extension { node }))
    }

    /// Returns the node, if it is the root of `plan`.
    pub(in crate::session) fn of(plan: &LogicalPlan) -> Option<&Self> {
        match plan {
            LogicalPlan::Extension(extension) => extension.node.as_any().downcast_ref(),
            _ => None,
        }
    }

    /// Runs the command, and returns its rows if it has any.
    pub(in crate::session) async fn run(
        &self,
        ctx: &SessionContext,
        catalogs: &Catalogs,
        confirmation: Option<Confirmation>,
    ) -> Result<DataFrame> {
        let context = RunContext {
            ctx,
            catalogs,
            schema: self.schema.inner(),
            rows: self.rows.as_ref(),
            confirmation,
        };
        self.command.run(context).await
    }

    /// What tells two nodes apart.
    fn key(&self) -> (String, Option<&LogicalPlan>) {
        (format!("{:?}", self.command), self.rows.as_ref())
    }
}

impl UserDefinedLogicalNodeCore for CommandNode {
    fn name(&self) -> &'static str {
        "CosmosDdl"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        self.equivalent.iter().chain(&self.rows).collect()
    }

    fn schema(&self) -> &DFSchemaRef {
        (self.rows.as_ref()).map_or(&self.schema, LogicalPlan::schema)
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "CosmosDdl: {}", self.command)
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, inputs: Vec<LogicalPlan>) -> Result<Self> {
        let mut inputs = inputs.into_iter();
        Ok(Self {
            equivalent: self.equivalent.as_ref().and_then(|_| inputs.next()),
            rows: inputs.next(),
            ..self.clone()
        })
    }
}

impl PartialEq for CommandNode {
    fn eq(&self, other: &Self) -> bool {
        self.key() == other.key()
    }
}

impl Eq for CommandNode {}

impl PartialOrd for CommandNode {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        self.key().partial_cmp(&other.key())
    }
}

impl Hash for CommandNode {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.key().hash(state);
    }
}
