//! Reads a change feed in batches that the application commits.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::catalog::TableProvider;
use datafusion::common::internal_datafusion_err;
use datafusion::error::Result;
use datafusion::physical_plan::collect;
use datafusion::prelude::{DataFrame, SessionContext};

use super::batch_table::ChangeBatchTable;
use super::change_feed::CosmosChangeFeed;
use crate::cosmos::{Container, CosmosAccount, Position};
use crate::documents::source::{DocumentSource, append_columns};
use crate::feed::checkpoint::Checkpoint;
use crate::feed::exec::CosmosChangeFeedExec;
use crate::feed::folder::CheckpointFolder;
use crate::feed::read::{FeedExtent, FeedRead};
use crate::json::original::Original;
use crate::options::key;

/// A batch is held in memory, so its size has a limit even when the options give none.
const DEFAULT_MAX_BATCH_CHANGES: &str = "100000";

/// Reads a change feed one batch at a time. Get one from [`CosmosChangeFeed::batches`].
///
/// A batch that is dropped without a commit is delivered again. With no checkpoint location, the
/// position is kept only in this value.
///
/// ```
/// use datafusion_cosmosdb::datafusion::prelude::SessionContext;
/// use datafusion_cosmosdb::{CosmosAccount, CosmosTable};
///
/// # #[tokio::main]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # use datafusion_cosmosdb::{CosmosSession, emulator::Emulator};
/// # let emulator = Emulator::start(0, 2).await?;
/// # let options = emulator.options();
/// # let setup = CosmosSession::install(&SessionContext::new(), options.clone())?;
/// # setup.sql("CREATE DATABASE cosmos.shop").await?;
/// # setup.sql("CREATE TABLE cosmos.shop.orders AS SELECT 'o1' AS id, 25 AS total").await?;
/// let account = CosmosAccount::new(options)?;
/// let feed = CosmosTable::builder(&account, "shop/orders").open_change_feed().await?;
/// let mut batches = feed.batches(&SessionContext::new()).await?;
///
/// // To wait for new changes instead of stopping, loop on `next_batch`.
/// let mut changes = 0;
/// while let Some(batch) = batches.try_next_batch().await? {
///     changes += batch.data_frame()?.count().await?;
///     batch.commit().await?;
/// }
/// assert_eq!(changes, 1);
/// # Ok(())
/// # }
/// ```
pub struct ChangeBatches {
    ctx: SessionContext,
    account: CosmosAccount,
    container: Arc<Container>,
    feed: CosmosChangeFeed,
    /// Where the checkpoint is stored, if the options name a location.
    folder: Option<CheckpointFolder>,
    /// The position after the last committed batch.
    checkpoint: Checkpoint,
}

/// A batch of changes in memory, from [`ChangeBatches`]. Commit it once it has been processed.
#[derive(Debug)]
#[must_use = "a batch comes again unless it is committed"]
pub struct ChangeBatch<'a> {
    source: &'a mut ChangeBatches,
    rows: Vec<RecordBatch>,
    /// The JSON of the documents in each of `rows`. It is empty unless the feed's columns are
    /// inferred.
    documents: Vec<ArrayRef>,
    /// The position of each range after these changes.
    end_positions: Vec<Position>,
}

impl CosmosChangeFeed {
    /// Follows the feed in batches, each of which you use and then commit.
    pub async fn batches(&self, ctx: &SessionContext) -> Result<ChangeBatches> {
        ChangeBatches::new(self, ctx).await
    }
}

