//! Writing to a container: from rows, to a job for each document, to requests.

mod buffer;
mod changes;
pub(crate) mod check;
mod collisions;
mod dispatch;
mod document;
mod failure;
mod input;
mod job;
mod key_columns;
mod limits;
pub(crate) mod modify;
mod patch;
mod patch_config;
pub(crate) mod plan;
mod progress;
mod range_queue;
mod requests;
mod rows;
pub(crate) mod sink;
mod strategy;
pub(crate) mod subqueries;
#[cfg(test)]
mod tests;
mod transaction;
mod transitions;
