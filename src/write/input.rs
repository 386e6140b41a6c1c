//! Turns the stream of batches that a write receives into a stream of jobs.

use std::sync::{Arc, Mutex};

use datafusion::arrow::array::RecordBatch;
use datafusion::common::runtime::SpawnedTask;
use datafusion::error::DataFusionError;
use datafusion::execution::SendableRecordBatchStream;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::failure::{BadRow, Cause};
use super::job::Job;
use crate::error::Result;
use crate::lock::lock;
use crate::warning::Warnings;

/// How many batches [`job_stream_ahead`] turns into jobs at a time.
const BATCHES_AHEAD: usize = 3;

/// One item of a write's input: a job, or a row that cannot be written. The outer error is a
/// failure of the input itself, which ends the statement.
pub(super) type InputRow<T = Job> = Result<Result<T, BadRow>, Cause>;

/// The input of a write, with one item for each row: its job, or what is kept of that.
pub(super) type JobStream<T = Job> = BoxStream<'static, InputRow<T>>;

/// Prepares a batch. It returns a function from a row's index to its job, or to `None` for a row to
/// leave out.
pub(super) type MakeJobs = Arc<dyn Fn(&RecordBatch) -> Result<RowJobs> + Send + Sync>;
pub(super) type RowJobs = Box<dyn FnMut(usize) -> Option<Result<Job, BadRow>> + Send>;

/// Holds the error of a write's input. If nothing was written, the statement fails with that error
/// unchanged.
#[derive(Clone, Default)]
pub(super) struct InputError(Arc<Mutex<Option<Arc<DataFusionError>>>>);

impl InputError {
    /// Keeps an error, and returns it as the cause that ends the statement.
    pub(super) fn record(&self, error: DataFusionError) -> Cause {
        let error = Arc::new(error);
        *lock(&self.0) = Some(Arc::clone(&error));
        Cause::from_input_error(error)
    }

    pub(super) fn take(&self) -> Option<Arc<DataFusionError>> {
        lock(&self.0).take()
    }
}

/// Makes a job of each row.
pub(super) fn job_stream(
    input: SendableRecordBatchStream,
    input_error: &InputError,
    make_jobs: MakeJobs,
) -> JobStream {
    let input_error = input_error.clone();
    let jobs = move |batch: Result<RecordBatch, DataFusionError>| {
        let batch = batch.map_err(|error| input_error.record(error))?;
        let jobs = (0..batch.num_rows()).filter_map(make_jobs(&batch)?);
        Ok::<_, Cause>(stream::iter(jobs.map(Ok)))
    };
    input.map(jobs).try_flatten().boxed()
}

/// Like [`job_stream`], for rows that are all read before one is written. The jobs of the next
/// batches are made on other cores meanwhile, and pass through `keep` there.
pub(super) fn job_stream_ahead<T: Send + 'static>(
    input: SendableRecordBatchStream,
    input_error: &InputError,
    make_jobs: MakeJobs,
    keep: impl Fn(Job) -> T + Clone + Send + 'static,
) -> JobStream<T> {
    let input_error = input_error.clone();
    let start = move |batch: Result<RecordBatch, DataFusionError>| {
        let input_error = input_error.clone();
        let task = batch
            .map_err(|error| input_error.record(error))
            .and_then(|batch| {
                let jobs = (0..batch.num_rows()).filter_map(make_jobs(&batch)?);
                let keep = keep.clone();
                let jobs = async move { jobs.map(|job| job.map(&keep)).collect::<Vec<_>>() };
                Ok(SpawnedTask::spawn(Warnings::current().scope(jobs)))
            });
        async move {
            let jobs = task?.join_unwind().await;
            let jobs = jobs.map_err(|error| {
                input_error.record(DataFusionError::ExecutionJoin(Box::new(error)))
            })?;
            Ok::<_, Cause>(stream::iter(jobs).map(Ok))
        }
    };
    input
        .map(start)
        .buffered(BATCHES_AHEAD)
        .try_flatten()
        .boxed()
}
