//! The state of one statement's read of a change feed.

use std::sync::Arc;

use datafusion::common::internal_datafusion_err;
use datafusion::error::Result as DataFusionResult;
use datafusion::execution::memory_pool::MemoryReservation;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tokio::sync::OnceCell;

use super::checkpoint::Checkpoint;
use super::folder::CheckpointFolder;
use super::pages::{self, EndPositions};
use super::settings::FeedSettings;
use crate::cosmos::{Container, CosmosAccount, DocumentClient, Page, Position};
use crate::error::{Error, Result, invalid};
use crate::lock::lock;
use crate::options::key;
use crate::plan::partitions::distribute;

/// Where a read of a change feed ends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum FeedExtent {
    /// At the changes that were the newest when it began.
    ToPresent,
    /// Never: it waits for new changes.
    Following,
}

/// One statement's read of one feed: where it starts, how its ranges are divided among plan
/// partitions, and where it ended.
#[derive(Debug)]
pub(crate) struct FeedRead {
    pub(super) account: CosmosAccount,
    pub(super) container: Arc<Container>,
    pub(super) settings: FeedSettings,
    /// The checkpoint at which the read starts.
    pub(super) from: Checkpoint,
    /// Where the checkpoint is stored, if it is.
    pub(super) folder: Option<CheckpointFolder>,
    /// The read never ends, and yields changes as they are made.
    pub(super) is_following: bool,
    partitions: Vec<FeedPartition>,
    is_folder_checked: OnceCell<()>,
}

/// The ranges that one plan partition reads.
#[derive(Debug)]
struct FeedPartition {
    /// Where each range starts.
    positions: Vec<Position>,
    end_positions: EndPositions,
    /// All the pages, held in memory if the statement names the feed more than once.
    buffered: OnceCell<(Vec<Page>, MemoryReservation)>,
}

impl FeedRead {
    /// Divides the checkpoint's ranges among plan partitions. It sends no request.
    pub(crate) fn new(
        account: CosmosAccount,
        container: &Arc<Container>,
        from: Checkpoint,
        folder: Option<CheckpointFolder>,
        extent: FeedExtent,
    ) -> Result<Arc<Self>> {
        let settings = FeedSettings {
            start: from.start,
            ..FeedSettings::new(&account.options)?
        };
        let mut positions = from.positions_by_range(container);
        // With a limit on the number of changes, a single partition divides the limit among the
        // ranges. A different range goes first in each generation, so that none is starved.
        let first = from.generation as usize % positions.len().max(1);
        positions.rotate_left(first);
        let partition_count = settings.max_changes.map_or(
            positions.len().min(account.options.read().max_concurrency),
            |_| 1,
        );
        let new_partition = |positions| FeedPartition {
            positions,
            end_positions: EndPositions::default(),
            buffered: OnceCell::new(),
        };
        let partitions = distribute(positions, partition_count)
            .into_iter()
            .map(new_partition)
            .collect();
        Ok(Arc::new(Self {
            account,
            container: Arc::clone(container),
            settings,
            from,
            folder,
            is_following: extent == FeedExtent::Following,
            partitions,
            is_folder_checked: OnceCell::new(),
        }))
    }

    /// Fails if the checkpoint that this read is to move cannot be saved.
    pub(super) async fn check_folder(&self) -> Result<()> {
        if let Some(folder) = self.folder.as_ref().filter(|_| !self.is_following) {
            self.is_folder_checked
                .get_or_try_init(|| folder.check_writable())
                .await?;
        }
        Ok(())
    }

    /// Returns the positions at which the read ended, or `None` if a partition has not finished.
    pub(crate) fn end_positions(&self) -> Option<Vec<Position>> {
        let mut positions = Vec::new();
        for partition in &self.partitions {
            positions.extend_from_slice(lock(&partition.end_positions).as_ref()?);
        }
        Some(positions)
    }

    /// Whether both reads are bounded and start from the same checkpoint, so that one can serve
    /// both.
    pub(super) fn reads_same_changes(&self, other: &Self) -> bool {
        let folder = |read: &Self| {
            read.folder
                .as_ref()
                .map(|folder| folder.display_path.clone())
        };
        let is_same_start =
            self.from == other.from && self.settings.max_changes == other.settings.max_changes;
        !self.is_following
            && !other.is_following
            && folder(self) == folder(other)
            && (self.folder.is_some() || is_same_start)
    }

    pub(super) fn partition_count(&self) -> usize {
        self.partitions.len()
    }

    /// Returns the number of hash ranges in all partitions together.
    pub(super) fn range_count(&self) -> usize {
        self.partitions
            .iter()
            .map(|partition| partition.positions.len())
            .sum()
    }

    /// Returns the pages of one partition.
    ///
    /// With `buffer_memory`, all pages are read once and held in that reservation, so that every
    /// caller gets the same changes.
    pub(super) async fn pages(
        &self,
        index: usize,
        client: Arc<DocumentClient>,
        buffer_memory: Option<MemoryReservation>,
    ) -> DataFusionResult<BoxStream<'static, Result<Page>>> {
        let partition = self
            .partitions
            .get(index)
            .ok_or_else(|| internal_datafusion_err!("the feed has no partition {index}"))?;
        let positions = partition.positions.clone();
        let concurrency = pages::concurrency_per_partition(&client, self.partitions.len());
        if self.is_following {
            return Ok(pages::read_continuously(
                client,
                self.settings,
                positions,
                concurrency,
            ));
        }
        let mut pages = pages::read_to_present(
            client,
            self.settings,
            positions,
            concurrency,
            Arc::clone(&partition.end_positions),
        );
        let Some(memory) = buffer_memory else {
            return Ok(pages);
        };
        let read_all = || async {
            let mut buffered = Vec::new();
            while let Some(page) = pages.try_next().await? {
                memory.try_grow(page.documents.size()).map_err(|_| {
                    invalid!(
                        "a feed that is named twice is held in memory, and this one does not fit: \
                         set {}",
                        key::FEED_BATCH.name
                    )
                })?;
                buffered.push(page);
            }
            Ok::<_, Error>((buffered, memory))
        };
        let (buffered, _) = partition.buffered.get_or_try_init(read_all).await?;
        Ok(stream::iter(buffered.clone()).map(Ok).boxed())
    }
}
