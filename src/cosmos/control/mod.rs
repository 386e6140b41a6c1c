//! Throughput control: groups that share a budget, in one process or among several.
//!
//! `config` checks the options, `group` keeps a group's budget at its rate, and `membership` shares
//! that rate with other processes.

pub(super) mod config;
pub(super) mod group;
pub(super) mod membership;
#[cfg(test)]
mod tests;
