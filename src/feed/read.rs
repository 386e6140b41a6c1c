//! One statement's read of one feed.

use std::sync::Arc;

use datafusion::common::internal_datafusion_err;
use datafusion::error::Result as DataFusionResult;
use datafusion::execution::memory_pool::MemoryReservation;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tokio::sync::OnceCell;

use super::checkpoint::Checkpoint;
use super::folder::Folder;
use super::pages::{self, Reached};
use super::settings::FeedSettings;
use crate::cosmos::{Container, CosmosAccount, DocumentClient, Page, Position};
use crate::error::{Error, Result, invalid};
use crate::lock::lock;
use crate::options::key;
use crate::plan::partitions::distribute;

/// One statement's read of one feed.
#[derive(Debug)]
pub(crate) struct FeedRead {
    pub(super) account: CosmosAccount,
    pub(super) container: Arc<Container>,
    pub(super) settings: FeedSettings,
    pub(super) from: Checkpoint,
    pub(super) folder: Option<Folder>,
    pub(super) is_following: bool,
    parts: Vec<Part>,
}

#[derive(Debug)]
struct Part {
    positions: Vec<Position>,
    reached: Reached,
    /// The pages, for a feed that the statement names more than once.
    kept: OnceCell<(Vec<Page>, MemoryReservation)>,
}

impl FeedRead {
    pub(crate) fn new(
        account: CosmosAccount,
        container: &Arc<Container>,
        from: Checkpoint,
        folder: Option<Folder>,
        is_following: bool,
    ) -> Result<Arc<Self>> {
        let settings = FeedSettings {
            start: from.start,
            ..FeedSettings::new(&account.options)?
        };
        let mut positions = from.positions_by_range(container);
        // Under a cap, one partition shares it out, and a different range goes first each time.
        let first = from.generation as usize % positions.len().max(1);
        positions.rotate_left(first);
        let partitions = settings.max_changes.map_or(
            positions.len().min(account.options.read().max_concurrency),
            |_| 1,
        );
        let part = |positions| Part {
            positions,
            reached: Reached::default(),
            kept: OnceCell::new(),
        };
        let parts = distribute(positions, partitions)
            .into_iter()
            .map(part)
            .collect();
        Ok(Arc::new(Self {
            account,
            container: Arc::clone(container),
            settings,
            from,
            folder,
            is_following,
            parts,
        }))
    }

    /// Where the read ended, if every range got to its end.
    pub(crate) fn reached(&self) -> Option<Vec<Position>> {
        Some(
            self.parts
                .iter()
                .map(|part| lock(&part.reached).clone())
                .collect::<Option<Vec<_>>>()?
                .concat(),
        )
    }

    /// Whether the two would read the same changes.
    pub(super) fn is_same_feed(&self, other: &Self) -> bool {
        let folder = |run: &Self| run.folder.as_ref().map(|folder| folder.shown.clone());
        let is_same_start =
            self.from == other.from && self.settings.max_changes == other.settings.max_changes;
        !self.is_following
            && !other.is_following
            && folder(self) == folder(other)
            && (self.folder.is_some() || is_same_start)
    }

    pub(super) fn partition_count(&self) -> usize {
        self.parts.len()
    }

    pub(super) fn range_count(&self) -> usize {
        self.parts.iter().map(|part| part.positions.len()).sum()
    }

    pub(super) async fn pages(
        &self,
        at: usize,
        client: Arc<DocumentClient>,
        shared_memory: Option<MemoryReservation>,
    ) -> DataFusionResult<BoxStream<'static, Result<Page>>> {
        let part = self
            .parts
            .get(at)
            .ok_or_else(|| internal_datafusion_err!("the feed has no partition {at}"))?;
        let (positions, width) = (
            part.positions.clone(),
            pages::width(&client, self.parts.len()),
        );
        if self.is_following {
            return Ok(pages::following(client, self.settings, positions, width));
        }
        let mut pages = pages::bounded(
            client,
            self.settings,
            positions,
            width,
            Arc::clone(&part.reached),
        );
        let Some(memory) = shared_memory else {
            return Ok(pages);
        };
        let keep = || async {
            let mut kept = Vec::new();
            while let Some(page) = pages.try_next().await? {
                memory.try_grow(page.documents.size()).map_err(|_| {
                    invalid!("a feed that is named twice is held in memory, and this one does not fit: set {}", key::FEED_BATCH.name)
                })?;
                kept.push(page);
            }
            Ok::<_, Error>((kept, memory))
        };
        Ok(
            stream::iter(part.kept.get_or_try_init(keep).await?.0.clone())
                .map(Ok)
                .boxed(),
        )
    }
}
