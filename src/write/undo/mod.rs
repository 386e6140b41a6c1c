//! Saves what a write replaces, and puts it back for `UNDO`. `docs/architecture.md` has the format.
//!
//! Before a job's write is queued, `log` adds a `record` of it, and waits until that is in the
//! `folder`. `transactions` does the same for a transactional write. `restore` reads a statement's
//! records back, last first, as jobs.

pub(crate) mod folder;
pub(crate) mod log;
mod record;
pub(super) mod restore;
pub(super) mod transactions;
