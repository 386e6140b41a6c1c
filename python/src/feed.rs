//! A change feed, and its batches that wait for a commit.

use std::sync::Mutex;

use arrow::array::RecordBatch;
use datafusion_cosmosdb::datafusion::common::runtime::SpawnedTask;
use datafusion_cosmosdb::datafusion::error::DataFusionError;
use datafusion_cosmosdb::{ChangeBatches, CosmosOptions, CosmosSession, CosmosTable};
use pyo3::prelude::*;
use tokio::sync::oneshot;

use crate::failure::Failure;
use crate::query::Query;
use crate::runtime::{Shared, lock};
use crate::task::Task;
use crate::tracker::Tracker;

#[pyclass(frozen, module = "datafusion_cosmosdb._native")]
pub struct Feed {
    session: Shared<CosmosSession>,
    batches: Shared<tokio::sync::Mutex<ChangeBatches>>,
}

impl Feed {
    pub async fn open(
        session: &CosmosSession,
        location: &str,
        options: CosmosOptions,
    ) -> Result<Self, Failure> {
        let table = CosmosTable::builder(&session.account()?, location).with_options(options);
        let feed = table.open_change_feed().await?;
        let batches = feed.batches(session.context()).await?;
        Ok(Self {
            session: Shared::new(session.clone()),
            batches: Shared::new(batches.into()),
        })
    }
}

#[pymethods]
impl Feed {
    /// Reads a batch: its query, its number of rows, and the means to commit it. The last batch
    /// must have been committed or discarded. With no changes it gives `None`, unless it `waits`.
    fn next(&self, tracker: &Tracker, waits: bool) -> PyResult<Task> {
        let (session, batches) = (self.session.get()?, self.batches.get()?);
        let meter = tracker.meter.clone();
        Task::start(tracker, async move {
            let (deliver, delivered) = oneshot::channel();
            let (commit, committed) = oneshot::channel();
            // A batch borrows its feed, so it stays in this task until it is committed.
            let holder = SpawnedTask::spawn(meter.measure(async move {
                let mut batches = batches.lock().await;
                let batch = if waits {
                    Some(batches.next_batch().await?)
                } else {
                    batches.try_next_batch().await?
                };
                let Some(batch) = batch else { return Ok(()) };
                let rows: usize = batch
                    .record_batches()
                    .iter()
                    .map(RecordBatch::num_rows)
                    .sum();
                if deliver.send((batch.data_frame()?, rows)).is_ok() && committed.await.is_ok() {
                    batch.commit().await?;
                }
                Ok(())
            }));
            let Ok((changes, rows)) = delivered.await else {
                return outcome(holder).await.map(|()| None);
            };
            let uncommitted = Uncommitted(Shared::new(Mutex::new(Some((commit, holder)))));
            Ok(Some((
                Query::new(&session, changes, false).await?,
                rows,
                uncommitted,
            )))
        })
    }
}

/// The task that holds a batch. Dropping it drops the batch.
type Holder = SpawnedTask<Result<(), DataFusionError>>;
/// The signal to commit, and the task that waits for it.
type Commit = (oneshot::Sender<()>, Holder);

async fn outcome(holder: Holder) -> Result<(), Failure> {
    Ok(holder
        .await
        .map_err(|error| Failure::other(error.to_string()))??)
}

#[pyclass(frozen, module = "datafusion_cosmosdb._native")]
pub struct Uncommitted(Shared<Mutex<Option<Commit>>>);

#[pymethods]
impl Uncommitted {
    /// Moves the feed past the batch. The task gives false if that was tried before, or if the
    /// batch has been discarded.
    fn commit(&self, tracker: &Tracker) -> PyResult<Task> {
        let held = self.take()?;
        Task::start(tracker, async move {
            let Some((commit, holder)) = held else {
                return Ok(false);
            };
            let is_held = commit.send(()).is_ok();
            outcome(holder).await.map(|()| is_held)
        })
    }

    fn discard(&self) -> PyResult<()> {
        self.take().map(drop)
    }
}

impl Uncommitted {
    fn take(&self) -> PyResult<Option<Commit>> {
        let slot = self.0.get()?;
        Ok(lock(&slot).take())
    }
}
