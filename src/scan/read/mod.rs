//! Fetching for a scan: one file for each of its modes, and `partition` to choose among them.

mod aggregate;
pub(super) mod custom;
pub(super) mod pages;
pub(super) mod partition;
mod top_k;
