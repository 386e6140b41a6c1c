//! How a container's ranges become plan partitions.

use serde::{Deserialize, Serialize};

use super::tasks::{Task, tasks_by_hash_range};
use crate::cosmos::{Container, HashRange};
use crate::error::{Result, invalid};
use crate::options::{CosmosOptions, PartitioningStrategy, key};
use crate::plan::partitions::distribute;
use crate::query::predicate::Predicate;
use crate::query::route::KeyedPredicate;

/// Under `Aggressive`, no partition is planned to hold more.
const AGGRESSIVE_PARTITION_BYTES: usize = 5 << 30;
const MAX_PARTITIONS: usize = 1024;
const SMALL_LIMIT_PAGES: usize = 10;

/// Finds mistakes in the options before anything is sent.
pub(crate) fn check_partitioning_options(options: &CosmosOptions) -> Result<()> {
    HashRange::selected(options)?;
    let is_custom = options.read().partitioning == PartitioningStrategy::Custom;
    let has_count = options.is_set(key::TARGETED_COUNT);
    if is_custom && !has_count {
        return Err(invalid!(
            "the Custom strategy needs the option partitioning.targetedCount"
        ));
    }
    if has_count && !is_custom {
        tracing::warn!(
            "partitioning.targetedCount has no effect unless read.partitioning.strategy is Custom"
        );
    }
    Ok(())
}

/// The hash ranges that the table covers, cut where the container's ranges meet.
pub(crate) fn hash_ranges_to_read(
    container: &Container,
    options: &CosmosOptions,
) -> Result<Vec<HashRange>> {
    Ok(HashRange::selected(options)?
        .iter()
        .flat_map(|hash_range| container.parts(hash_range))
        .map(|(part, _)| part)
        .collect())
}

/// The spans to read, as dealt out to plan partitions.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Layout {
    pub(crate) partitions: Vec<Vec<HashRange>>,
    /// How many ranges the container has.
    pub(crate) ranges: usize,
    /// How many documents are fetched by id, if all are.
    pub(crate) point_reads: usize,
}

/// What is known of a scan's size and of the machine.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Sizing {
    pub(crate) limit: Option<usize>,
    pub(crate) bytes: Option<usize>,
    pub(crate) cores: usize,
}

pub(crate) fn lay_out(
    container: &Container,
    options: &CosmosOptions,
    predicate: &Predicate,
    sizing: Sizing,
) -> Result<Layout> {
    let all_ranges = hash_ranges_to_read(container, options)?;
    let tasks = tasks_by_hash_range(container, predicate, &all_ranges, options)?;
    let is_by_id = tasks
        .iter()
        .flatten()
        .all(|task| matches!(task, Task::Point { .. }));
    let point_reads = if is_by_id {
        tasks.iter().map(Vec::len).sum()
    } else {
        0
    };
    let mut hash_ranges: Vec<HashRange> = all_ranges
        .into_iter()
        .zip(&tasks)
        .filter(|(_, tasks)| !tasks.is_empty())
        .map(|(hash_range, _)| hash_range)
        .collect();

    let max_concurrency = options.read().max_concurrency;
    let target_count = match options.read().partitioning {
        // A few rows are cheapest found by asking one range after another.
        _ if is_small_limit(sizing.limit, options) => 1,
        PartitioningStrategy::Custom => options
            .read()
            .targeted_count
            .ok_or_else(|| invalid!("the Custom strategy needs partitioning.targetedCount"))?,
        PartitioningStrategy::Aggressive => {
            let by_size = sizing
                .bytes
                .unwrap_or(0)
                .div_ceil(AGGRESSIVE_PARTITION_BYTES);
            by_size
                .max(1 + 2 * sizing.cores)
                .max(hash_ranges.len())
                .min(MAX_PARTITIONS)
        }
        PartitioningStrategy::Default | PartitioningStrategy::Restrictive => {
            hash_ranges.len().min(max_concurrency)
        }
    };
    // Cutting a range gains nothing where only some keys are read.
    if target_count > hash_ranges.len()
        && KeyedPredicate::new(predicate, &container.key_paths).is_none()
    {
        hash_ranges = container.subdivide(&hash_ranges, target_count)?;
    }
    let partitions = distribute(
        hash_ranges.iter().cloned(),
        target_count.min(hash_ranges.len()),
    );
    Ok(Layout {
        partitions,
        ranges: container.ranges().len(),
        point_reads,
    })
}

pub(super) fn is_small_limit(limit: Option<usize>, options: &CosmosOptions) -> bool {
    limit.is_some_and(|limit| limit <= options.read().page_size.saturating_mul(SMALL_LIMIT_PAGES))
}
