//! The parts that the plan nodes of scans, change feeds and writes share.
//!
//! `partitions` spreads the work, `prefetch` fetches ahead, and `decode` turns a page into a batch.
//! `metrics` and `display` serve EXPLAIN. `on_completion` is a node that acts after its input ends.

pub(crate) mod decode;
pub(crate) mod display;
pub(crate) mod metrics;
pub(crate) mod on_completion;
pub(crate) mod partitions;
pub(crate) mod prefetch;