impl ChangeBatches {
    async fn new(feed: &CosmosChangeFeed, ctx: &SessionContext) -> Result<Self> {
        let mut account = feed.opened.account_for(ctx.copied_config().options())?;
        if !account.options.is_set(key::FEED_BATCH) {
            account
                .options
                .store(key::FEED_BATCH, DEFAULT_MAX_BATCH_CHANGES)?;
        }
        let container = Arc::clone(&feed.opened.container);
        let folder = CheckpointFolder::from_options(&account.options, &ctx.runtime_env())?;
        let checkpoint = Checkpoint::load(folder.as_ref(), &container, &account.options).await?;
        if let Some(folder) = &folder {
            folder.check_writable().await?;
        }
        Ok(Self {
            ctx: ctx.clone(),
            account,
            container,
            feed: feed.clone(),
            folder,
            checkpoint,
        })
    }

    /// Returns the next batch, and waits until there are changes if there are none yet.
    pub async fn next_batch(&mut self) -> Result<ChangeBatch<'_>> {
        loop {
            if let Some((rows, end_positions)) = self.read().await? {
                return Ok(self.batch(rows, end_positions));
            }
            tokio::time::sleep(self.account.options.change_feed().poll_interval).await;
        }
    }

    /// Returns the next batch, or `None` if there are no changes now.
    pub async fn try_next_batch(&mut self) -> Result<Option<ChangeBatch<'_>>> {
        Ok(self
            .read()
            .await?
            .map(|(rows, end_positions)| self.batch(rows, end_positions)))
    }

    /// Makes a batch, and moves the hidden column of documents out of its rows.
    fn batch(
        &mut self,
        mut rows: Vec<RecordBatch>,
        end_positions: Vec<Position>,
    ) -> ChangeBatch<'_> {
        let visible_columns = self.feed.schema().fields().len();
        let with_documents = rows
            .iter_mut()
            .filter(|rows| rows.num_columns() > visible_columns);
        let documents = with_documents
            .map(|rows| rows.remove_column(visible_columns))
            .collect();
        ChangeBatch {
            source: self,
            rows,
            documents,
            end_positions,
        }
    }

    /// Reads the changes after the checkpoint, and the positions that they end at. If there are
    /// none, it advances the checkpoint and returns `None`.
    async fn read(&mut self) -> Result<Option<(Vec<RecordBatch>, Vec<Position>)>> {
        let feed_read = FeedRead::new(
            self.account.clone(),
            &self.container,
            self.checkpoint.clone(),
            None,
            FeedExtent::ToPresent,
        )?;
        let document = self
            .feed
            .has_documents()
            .then(|| Original::Document.field(0));
        let schema = append_columns(&self.feed.schema(), document.into_iter().collect());
        let node = CosmosChangeFeedExec::new(Arc::clone(&feed_read), schema.fields())?;
        let rows = collect(Arc::new(node), self.ctx.task_ctx()).await?;
        let end_positions = feed_read
            .end_positions()
            .ok_or_else(|| internal_datafusion_err!("the feed ended without a position"))?;
        if !rows.is_empty() {
            return Ok(Some((rows, end_positions)));
        }
        // Without changes it is safe to advance. A start from `Now` also needs a fixed position.
        self.checkpoint
            .advance(self.folder.as_ref(), end_positions)
            .await?;
        Ok(None)
    }
}

impl fmt::Debug for ChangeBatches {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ChangeBatches")
            .field("container", &self.container)
            .finish_non_exhaustive()
    }
}

impl ChangeBatch<'_> {
    /// Returns the changes. Those of one partition key are in the order in which they were made.
    pub fn record_batches(&self) -> &[RecordBatch] {
        &self.rows
    }

    /// Returns the changes as a DataFrame to query or to write. It can be run any number of times.
    pub fn data_frame(&self) -> Result<DataFrame> {
        let table = ChangeBatchTable::new(
            self.source.feed.clone(),
            self.rows.clone(),
            self.documents.clone(),
        );
        self.source.ctx.read_table(Arc::new(table))
    }

    /// Moves the position past these changes.
    pub async fn commit(self) -> Result<()> {
        Ok(self
            .source
            .checkpoint
            .advance(self.source.folder.as_ref(), self.end_positions)
            .await?)
    }
}
