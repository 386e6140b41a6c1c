//! The threads on which all work runs. They start on first use, and do not survive `fork`.

use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use datafusion_cosmosdb::frontend::STACK_BYTES;
use tokio::runtime::{Builder, Runtime};

use crate::failure::Failure;

/// The runtime, and the id of the process that started it.
static RUNTIME: OnceLock<(std::io::Result<Runtime>, u32)> = OnceLock::new();

/// Returns the runtime, unless this process is a fork of the one that started it.
pub fn runtime() -> Result<&'static Runtime, Failure> {
    let (runtime, process) = RUNTIME.get_or_init(|| {
        let mut builder = Builder::new_multi_thread();
        builder.thread_name("cosmos").thread_stack_size(STACK_BYTES);
        (builder.enable_all().build(), std::process::id())
    });
    if *process != std::process::id() {
        return Err(Failure::other(
            "datafusion_cosmosdb cannot be used in a fork of a process that has connected: use \
             threads, or multiprocessing.get_context('spawn')",
        ));
    }
    (runtime.as_ref()).map_err(|error| Failure::other(format!("cannot start threads: {error}")))
}

/// A value that a Python object shares with its tasks.
///
/// It is dropped on the runtime, whose stacks are large enough for a deep plan. In a fork it is not
/// dropped at all, since its sockets and locks belong to the parent.
pub struct Shared<T: Send + Sync + 'static>(Mutex<Option<Arc<T>>>);

impl<T: Send + Sync> Shared<T> {
    pub fn new(value: T) -> Self {
        Self(Mutex::new(Some(Arc::new(value))))
    }

    /// Returns the value, unless it has been closed.
    pub fn get(&self) -> Result<Arc<T>, Failure> {
        runtime()?;
        let value = lock(&self.0).clone();
        value.ok_or_else(|| Failure::other("the connection is closed: call connect() again"))
    }

    /// Gives the value up. It is dropped when the last task that uses it has ended.
    pub fn close(&self) {
        let value = lock(&self.0).take();
        match runtime() {
            Ok(runtime) => drop(runtime.spawn(async move { drop(value) })),
            Err(_) => std::mem::forget(value),
        }
    }
}

impl<T: Send + Sync> Drop for Shared<T> {
    fn drop(&mut self) {
        self.close();
    }
}

/// Locks a mutex, even if a thread has panicked while holding it.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
