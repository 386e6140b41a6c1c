//! Reads a container's change feed, and keeps a checkpoint in it.
//!
//! `exec` is the plan node, `read` holds the state of one statement's read, and `pages` sends the
//! requests. `checkpoint` is a position in the feed, `folder` stores it, and `commit` advances it
//! once a statement has succeeded.

pub(crate) mod checkpoint;
pub(crate) mod columns;
pub(crate) mod commit;
#[cfg(feature = "mirror")]
pub(crate) mod entry;
pub(crate) mod exec;
pub(crate) mod folder;
mod pages;
pub(crate) mod read;
pub(crate) mod settings;
