//! Buffers a whole stream, in memory and then on disk, so that its rows can be read later.
//!
//! A scan is not a snapshot. If it read the container while the statement wrote to it, it could
//! find the statement's own documents and write them again without end.

use std::sync::{Arc, Mutex};

use datafusion::arrow::array::RecordBatch;
use datafusion::error::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::execution::{SendableRecordBatchStream, SpillFile, TaskContext};
use datafusion::physical_plan::SpillManager;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, SpillMetrics};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{StreamExt, TryStreamExt, stream};

use crate::lock::lock;

/// Once this much is in memory, the remaining batches go to a temporary file.
const MAX_IN_MEMORY_BYTES: usize = 32 * 1024 * 1024;

/// All the batches of a stream, in order: first those in memory, then those in the spill file.
pub(super) struct BufferedRows {
    in_memory: Vec<RecordBatch>,
    memory: MemoryReservation,
    spill_manager: SpillManager,
    spilled: Option<Arc<dyn SpillFile>>,
}

/// A buffer that a stream fills as it is read.
pub(super) struct Recording(Arc<Mutex<Recorded>>);

struct Recorded {
    in_memory: Vec<RecordBatch>,
    memory: MemoryReservation,
    spill_manager: SpillManager,
    file: Option<SpillWriter>,
}

/// Appends a batch to a spill file, or for `None`, finishes and returns the file. It is a closure
/// because DataFusion does not export the type of an unfinished file.
type SpillWriter =
    Box<dyn FnMut(Option<&RecordBatch>) -> Result<Option<Arc<dyn SpillFile>>> + Send>;

impl Recording {
    /// Returns an empty buffer, and the stream that fills it. It spills early if the memory pool has
    /// no room.
    pub(super) fn start(
        input: SendableRecordBatchStream,
        memory: MemoryReservation,
        metrics: &ExecutionPlanMetricsSet,
        context: &TaskContext,
    ) -> (Self, SendableRecordBatchStream) {
        let (schema, metrics) = (input.schema(), SpillMetrics::new(metrics, 0));
        let recorded = Arc::new(Mutex::new(Recorded {
            in_memory: Vec::new(),
            memory,
            spill_manager: SpillManager::new(context.runtime_env(), metrics, input.schema()),
            file: None,
        }));
        let recording = Self(Arc::clone(&recorded));
        let batches = input.map(move |batch| lock(&recorded).add(batch?));
        (
            recording,
            Box::pin(RecordBatchStreamAdapter::new(schema, batches)),
        )
    }

    /// Returns the batches that have been read.
    pub(super) fn finish(self) -> Result<BufferedRows> {
        let mut recorded = lock(&self.0);
        Ok(BufferedRows {
            in_memory: std::mem::take(&mut recorded.in_memory),
            memory: recorded.memory.take(),
            spill_manager: recorded.spill_manager.clone(),
            spilled: recorded
                .file
                .take()
                .map(|mut file| file(None))
                .transpose()?
                .flatten(),
        })
    }
}

impl Recorded {
    /// Keeps a batch, and returns it.
    fn add(&mut self, batch: RecordBatch) -> Result<RecordBatch> {
        if self.file.is_none()
            && self.memory.size() < MAX_IN_MEMORY_BYTES
            && self.memory.try_grow(batch.get_array_memory_size()).is_ok()
        {
            self.in_memory.push(batch.clone());
            return Ok(batch);
        }
        let file = match &mut self.file {
            Some(file) => file,
            none => {
                let mut file = self
                    .spill_manager
                    .create_in_progress_file("the input of a write")?;
                none.insert(Box::new(move |batch| match batch {
                    Some(batch) => file.append_batch(batch).map(|_| None),
                    None => file.finish(),
                }))
            }
        };
        file(Some(&batch))?;
        Ok(batch)
    }
}

impl BufferedRows {
    /// Reads `input` to its end.
    pub(super) async fn new(
        input: SendableRecordBatchStream,
        memory: MemoryReservation,
        metrics: &ExecutionPlanMetricsSet,
        context: &TaskContext,
    ) -> Result<Self> {
        let (recording, mut input) = Recording::start(input, memory, metrics, context);
        while input.try_next().await?.is_some() {}
        recording.finish()
    }

    /// Streams the rows once. Each batch's memory is released as it is yielded, for the write to
    /// use.
    pub(super) fn into_stream(self) -> Result<SendableRecordBatchStream> {
        let Self {
            in_memory,
            memory,
            spill_manager,
            spilled,
        } = self;
        let release = move |batch: &RecordBatch| memory.shrink(batch.get_array_memory_size());
        memory_then_spill(
            in_memory.into_iter().inspect(release),
            &spill_manager,
            spilled,
        )
    }

    /// Streams the rows, and keeps them so that they can be streamed again.
    pub(super) fn replay(self: &Arc<Self>) -> Result<SendableRecordBatchStream> {
        let buffer = Arc::clone(self);
        let in_memory = (0..self.in_memory.len()).map(move |at| buffer.in_memory[at].clone());
        memory_then_spill(in_memory, &self.spill_manager, self.spilled.clone())
    }
}

/// Streams the batches in memory, and then those of the spill file.
fn memory_then_spill(
    in_memory: impl Iterator<Item = RecordBatch> + Send + 'static,
    spill_manager: &SpillManager,
    spilled: Option<Arc<dyn SpillFile>>,
) -> Result<SendableRecordBatchStream> {
    let spilled = spilled
        .map(|file| spill_manager.read_spill_as_stream(file, None))
        .transpose()?;
    let batches = stream::iter(in_memory)
        .map(Ok)
        .chain(stream::iter(spilled).flatten());
    Ok(Box::pin(RecordBatchStreamAdapter::new(
        Arc::clone(spill_manager.schema()),
        batches,
    )))
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::array::Int64Array;
    use datafusion::execution::memory_pool::MemoryConsumer;

    use super::*;

    #[tokio::test]
    async fn streaming_a_batch_releases_its_memory() {
        let numbers = Arc::new(Int64Array::from_value(1, 1000));
        let batch = RecordBatch::try_from_iter([("n", numbers as _)]).unwrap();
        let (size, schema) = (batch.get_array_memory_size(), batch.schema());
        let input = RecordBatchStreamAdapter::new(schema, stream::repeat(batch).take(3).map(Ok));
        let (context, metrics) = (TaskContext::default(), ExecutionPlanMetricsSet::new());
        let memory = MemoryConsumer::new("test").register(context.memory_pool());
        let buffered = BufferedRows::new(Box::pin(input), memory, &metrics, &context)
            .await
            .unwrap();
        let mut rows = buffered.into_stream().unwrap();
        for left in (0..3).rev() {
            rows.try_next().await.unwrap().unwrap();
            assert_eq!(context.memory_pool().reserved(), left * size);
        }
    }
}
