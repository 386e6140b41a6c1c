//! The analyzer rule that traces a query which calls `to_json`, so that the function returns values
//! as they are stored. The query of a write has been traced already.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::AnalyzerRule;

use crate::documents::to_json::calls_to_json;
use crate::documents::traced::is_traced;
use crate::documents::tracer::Purpose;
use crate::json::encoding::Encoding;
use crate::options::CosmosOptions;
use crate::table::sources::{new_tracer, reads_documents};

/// The analyzer rule `cosmos_stored_json`.
#[derive(Debug)]
pub(in crate::session) struct StoredJson;

impl AnalyzerRule for StoredJson {
    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let in_subquery = |node: LogicalPlan| match node {
            LogicalPlan::Subquery(subquery) if let Some(plan) = traced(&subquery.subquery)? => Ok(
                Transformed::yes(LogicalPlan::Subquery(subquery.with_plan(Arc::new(plan)))),
            ),
            other => Ok(Transformed::no(other)),
        };
        let in_query = |node: LogicalPlan| {
            if matches!(
                node,
                LogicalPlan::Analyze(_) | LogicalPlan::Copy(_) | LogicalPlan::Dml(_)
            ) {
                return Ok(Transformed::no(node));
            }
            let plan = traced(&node)?;
            let is_changed = plan.is_some();
            Ok(Transformed::new(
                plan.unwrap_or(node),
                is_changed,
                TreeNodeRecursion::Jump,
            ))
        };
        let plan = plan.transform_up_with_subqueries(in_subquery).data()?;
        plan.transform_down(in_query).data()
    }

    fn name(&self) -> &'static str {
        "cosmos_stored_json"
    }
}

/// Returns the traced query, or `None` if it needs no tracing.
fn traced(query: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    if !query.exists(calls_to_json)? || !reads_documents(query)? || is_traced(query)? {
        return Ok(None);
    }
    let tracer = new_tracer(
        Purpose::Statement,
        Encoding::for_file(&CosmosOptions::new()),
    );
    tracer.trace_query(query)?.into_rows().map(Some)
}
