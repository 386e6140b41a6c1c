//! The logical plan node for a statement about databases and containers.

use std::fmt;

use datafusion::common::DFSchemaRef;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, UserDefinedLogicalNodeCore};

use super::statement::Statement;

/// A planned statement. `CosmosSession::execute_logical_plan` runs it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Hash)]
pub(in crate::session) struct CosmosDdl {
    pub(super) statement: Statement,
    /// The nearest DataFusion statement, if this one changes anything. It is never run. It is an
    /// input of the node because `SQLOptions` looks at inputs, and ignores an extension itself.
    pub(super) equivalent: Option<LogicalPlan>,
    /// The write that fills the container of a `CREATE TABLE ... AS`.
    pub(super) write: Option<LogicalPlan>,
    /// An empty relation with the columns that the statement returns.
    pub(super) output: LogicalPlan,
}

impl CosmosDdl {
    /// Returns the node, if it is the root of `plan`.
    pub(in crate::session) fn of(plan: &LogicalPlan) -> Option<&Self> {
        match plan {
            LogicalPlan::Extension(extension) => extension.node.as_any().downcast_ref(),
            _ => None,
        }
    }
}

impl UserDefinedLogicalNodeCore for CosmosDdl {
    fn name(&self) -> &'static str {
        "CosmosDdl"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        self.equivalent.iter().chain(&self.write).collect()
    }

    fn schema(&self) -> &DFSchemaRef {
        self.write.as_ref().unwrap_or(&self.output).schema()
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "CosmosDdl: {}", self.statement)
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, inputs: Vec<LogicalPlan>) -> Result<Self> {
        let mut inputs = inputs.into_iter();
        Ok(Self {
            equivalent: inputs.next(),
            write: inputs.next(),
            ..self.clone()
        })
    }
}
