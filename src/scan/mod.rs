//! Scans a container.
//!
//! `spec` describes what a scan reads, `exec` is its plan node, `read` fetches the documents, and
//! `rules` holds the optimizer rules that push more work into it. `sample` reads the documents that
//! a schema is inferred from.
//!
//! When a scan is planned, `filter_plan` decides where each filter is applied, `partitioning` and
//! `tasks` choose the ranges and the requests, and `estimate` gives its size. `aggregation` and
//! `top_k` describe those two modes. `projection` and `runtime_filter` narrow a planned scan.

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
