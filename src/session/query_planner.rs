//! Wraps the session's physical planner, to prepare scans, writes and change feeds.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlan;
use futures::future::BoxFuture;

use super::explain::with_own_verb;
use super::planned_statement::check_read_only;
use super::rules::datafusion_55;
use super::rules::join_counts::count_join_sides;
#[cfg(feature = "mirror")]
use super::rules::mirror_choice::{advise_mirrors, choose_mirrors};
use super::rules::time_overflow::explain_overflows;
use super::rules::unnest_filters::push_unnest_filters;
use crate::feed::commit::share_and_commit_feeds;
use crate::table::write_target::{PartialPlanMarker, state_for_write};
use crate::write::source_pages::fix_source_page_sizes;

/// Tells scans what the optimized plan above them needs, plans a write with the session state that
/// it needs, and makes a statement move the checkpoints of its change feeds.
///
/// This is a planner because it must see the whole statement. An optimizer rule would not know
/// whether it is under EXPLAIN ANALYZE.
#[derive(Debug)]
pub(super) struct StatementPlanner(pub(super) Arc<dyn QueryPlanner + Send + Sync>);

impl StatementPlanner {
    /// Plans a statement with the wrapped planner.
    fn plan<'a>(
        &'a self,
        plan: &'a LogicalPlan,
        session: &'a dyn Session,
    ) -> BoxFuture<'a, Result<Arc<dyn ExecutionPlan>>> {
        Box::pin(async move {
            // Every plan that runs passes here, including those of DataFrames.
            check_read_only(plan, session.config_options())?;
            let is_whole_run = !matches!(plan, LogicalPlan::Explain(_) | LogicalPlan::Analyze(_))
                && session
                    .config()
                    .get_extension::<PartialPlanMarker>()
                    .is_none();
            let mut prepared = push_unnest_filters(datafusion_55::finish(plan.clone())?, session)?;
            #[cfg(feature = "mirror")]
            {
                prepared = Box::pin(choose_mirrors(prepared, session, self.0.as_ref())).await?;
            }
            // EXPLAIN alone sends no query.
            if !matches!(plan, LogicalPlan::Explain(_)) {
                prepared = count_join_sides(prepared, session).await?;
            }
            let plan = &prepared;
            let state = session.as_any().downcast_ref::<SessionState>();
            let physical = match state.map_or(Ok(None), |state| state_for_write(plan, state))? {
                Some(state) => self.0.create_physical_plan(plan, &state).await?,
                None => self.0.create_physical_plan(plan, session).await?,
            };
            let mut physical = fix_source_page_sizes(with_own_verb(plan, physical))?;
            if is_whole_run {
                #[cfg(feature = "mirror")]
                advise_mirrors(plan, &physical)?;
                physical = explain_overflows(plan, physical)?;
            }
            share_and_commit_feeds(physical, is_whole_run)
        })
    }
}

impl QueryPlanner for StatementPlanner {
    fn create_physical_plan<'a: 'f, 'b: 'f, 'c: 'f, 'f>(
        &'a self,
        plan: &'b LogicalPlan,
        session: &'c dyn Session,
    ) -> BoxFuture<'f, Result<Arc<dyn ExecutionPlan>>> {
        self.plan(plan, session)
    }
}
