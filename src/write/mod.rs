//! Writing to a container: from rows, to a job for each document, to requests.

mod buffer;
pub(crate) mod check;
mod collisions;
mod dispatch;
mod failure;
mod input;
mod job;
pub(crate) mod modify;
mod patch;
mod patch_config;
pub(crate) mod plan;
mod progress;
mod range_queue;
mod rows;
pub(crate) mod sink;
pub(crate) mod subqueries;
#[cfg(test)]
mod tests;
mod transaction;
