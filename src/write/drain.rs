//! Reads a stream to its end, to give its rows later and as often as wanted.
//!
//! A scan is no snapshot. If it read the container while the statement wrote to it, it could meet
//! the statement's own documents, and write them again without end.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::error::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::execution::{SendableRecordBatchStream, SpillFile, TaskContext};
use datafusion::physical_plan::SpillManager;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, SpillMetrics};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{StreamExt, TryStreamExt, stream};

/// What is held in memory before the rest goes to a temporary file.
const MAX_HELD_BYTES: usize = 32 * 1024 * 1024;

pub(super) struct Drained {
    held: Vec<RecordBatch>,
    memory: MemoryReservation,
    spills: SpillManager,
    spilled: Option<Arc<dyn SpillFile>>,
}

impl Drained {
    pub(super) async fn new(
        mut input: SendableRecordBatchStream,
        memory: MemoryReservation,
        metrics: &ExecutionPlanMetricsSet,
        context: &TaskContext,
    ) -> Result<Self> {
        let spills = SpillManager::new(
            context.runtime_env(),
            SpillMetrics::new(metrics, 0),
            input.schema(),
        );
        let (mut held, mut file) = (Vec::new(), None);
        while let Some(batch) = input.try_next().await? {
            if file.is_none()
                && memory.size() < MAX_HELD_BYTES
                && memory.try_grow(batch.get_array_memory_size()).is_ok()
            {
                held.push(batch);
                continue;
            }
            let file = match &mut file {
                Some(file) => file,
                none => none.insert(spills.create_in_progress_file("the input of a write")?),
            };
            file.append_batch(&batch)?;
        }
        let spilled = file.map(|mut file| file.finish()).transpose()?.flatten();
        Ok(Self {
            held,
            memory,
            spills,
            spilled,
        })
    }

    /// Gives the rows once, and frees each batch's memory for the write that takes it.
    pub(super) fn into_stream(self) -> Result<SendableRecordBatchStream> {
        let Self {
            held,
            memory,
            spills,
            spilled,
        } = self;
        let release = move |batch: &RecordBatch| memory.shrink(batch.get_array_memory_size());
        chained(held.into_iter().inspect(release), &spills, spilled)
    }

    /// Gives the rows, and keeps them for another time.
    pub(super) fn replay(self: &Arc<Self>) -> Result<SendableRecordBatchStream> {
        let kept = Arc::clone(self);
        let held = (0..self.held.len()).map(move |at| kept.held[at].clone());
        chained(held, &self.spills, self.spilled.clone())
    }
}

fn chained(
    held: impl Iterator<Item = RecordBatch> + Send + 'static,
    spills: &SpillManager,
    spilled: Option<Arc<dyn SpillFile>>,
) -> Result<SendableRecordBatchStream> {
    let spilled = spilled
        .map(|file| spills.read_spill_as_stream(file, None))
        .transpose()?;
    let batches = stream::iter(held)
        .map(Ok)
        .chain(stream::iter(spilled).flatten());
    Ok(Box::pin(RecordBatchStreamAdapter::new(
        Arc::clone(spills.schema()),
        batches,
    )))
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::array::Int64Array;
    use datafusion::execution::memory_pool::MemoryConsumer;

    use super::*;

    #[tokio::test]
    async fn a_batch_that_is_handed_on_leaves_the_pool() {
        let numbers = Arc::new(Int64Array::from_value(1, 1000));
        let batch = RecordBatch::try_from_iter([("n", numbers as _)]).unwrap();
        let (size, schema) = (batch.get_array_memory_size(), batch.schema());
        let input = RecordBatchStreamAdapter::new(schema, stream::repeat(batch).take(3).map(Ok));
        let (context, metrics) = (TaskContext::default(), ExecutionPlanMetricsSet::new());
        let memory = MemoryConsumer::new("test").register(context.memory_pool());
        let drained = Drained::new(Box::pin(input), memory, &metrics, &context)
            .await
            .unwrap();
        let mut rows = drained.into_stream().unwrap();
        for left in (0..3).rev() {
            rows.try_next().await.unwrap().unwrap();
            assert_eq!(context.memory_pool().reserved(), left * size);
        }
    }
}
