//! The parts that the plan nodes of scans, change feeds and writes share.

pub(crate) mod decode;
pub(crate) mod display;
pub(crate) mod metrics;
pub(crate) mod on_completion;
pub(crate) mod partitions;
pub(crate) mod prefetch;
