//! Fetching ahead on a task of its own, as far as the memory pool allows.

use datafusion::common::runtime::SpawnedTask;
use datafusion::error::{DataFusionError, Result as DataFusionResult};
use datafusion::execution::memory_pool::MemoryReservation;
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt};
use tokio::sync::{mpsc, oneshot};

use crate::error::{Error, Result};

/// What an item holds on to until it has been used.
enum ItemGuard {
    Reserved {
        _reservation: MemoryReservation,
    },
    /// The pool had no room, so nothing more is fetched until this is dropped.
    PausesFetching {
        _resume: oneshot::Sender<()>,
    },
}

/// Pulls from `source` while `convert` works on the item before. Dropping the result stops it.
pub(crate) fn prefetched<T: Send + 'static, U: Send + 'static>(
    mut source: BoxStream<'static, Result<T>>,
    memory: MemoryReservation,
    size: fn(&T) -> usize,
    convert: impl Fn(T) -> Result<U> + Send + 'static,
) -> impl Stream<Item = DataFusionResult<U>> + Send {
    let (sender, receiver) = mpsc::channel(1);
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
            // Only the dropping of the sender is awaited.
            let _ = resumed.await;
        }
        Ok::<_, Error>(())
    });
    stream::try_unfold(
        (receiver, fetcher, convert),
        |(mut receiver, fetcher, convert)| async move {
            match receiver.recv().await {
                Some((item, _guard)) => Ok(Some((convert(item)?, (receiver, fetcher, convert)))),
                // The end is only taken for one when the fetcher says that it got there.
                None => match fetcher.join().await {
                    Ok(outcome) => Ok(outcome.map(|()| None)?),
                    Err(error) => Err(DataFusionError::ExecutionJoin(Box::new(error))),
                },
            }
        },
    )
}
