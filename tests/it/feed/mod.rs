//! Tests of the change feed.

mod checkpoints;
mod helpers;
mod merges;
mod reading;
mod unsuitable_store;
