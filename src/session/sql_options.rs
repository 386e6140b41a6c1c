//! Refuses the statements that the application's `SQLOptions` do not allow.

use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::SQLOptions;

use crate::error::invalid;

/// Fails if `options` forbid any part of the plan.
pub(super) fn verify(options: SQLOptions, plan: &LogicalPlan) -> Result<()> {
    options.verify_plan(plan).map_err(|refusal| {
        let reason = refusal.message();
        invalid!("the application's SQLOptions do not allow this statement: {reason}").into()
    })
}
