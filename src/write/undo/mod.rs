//! The files in which a write saves what it replaces. `docs/architecture.md` has their format.
//!
//! Before a job's write is queued, `log` adds a `record` of it, and waits until that is in the
//! `folder`.

pub(crate) mod folder;
pub(crate) mod log;
pub(super) mod record;
