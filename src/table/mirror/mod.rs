//! Mirrors as tables.
//!
//! `named` is a mirror that a session has attached, with its
//! container, and `provider` its `TableProvider`. `choice` lets a container's own name use a mirror.

pub(crate) mod choice;
pub(crate) mod named;
pub(crate) mod provider;
