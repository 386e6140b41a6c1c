//! Fetches ahead on a separate Tokio task, as far as the memory pool allows.

use datafusion::common::runtime::SpawnedTask;
use datafusion::error::{DataFusionError, Result as DataFusionResult};
use datafusion::execution::memory_pool::MemoryReservation;
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt};
use tokio::sync::{mpsc, oneshot};

use crate::error::{Error, Result};

/// Accompanies a fetched item, and is dropped once the item has been converted.
enum ItemGuard {
    /// The item's size is reserved in the memory pool.
    Reserved { _reservation: MemoryReservation },
    /// The pool had no room for the item, so nothing more is fetched until this is dropped.
    PausesFetching { _resume: oneshot::Sender<()> },
}

/// Converts each item of `source`, while a background task fetches up to `depth` more. `size`
/// gives the bytes to reserve for an item. Dropping the stream stops the task.
pub(crate) fn prefetched<T: Send + 'static, U: Send + 'static>(
    mut source: BoxStream<'static, Result<T>>,
    depth: usize,
    memory: MemoryReservation,
    size: fn(&T) -> usize,
    convert: impl Fn(T) -> Result<U> + Send + 'static,
) -> impl Stream<Item = DataFusionResult<U>> + Send {
    let (sender, receiver) = mpsc::channel(depth);
    let fetcher = SpawnedTask::spawn(async move {
        while let Some(item) = source.next().await {
            let (item, reservation) = (item?, memory.new_empty());
            let (resume, resumed) = oneshot::channel();
            let guard = match reservation.try_grow(size(&item)) {
                Ok(()) => {
                    drop(resume);
                    ItemGuard::Reserved {
                        _reservation: reservation,
                    }
                }
                Err(_) => ItemGuard::PausesFetching { _resume: resume },
            };
            if sender.send((item, guard)).await.is_err() {
                break;
            }
            // Nothing is ever sent on this channel. The wait ends when `resume` is dropped.
            let _ = resumed.await;
        }
        Ok::<_, Error>(())
    });
    stream::try_unfold(
        (receiver, fetcher, convert),
        |(mut receiver, fetcher, convert)| async move {
            match receiver.recv().await {
                Some((item, _guard)) => Ok(Some((convert(item)?, (receiver, fetcher, convert)))),
                // The channel also closes if the fetcher fails or panics, so check its result.
                None => match fetcher.join().await {
                    Ok(outcome) => Ok(outcome.map(|()| None)?),
                    Err(error) => Err(DataFusionError::ExecutionJoin(Box::new(error))),
                },
            }
        },
    )
}
