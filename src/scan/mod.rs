//! Scans a container.
//!
//! `spec` describes what a scan reads, `exec` is its plan node, `read` fetches the documents, and
//! `rules` holds the optimizer rules that push more work into it. `explain` shows a scan, with the
//! price from `cost`.
//!
//! When a scan is planned, `filter_plan` decides where each filter is applied, `partitioning` and
//! `tasks` choose the ranges and the requests, and `estimate` and `count` give its size.
//! `aggregation` and `top_k` describe those two modes. `projection` and `runtime_filter` narrow a
//! planned scan.
//!
//! `sample` reads the documents that a schema is inferred from. `index_check` then looks for values
//! that contradict it, and a scan warns of each `known_misfit`.

pub(crate) mod aggregation;
pub(crate) mod cost;
pub(crate) mod count;
pub(crate) mod estimate;
pub(crate) mod exec;
mod explain;
pub(crate) mod filter_plan;
pub(crate) mod index_check;
pub(crate) mod known_misfit;
pub(crate) mod partitioning;
mod projection;
mod read;
pub(crate) mod rules;
pub(crate) mod runtime_filter;
pub(crate) mod sample;
pub(crate) mod spec;
mod tasks;
pub(crate) mod top_k;
