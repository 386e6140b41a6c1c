//! The parts that the plan nodes of scans, change feeds and writes share.
//!
//! `partitions` spreads the work, `prefetch` fetches ahead, and `decode` turns a page into a batch.
//! `metrics` and `display` serve EXPLAIN. `on_completion` is a node that acts after its input ends.
//! `lambda_variables` lets an expression with a lambda move to another node. `folder` holds the
//! files that a statement keeps for later ones, such as its `rejects`.

pub(crate) mod decode;
pub(crate) mod display;
pub(crate) mod folder;
pub(crate) mod lambda_variables;
pub(crate) mod metrics;
pub(crate) mod on_completion;
pub(crate) mod partitions;
pub(crate) mod prefetch;
pub(crate) mod rejects;
