//! Locking without a panic path, for the front ends, which use only the library's public API.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Locks even a poisoned mutex, so that the prompt outlives a statement that has panicked.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
