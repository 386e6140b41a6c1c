//! Buffers a whole stream, in memory and then on disk, so that its rows can be read later.
//!
//! A scan is not a snapshot. If it read the container while the statement wrote to it, it could
//! find the statement's own documents and write them again without end.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::error::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::execution::{SendableRecordBatchStream, SpillFile, TaskContext};
use datafusion::physical_plan::SpillManager;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, SpillMetrics};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{StreamExt, TryStreamExt, stream};

/// Once this much is in memory, the remaining batches go to a temporary file.
const MAX_IN_MEMORY_BYTES: usize = 32 * 1024 * 1024;

/// All the batches of a stream, in order: first those in memory, then those in the spill file.
pub(super) struct BufferedRows {
    in_memory: Vec<RecordBatch>,
    memory: MemoryReservation,
    spill_manager: SpillManager,
    spilled: Option<Arc<dyn SpillFile>>,
}

impl BufferedRows {
    /// Reads `input` to its end. It spills early if the memory pool has no room.
    pub(super) async fn new(
        mut input: SendableRecordBatchStream,
        memory: MemoryReservation,
        metrics: &ExecutionPlanMetricsSet,
        context: &TaskContext,
    ) -> Result<Self> {
        let spill_manager = SpillManager::new(
            context.runtime_env(),
            SpillMetrics::new(metrics, 0),
            input.schema(),
        );
        let (mut in_memory, mut file) = (Vec::new(), None);
        while let Some(batch) = input.try_next().await? {
            if file.is_none()
                && memory.size() < MAX_IN_MEMORY_BYTES
                && memory.try_grow(batch.get_array_memory_size()).is_ok()
            {
                in_memory.push(batch);
                continue;
            }
            let file = match &mut file {
                Some(file) => file,
                none => none.insert(spill_manager.create_in_progress_file("the input of a write")?),
            };
            file.append_batch(&batch)?;
        }
        let spilled = file.map(|mut file| file.finish()).transpose()?.flatten();
        Ok(Self {
            in_memory,
            memory,
            spill_manager,
            spilled,
        })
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
