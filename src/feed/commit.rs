//! Moves a statement's checkpoints, once the whole statement has succeeded.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::limit::GlobalLimitExec;

use super::exec::CosmosChangeFeedExec;
use super::read::FeedRead;
use crate::plan::on_completion::{OnCompletion, followed_by};

/// Makes the uses of one feed in a finished plan read the same changes and, if `commits`, puts the
/// node that moves their checkpoints at its root.
pub(crate) fn bind_feeds(
    plan: Arc<dyn ExecutionPlan>,
    commits: bool,
) -> Result<Arc<dyn ExecutionPlan>> {
    let runs = runs_in(&plan)?;
    if runs.is_empty() {
        return Ok(plan);
    }
    let mut plan = plan
        .transform_up(|node| {
            let Some(feed) = node.downcast_ref::<CosmosChangeFeedExec>() else {
                return Ok(Transformed::no(node));
            };
            let mut same = runs.iter().filter(|run| run.is_same_feed(&feed.run));
            match (same.next(), same.next()) {
                (Some(first), Some(_)) => Ok(Transformed::yes(Arc::new(feed.sharing(first)?) as _)),
                _ => Ok(Transformed::no(node)),
            }
        })
        .data()?;
    if !commits
        || !runs
            .iter()
            .any(|run| run.folder.is_some() && !run.is_following)
    {
        return Ok(plan);
    }
    if plan.properties().partitioning.partition_count() > 1 {
        plan = Arc::new(CoalescePartitionsExec::new(plan));
    }
    Ok(followed_by(plan, Arc::new(Commit)))
}

/// One for each use.
fn runs_in(plan: &Arc<dyn ExecutionPlan>) -> Result<Vec<Arc<FeedRead>>> {
    let mut runs = Vec::new();
    plan.apply(|node| {
        runs.extend(
            node.downcast_ref::<CosmosChangeFeedExec>()
                .map(|feed| Arc::clone(&feed.run)),
        );
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(runs)
}

#[derive(Debug)]
struct Commit;

#[async_trait]
impl OnCompletion for Commit {
    /// The shell knows a statement that moves a checkpoint by this name.
    fn name(&self) -> &'static str {
        "CosmosCommitExec"
    }

    async fn run(&self, input: &Arc<dyn ExecutionPlan>, _: &Arc<TaskContext>) -> Result<()> {
        commit(input).await
    }
}

async fn commit(plan: &Arc<dyn ExecutionPlan>) -> Result<()> {
    let mut cut = Vec::new();
    plan.apply(|node| {
        if may_have_dropped_rows(node) {
            cut.extend(runs_in(node)?);
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    let runs = runs_in(plan)?;
    for (at, run) in runs.iter().enumerate() {
        let is_first_use = !runs[..at].iter().any(|earlier| Arc::ptr_eq(earlier, run));
        let Some(folder) = run
            .folder
            .as_ref()
            .filter(|_| is_first_use && !run.is_following)
        else {
            continue;
        };
        match run
            .reached()
            .filter(|_| !cut.iter().any(|other| Arc::ptr_eq(other, run)))
        {
            Some(positions) => run.from.clone().advance(Some(folder), positions).await?,
            None => tracing::warn!(
                "the checkpoint at {} has not moved, because the statement did not use every change. \
                 To read a few at a time, set changeFeed.itemCountPerTriggerHint instead of LIMIT",
                folder.shown
            ),
        }
    }
    Ok(())
}

/// A feed can have been read to its end although a LIMIT above it threw rows away.
fn may_have_dropped_rows(node: &Arc<dyn ExecutionPlan>) -> bool {
    let skips = node
        .downcast_ref::<GlobalLimitExec>()
        .is_some_and(|limit| limit.skip() > 0);
    let rows = node.metrics().and_then(|metrics| metrics.output_rows());
    skips
        || node
            .fetch()
            .is_some_and(|fetch| rows.is_none_or(|rows| rows >= fetch))
}
