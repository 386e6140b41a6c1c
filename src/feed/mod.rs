//! The change feed: reading it, keeping a position in it, and moving that position safely.

pub(crate) mod checkpoint;
pub(crate) mod columns;
pub(crate) mod commit;
pub(crate) mod exec;
pub(crate) mod folder;
mod pages;
pub(crate) mod read;
pub(crate) mod settings;
