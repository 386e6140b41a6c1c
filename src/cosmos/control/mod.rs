//! Throughput control: groups that share a budget, in one process or among several.

pub(super) mod config;
pub(super) mod group;
pub(super) mod membership;
#[cfg(test)]
mod tests;
