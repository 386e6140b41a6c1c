//! Reads a write's input to its end before anything is written.
//!
//! A scan is no snapshot. If it read the container while the statement wrote to it, it could meet
//! the statement's own documents, and write them again without end.

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::SpillManager;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, SpillMetrics};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{StreamExt, TryStreamExt, stream};

/// What is held in memory before the rest goes to a temporary file.
const MAX_HELD_BYTES: usize = 32 * 1024 * 1024;

pub(super) async fn drained(
    mut input: SendableRecordBatchStream,
    memory: MemoryReservation,
    metrics: &ExecutionPlanMetricsSet,
    context: &TaskContext,
) -> Result<SendableRecordBatchStream> {
    let schema = input.schema();
    let spills = SpillManager::new(
        context.runtime_env(),
        SpillMetrics::new(metrics, 0),
        Arc::clone(&schema),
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
            none => none
                .insert(spills.create_in_progress_file("the input of a write to its own source")?),
        };
        file.append_batch(&batch)?;
    }
    let spilled = file.map(|mut file| file.finish()).transpose()?.flatten();
    let spilled = spilled.map(|file| spills.read_spill_as_stream(file, None)).transpose()?;
    let release = move |batch: datafusion::arrow::array::RecordBatch| {
        memory.shrink(batch.get_array_memory_size());
        Ok(batch)
    };
    let batches = stream::iter(held).map(release).chain(stream::iter(spilled).flatten());
    Ok(Box::pin(RecordBatchStreamAdapter::new(schema, batches)))
}
