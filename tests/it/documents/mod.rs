//! Tests that a write from a table with an inferred schema keeps the original JSON of its
//! documents, including what the columns do not show.

mod copy;
mod helpers;
mod insert;
mod names;
mod property;
mod warnings;
