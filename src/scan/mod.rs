//! Reading a container.
//!
//! `spec` says what a scan reads, `read` fetches it, `exec` is the plan node, and `decode_options` are the
//! optimizer rules that change it. `sample` reads the documents that a schema is inferred from.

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
