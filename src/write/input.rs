//! Turns the stream of batches that a write receives into a stream of jobs.

use std::sync::{Arc, Mutex};

use datafusion::arrow::array::RecordBatch;
use datafusion::error::DataFusionError;
use datafusion::execution::SendableRecordBatchStream;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::failure::{BadRow, Cause};
use super::job::Job;
use crate::error::Result;
use crate::lock::lock;

/// A job or a bad row for each row of the input. An outer error ends the statement.
pub(super) type InputRow = Result<Result<Job, BadRow>, Cause>;

pub(super) type JobStream = BoxStream<'static, InputRow>;

/// The first error of a write's input. If nothing was written, the statement fails with it as is.
#[derive(Clone, Default)]
pub(super) struct InputError(Arc<Mutex<Option<Arc<DataFusionError>>>>);

impl InputError {
    pub(super) fn take(&self) -> Option<Arc<DataFusionError>> {
        lock(&self.0).take()
    }
}

/// Makes a job of each row. `prepare` is called for each batch, and its result for each row.
pub(super) fn job_stream<F: FnMut(usize) -> Option<Result<Job, BadRow>> + Send + 'static>(
    input: SendableRecordBatchStream,
    input_error: &InputError,
    prepare: impl Fn(&RecordBatch) -> Result<F> + Send + 'static,
) -> JobStream {
    let input_error = input_error.clone();
    let jobs = move |batch: Result<RecordBatch, DataFusionError>| {
        let batch = batch.map_err(|error| {
            let error = Arc::new(error);
            *lock(&input_error.0) = Some(Arc::clone(&error));
            Cause::from_input_error(error)
        })?;
        let jobs = (0..batch.num_rows()).filter_map(prepare(&batch)?);
        Ok::<_, Cause>(stream::iter(jobs.map(Ok)))
    };
    input.map(jobs).try_flatten().boxed()
}
