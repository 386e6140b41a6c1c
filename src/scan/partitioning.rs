//! How a container's ranges become plan partitions.

use super::spec::Layout;
use super::tasks::{Task, tasks_by_hash_range};
use crate::cosmos::{Container, HashRange};
use crate::error::{Result, invalid};
use crate::options::{CosmosOptions, PartitioningStrategy, key};
use crate::query::predicate::Predicate;
use crate::query::route::Keyed;

/// Under `Aggressive`, no partition is planned to hold more.
const AGGRESSIVE_PARTITION_BYTES: usize = 5 << 30;
const MAX_PARTITIONS: usize = 1024;

/// Finds mistakes in the options before anything is sent.
pub(crate) fn check_options(options: &CosmosOptions) -> Result<()> {
    selected_hash_ranges(options)?;
    match (
        options.read().partitioning == PartitioningStrategy::Custom,
        options.is_set(key::TARGETED_COUNT),
    ) {
        (true, false) => Err(invalid!(
            "the Custom strategy needs the option partitioning.targetedCount"
        )),
        (false, true) => {
            tracing::warn!(
                "partitioning.targetedCount has no effect unless read.partitioning.strategy is Custom"
            );
            Ok(())
        }
        _ => Ok(()),
    }
}

/// The part of the key space that the table covers.
pub(crate) fn selected_hash_ranges(options: &CosmosOptions) -> Result<Vec<HashRange>> {
    options
        .read()
        .range_filter
        .as_deref()
        .map_or(Ok(vec![HashRange::ALL]), HashRange::parse_list)
}

/// That part, cut where the container's ranges meet.
pub(crate) fn hash_ranges(
    container: &Container,
    options: &CosmosOptions,
) -> Result<Vec<HashRange>> {
    Ok(selected_hash_ranges(options)?
        .iter()
        .flat_map(|hash_range| container.parts(hash_range))
        .map(|(part, _)| part)
        .collect())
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
    let all = hash_ranges(container, options)?;
    let tasks = tasks_by_hash_range(container, predicate, &all, options)?;
    let is_by_id = tasks
        .iter()
        .flatten()
        .all(|task| matches!(task, Task::Point { .. }));
    let point_reads = if is_by_id {
        tasks.iter().map(Vec::len).sum()
    } else {
        0
    };
    let mut hash_ranges: Vec<HashRange> = all
        .into_iter()
        .zip(&tasks)
        .filter(|(_, t)| !t.is_empty())
        .map(|(hash_range, _)| hash_range)
        .collect();

    let most = options.read().max_concurrency;
    let wanted = match options.read().partitioning {
        // A few rows are cheapest found by asking one range after another.
        _ if is_small(sizing.limit, options) => 1,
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
            hash_ranges.len().min(most)
        }
    };
    // Cutting a range gains nothing where only some keys are read.
    if wanted > hash_ranges.len() && Keyed::new(predicate, &container.key_paths).is_none() {
        hash_ranges = container.subdivide(&hash_ranges, wanted)?;
    }
    let partitions = distribute(hash_ranges.iter().cloned(), wanted.min(hash_ranges.len()));
    Ok(Layout {
        partitions,
        ranges: container.ranges().len(),
        point_reads,
    })
}

pub(super) fn is_small(limit: Option<usize>, options: &CosmosOptions) -> bool {
    limit.is_some_and(|limit| limit <= options.read().page_size.saturating_mul(10))
}

/// Deals items out in turn to at least one hand.
pub(crate) fn distribute<T>(items: impl IntoIterator<Item = T>, count: usize) -> Vec<Vec<T>> {
    let mut groups: Vec<Vec<T>> = (0..count.max(1)).map(|_| Vec::new()).collect();
    for (at, item) in items.into_iter().enumerate() {
        groups[at % count.max(1)].push(item);
    }
    groups
}
