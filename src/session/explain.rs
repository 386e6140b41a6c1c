//! Makes the EXPLAIN of a write name the statement's own verb.
//!
//! DataFusion hands the rows of a query only to an INSERT, so every write is planned as one. It
//! prints the plan itself, and takes no name for the node.

use std::sync::Arc;

use datafusion::common::display::StringifiedPlan;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::explain::ExplainExec;

use super::dml::memory::verb_of_change;
use crate::table::write_target::verb_of_write;

/// The text before and after the name of a write, in each format that prints the logical plan.
const PLACES: [(&str, char); 2] = [("Dml: op=[", ']'), ("\"Operation\": \"", '"')];

/// Renames the write in the physical plan of an EXPLAIN. Any other plan is returned as it is.
pub(super) fn with_own_verb(
    logical: &LogicalPlan,
    physical: Arc<dyn ExecutionPlan>,
) -> Arc<dyn ExecutionPlan> {
    if let LogicalPlan::Explain(explain) = logical
        && let LogicalPlan::Dml(write) = explain.plan.as_ref()
        && let Some(verb) = verb_of_write(write).or_else(|| verb_of_change(write))
        && verb != "INSERT"
        && let Some(exec) = physical.downcast_ref::<ExplainExec>()
    {
        // DataFusion capitalizes its own names.
        let name = format!("{}{}", &verb[..1], verb[1..].to_lowercase());
        let rename = |printed: &StringifiedPlan| {
            StringifiedPlan::new(printed.plan_type.clone(), renamed(&printed.plan, &name))
        };
        let plans = exec.stringified_plans().iter().map(rename).collect();
        return Arc::new(ExplainExec::new(exec.schema(), plans, exec.verbose()));
    }
    physical
}

/// Replaces the name of the write in a printed plan. A graph prints its plan twice.
fn renamed(plan: &str, name: &str) -> String {
    let replace = |(start, end): &(&str, char)| {
        let (_, rest) = plan.split_once(start)?;
        let (old, _) = rest.split_once(*end)?;
        Some(plan.replace(
            &format!("{start}{old}{end}"),
            &format!("{start}{name}{end}"),
        ))
    };
    (PLACES.iter().find_map(replace)).unwrap_or_else(|| plan.to_owned())
}
