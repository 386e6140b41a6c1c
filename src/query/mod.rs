//! Translates DataFusion expressions to predicates, and predicates to Cosmos SQL and to the
//! partition keys to read. It does no I/O.
//!
//! - `translate` turns a filter into a `predicate`. `resolver` finds the `property` that it reads,
//!   and `condition`, `text_column`, `array`, `pattern`, `identity` and `template` translate the
//!   tests of each kind, with the values in `value`, `value_list` and `equivalents`.
//! - `sql` writes the query text, and `size` says whether it is small enough to send.
//! - `route` finds the partition keys that a predicate is limited to.
//! - `aggregate` builds the query for partial aggregates, and `index` says what can be sorted by.
//! - `custom` and `tokens` read a Cosmos query that a user has written.

pub(crate) mod aggregate;
mod array;
mod condition;
pub(crate) mod custom;
mod equivalents;
pub(crate) mod identity;
pub(crate) mod index;
mod pattern;
pub(crate) mod predicate;
pub(crate) mod property;
mod resolver;
pub(crate) mod route;
mod size;
pub(crate) mod sql;
mod template;
#[cfg(test)]
mod tests;
mod text_column;
pub(crate) mod tokens;
pub(crate) mod translate;
pub(crate) mod value;
pub(crate) mod value_list;
