//! Tests of what queries cost. The emulator counts the documents loaded, by its model of the index.

mod aggregates;
mod explain;
mod filters;
mod helpers;
mod inference;
mod pages;
mod sorts;
