//! Scans a container.
//!
//! `spec` describes what a scan reads, `exec` is its plan node, `read` fetches the documents, and
//! `rules` holds the optimizer rules that push more work into it. `sample` reads the documents that
//! a schema is inferred from.

pub(crate) mod aggregation;
pub(crate) mod estimate;
pub(crate) mod exec;
pub(crate) mod filter_plan;
pub(crate) mod partitioning;
mod projection;
mod read;
pub(crate) mod rules;
mod runtime_filter;
pub(crate) mod sample;
pub(crate) mod spec;
mod tasks;
pub(crate) mod top_k;
