//! Advances a statement's checkpoints once the whole statement has succeeded.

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
use crate::plan::on_completion::{OnCompletion, with_on_completion};
use crate::warning::warning;

/// Makes all nodes that read the same feed share one read, so that they see the same changes.
///
/// If `advances_checkpoints` is set, it also adds a root node that advances the checkpoints when
/// the plan ends.
pub(crate) fn share_and_commit_feeds(
    plan: Arc<dyn ExecutionPlan>,
    advances_checkpoints: bool,
) -> Result<Arc<dyn ExecutionPlan>> {
    let reads = feed_reads_in(&plan)?;
    if reads.is_empty() {
        return Ok(plan);
    }
    let mut plan = plan
        .transform_up(|node| {
            let Some(feed) = node.downcast_ref::<CosmosChangeFeedExec>() else {
                return Ok(Transformed::no(node));
            };
            let mut same = reads
                .iter()
                .filter(|read| read.reads_same_changes(&feed.read));
            match (same.next(), same.next()) {
                (Some(first), Some(_)) => Ok(Transformed::yes(Arc::new(
                    feed.with_shared_read(first)?,
                ) as _)),
                _ => Ok(Transformed::no(node)),
            }
        })
        .data()?;
    if !advances_checkpoints
        || !reads
            .iter()
            .any(|read| read.folder.is_some() && !read.is_following)
    {
        return Ok(plan);
    }
    if plan.properties().partitioning.partition_count() > 1 {
        plan = Arc::new(CoalescePartitionsExec::new(plan));
    }
    Ok(with_on_completion(plan, Arc::new(CommitCheckpoints)))
}

/// Returns the read of each change feed node in a plan. A shared read appears once for each node.
fn feed_reads_in(plan: &Arc<dyn ExecutionPlan>) -> Result<Vec<Arc<FeedRead>>> {
    let mut reads = Vec::new();
    plan.apply(|node| {
        if let Some(feed) = node.downcast_ref::<CosmosChangeFeedExec>() {
            reads.push(Arc::clone(&feed.read));
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(reads)
}

/// The action that advances the checkpoints of a finished plan.
#[derive(Debug)]
struct CommitCheckpoints;

#[async_trait]
impl OnCompletion for CommitCheckpoints {
    fn name(&self) -> &'static str {
        "CosmosCommitExec"
    }

    async fn run(&self, input: &Arc<dyn ExecutionPlan>, _: &Arc<TaskContext>) -> Result<()> {
        commit_checkpoints(input).await
    }
}

/// Advances the checkpoint of each feed whose changes were all used, and warns of the others.
async fn commit_checkpoints(plan: &Arc<dyn ExecutionPlan>) -> Result<()> {
    let mut truncated = Vec::new();
    plan.apply(|node| {
        if may_have_dropped_rows(node) {
            truncated.extend(feed_reads_in(node)?);
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    let reads = feed_reads_in(plan)?;
    for (index, read) in reads.iter().enumerate() {
        let is_first_use = !reads[..index]
            .iter()
            .any(|earlier| Arc::ptr_eq(earlier, read));
        let Some(folder) = read
            .folder
            .as_ref()
            .filter(|_| is_first_use && !read.is_following)
        else {
            continue;
        };
        let is_truncated = truncated.iter().any(|other| Arc::ptr_eq(other, read));
        match read.end_positions().filter(|_| !is_truncated) {
            Some(positions) => read.from.clone().advance(Some(folder), positions).await?,
            None => warning!(
                "the checkpoint at {} has not moved, because the statement did not use every \
                 change. To read a few at a time, set changeFeed.itemCountPerTriggerHint instead \
                 of LIMIT",
                folder.display_path
            ),
        }
    }
    Ok(())
}

/// Whether a node may have discarded rows because of a LIMIT or an OFFSET. A feed below such a node
/// can have been read to its end although not every change was used.
fn may_have_dropped_rows(node: &Arc<dyn ExecutionPlan>) -> bool {
    let has_offset = node
        .downcast_ref::<GlobalLimitExec>()
        .is_some_and(|limit| limit.skip() > 0);
    let rows = node.metrics().and_then(|metrics| metrics.output_rows());
    has_offset
        || node
            .fetch()
            .is_some_and(|fetch| rows.is_none_or(|rows| rows >= fetch))
}
