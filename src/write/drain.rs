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
    _memory: MemoryReservation,
    spills: SpillManager,
    spilled: Option<Arc<dyn SpillFile>>,
}

impl Drained {
    pub(super) async fn new(
        mut input: SendableRecordBatchStream,
        memory: MemoryReservation,
        metrics: &ExecutionPlanMetricsSet,
        context: &TaskContext,
    ) -> Result<Arc<Self>> {
        let spills =
            SpillManager::new(context.runtime_env(), SpillMetrics::new(metrics, 0), input.schema());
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
        Ok(Arc::new(Self { held, _memory: memory, spills, spilled }))
    }

    pub(super) fn stream(self: Arc<Self>) -> Result<SendableRecordBatchStream> {
        let schema = Arc::clone(self.spills.schema());
        let spilled = self.spilled.clone().map(|file| self.spills.read_spill_as_stream(file, None));
        let spilled = stream::iter(spilled.transpose()?).flatten();
        let held = stream::iter(0..self.held.len()).map(move |at| Ok(self.held[at].clone()));
        Ok(Box::pin(RecordBatchStreamAdapter::new(schema, held.chain(spilled))))
    }
}
