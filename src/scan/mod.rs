//! Reading a container: the plan node, its optimizer rules, and the sample for inference.

pub(crate) mod aggregate;
mod custom;
pub(crate) mod exec;
pub(crate) mod filter_guard;
pub(crate) mod join;
pub(crate) mod metrics;
pub(crate) mod on_completion;
pub(crate) mod partitioning;
pub(crate) mod prefetch;
mod projection;
pub(crate) mod reader;
mod runtime_filter;
pub(crate) mod sample;
pub(crate) mod spec;
mod tasks;
pub(crate) mod top_k;
pub(crate) mod type_split;
