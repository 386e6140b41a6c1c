//! Locking without a panic path.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Locks even a poisoned mutex: they guard caches and counters, which a panic cannot leave half
/// changed.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
