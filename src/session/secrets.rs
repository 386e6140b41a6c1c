//! Keeps the keys in a statement's options out of its errors and its printed plan.

use std::sync::Arc;

use datafusion::common::tree_node::TreeNode;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{LogicalPlan, PlanType, ToStringifiedPlan};

use super::plan_writes::is_copy_to_container;
use crate::error::invalid;
use crate::options::CosmosOptions;

/// Replaces a parser's error if the SQL may hold a secret. Such an error quotes the text that the
/// parser stopped at, which may be a key.
pub(super) fn without_quoted_secret(error: DataFusionError, sql: &str) -> DataFusionError {
    let may_quote = matches!(
        error.find_root(),
        DataFusionError::SQL(..) | DataFusionError::NotImplemented(_)
    );
    if may_quote && CosmosOptions::mentions_secret(sql) {
        return invalid!(
            "the statement cannot be parsed, and may hold a secret, so it is not quoted: options \
             read OPTIONS ('name' 'value', ...)"
        )
        .into();
    }
    error
}

/// Makes the EXPLAIN of a COPY to a container show the analyzed plan. The initial plan would print
/// the COPY's options, which may hold a key.
pub(super) fn explain_without_secrets(
    plan: LogicalPlan,
    state: &SessionState,
) -> Result<LogicalPlan> {
    let LogicalPlan::Explain(mut explain) = plan else {
        return Ok(plan);
    };
    if explain.plan.exists(|node| Ok(is_copy_to_container(node)))? {
        let planned = analyzed(Arc::unwrap_or_clone(explain.plan), state)?;
        explain.stringified_plans = vec![planned.to_stringified(PlanType::InitialLogicalPlan)];
        explain.plan = Arc::new(planned);
    }
    Ok(LogicalPlan::Explain(explain))
}

/// Runs the analyzer, which turns a COPY to a container into a write that shows no options.
pub(super) fn analyzed(plan: LogicalPlan, state: &SessionState) -> Result<LogicalPlan> {
    state
        .analyzer()
        .execute_and_check(plan, state.config_options(), |_, _| {})
}
