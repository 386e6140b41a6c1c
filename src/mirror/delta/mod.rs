//! The part of the [Delta protocol] that a mirror needs. Nothing here knows of Cosmos DB.
//!
//! `actions` has the entries of the log, and `snapshot` a table's state after some of them. `log`
//! reads and adds commits, with the help of `checkpoint`. `schema` and `deletion_vector` convert to
//! and from Delta's forms. `storage` reaches the table's files.
//!
//! [Delta protocol]: https://github.com/delta-io/delta/blob/master/PROTOCOL.md

pub(super) mod actions;
mod checkpoint;
pub(super) mod deletion_vector;
pub(super) mod log;
pub(super) mod schema;
pub(super) mod snapshot;
pub(crate) mod storage;
