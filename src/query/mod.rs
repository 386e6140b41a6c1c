//! Translates DataFusion expressions to predicates, and predicates to Cosmos SQL and to the
//! partition keys to read. It does no I/O.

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
