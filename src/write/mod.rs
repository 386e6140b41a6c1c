//! Writing to a container: from rows, to a job for each document, to requests.

mod collisions;
mod dispatch;
mod drain;
mod job;
mod lane;
pub(crate) mod modify;
mod patch;
mod patch_config;
pub(crate) mod plan;
mod rows;
pub(crate) mod sink;
pub(crate) mod subqueries;
mod tally;
#[cfg(test)]
mod tests;
mod transaction;
