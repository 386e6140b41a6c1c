//! Assigns a container's ranges to plan partitions.

use serde::{Deserialize, Serialize};

use super::tasks::{Task, tasks_by_hash_range};
use crate::cosmos::{Container, HashRange};
use crate::error::{Result, invalid};
use crate::options::{CosmosOptions, PartitioningStrategy, key};
use crate::plan::partitions::distribute;
use crate::query::predicate::Predicate;
use crate::query::route::KeyedPredicate;
use crate::warning::warning;

/// The `Aggressive` strategy plans at least one partition for each this many bytes.
const AGGRESSIVE_PARTITION_BYTES: usize = 5 << 30;
/// The maximum number of partitions that the `Aggressive` strategy plans.
const MAX_PARTITIONS: usize = 1024;
/// A limit is small if its rows fit in this many pages.
const SMALL_LIMIT_PAGES: usize = 10;

/// Checks the partitioning options, so that a mistake is found before any request is sent.
pub(crate) fn check_partitioning_options(options: &CosmosOptions) -> Result<()> {
    HashRange::from_options(options)?;
    let is_custom = options.read().partitioning == PartitioningStrategy::Custom;
    let has_count = options.is_set(key::TARGETED_COUNT);
    if is_custom && !has_count {
        return Err(invalid!(
            "the Custom strategy needs the option partitioning.targetedCount"
        ));
    }
    if has_count && !is_custom {
        warning!(
            "partitioning.targetedCount has no effect unless read.partitioning.strategy is Custom"
        );
    }
    Ok(())
}

/// Returns the hash ranges that the table covers, split at the boundaries of the container's
/// ranges.
pub(crate) fn hash_ranges_to_read(
    container: &Container,
    options: &CosmosOptions,
) -> Result<Vec<HashRange>> {
    Ok(HashRange::from_options(options)?
        .iter()
        .flat_map(|hash_range| container.split_by_range(hash_range))
        .map(|(part, _)| part)
        .collect())
}

/// The hash ranges that a scan reads, grouped by plan partition. The field names are part of the
/// plans that are sent to workers.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct ScanLayout {
    pub(crate) partitions: Vec<Vec<HashRange>>,
    /// How many ranges the container has.
    pub(crate) ranges: usize,
    /// The number of point reads if the scan sends nothing else, and otherwise 0.
    pub(crate) point_reads: usize,
}

impl ScanLayout {
    /// The number of hash ranges that the scan reads.
    pub(crate) fn ranges_read(&self) -> usize {
        self.partitions.iter().map(Vec::len).sum()
    }

    /// The hash ranges of all partitions, sorted.
    pub(super) fn hash_ranges(&self) -> Vec<HashRange> {
        let mut hash_ranges = self.partitions.concat();
        hash_ranges.sort();
        hash_ranges
    }

    /// The same hash ranges, all in one plan partition.
    pub(super) fn in_one_partition(&self) -> Self {
        Self {
            partitions: vec![self.hash_ranges()],
            ..*self
        }
    }
}

/// The inputs, besides the options, that decide the number of partitions.
#[derive(Debug, Clone, Copy)]
pub(crate) struct PartitionSizing {
    pub(crate) limit: Option<usize>,
    /// The size of the container, if it is known.
    pub(crate) bytes: Option<usize>,
    /// DataFusion's `target_partitions`.
    pub(crate) cores: usize,
}

/// Finds the hash ranges that can hold matching documents, and distributes them among as many
/// partitions as the partitioning strategy asks for.
pub(crate) fn plan_layout(
    container: &Container,
    options: &CosmosOptions,
    predicate: &Predicate,
    sizing: PartitionSizing,
    allows_point_reads: bool,
) -> Result<ScanLayout> {
    let all_ranges = hash_ranges_to_read(container, options)?;
    let tasks = tasks_by_hash_range(
        container,
        predicate,
        &all_ranges,
        options,
        allows_point_reads,
    )?;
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
        // The cheapest way to find a few rows is to query one range after another.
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
    // Subdividing a range gains nothing if only some partition keys are read.
    if target_count > hash_ranges.len()
        && KeyedPredicate::new(predicate, &container.key_paths).is_none()
    {
        hash_ranges = container.subdivide(&hash_ranges, target_count)?;
    }
    let partitions = distribute(
        hash_ranges.iter().cloned(),
        target_count.min(hash_ranges.len()),
    );
    Ok(ScanLayout {
        partitions,
        ranges: container.ranges().len(),
        point_reads,
    })
}

/// Whether there is a limit, and it is small enough that the first ranges will probably satisfy it.
pub(super) fn is_small_limit(limit: Option<usize>, options: &CosmosOptions) -> bool {
    limit.is_some_and(|limit| limit <= options.read().page_size.saturating_mul(SMALL_LIMIT_PAGES))
}
