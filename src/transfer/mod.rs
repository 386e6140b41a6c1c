//! Backups, restores and comparisons, on top of mirrors. `docs/architecture.md` has the algorithm
//! and the stored formats.
//!
//! A module imports only from those before it in this list:
//!
//! | Modules | Job |
//! | --- | --- |
//! | `canonical` | one text for all the spellings of a document |
//! | `spill`, `fingerprints` | pair the documents of two sources, in a fixed amount of memory |
//! | `diff` | `cosmos_diff` |
//! | `context`, `failures` | what one statement runs with, and the containers that it fails at |
//! | `files`, `record` | what a backup stores beside its mirrors, and what a restore does |
//! | `fresh_copy` | finds a restored container that a backup need not read yet |
//! | `backup`, `restore` | the two statements |

mod backup;
mod canonical;
mod context;
mod diff;
mod failures;
mod files;
mod fingerprints;
mod fresh_copy;
mod record;
mod restore;
mod spill;

pub(crate) use self::backup::{BackedUp, Backup};
pub(crate) use self::context::TransferContext;
pub(crate) use self::diff::{CosmosDiffExec, DIFF_COLUMNS};
pub(crate) use self::restore::{Overrides, Restore};
