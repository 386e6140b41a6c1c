//! Work that is running on the runtime, for Python to wait for.

use std::sync::Mutex;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;

use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use tokio::task::AbortHandle;

use crate::failure::Failure;
use crate::runtime::{lock, runtime};
use crate::tracker::Tracker;

/// Converts what the work has returned, on the thread that waits for it.
type Outcome = Box<dyn FnOnce(Python<'_>) -> PyResult<Py<PyAny>> + Send>;

#[pyclass(frozen, module = "datafusion_cosmosdb._native")]
pub struct Task {
    outcome: Mutex<Receiver<Outcome>>,
    handle: AbortHandle,
}

impl Task {
    pub fn start<T: for<'py> IntoPyObject<'py> + Send + 'static>(
        tracker: &Tracker,
        work: impl Future<Output = Result<T, Failure>> + Send + 'static,
    ) -> PyResult<Self> {
        let (sender, outcome) = mpsc::channel::<Outcome>();
        let work = tracker.meter.measure(Box::pin(work));
        let task = runtime()?.spawn(async move {
            let result = work.await;
            // This fails only if nothing waits any more.
            let _ = sender.send(Box::new(|py| result?.into_py_any(py)));
        });
        Ok(Self {
            outcome: Mutex::new(outcome),
            handle: task.abort_handle(),
        })
    }
}

#[pymethods]
impl Task {
    /// Waits with the GIL released. Returns the value in a tuple, or `None` if the time is up.
    fn wait(&self, py: Python<'_>, timeout: Duration) -> PyResult<Option<(Py<PyAny>,)>> {
        runtime()?;
        match py.detach(|| lock(&self.outcome).recv_timeout(timeout)) {
            Ok(outcome) => Ok(Some((outcome(py)?,))),
            Err(RecvTimeoutError::Timeout) => Ok(None),
            Err(RecvTimeoutError::Disconnected) => Err(Failure::other(
                "the statement was stopped by an internal error: standard error has the details",
            )
            .into()),
        }
    }

    /// Stops the work and its requests, unless it has ended.
    fn cancel(&self) {
        if runtime().is_ok() {
            self.handle.abort();
        }
    }
}
