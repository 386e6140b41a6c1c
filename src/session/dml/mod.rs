//! Plans INSERT, UPDATE, DELETE, MERGE and TRUNCATE on a container.
//!
//! `pending_write` has DataFusion plan a write as a query, and then wraps that in the write again.
//! For an INSERT, `insert_query` makes the query, `column_matching` pairs its columns with the
//! table's, and `insert` makes the write. `modify` does all that for the other statements. `values`
//! keeps DataFusion from casting what is written, and `wildcards` marks what came from `*`.
//!
//! `memory` carries out an UPDATE or a DELETE of a table in memory.

mod column_matching;
pub(super) mod insert;
mod insert_query;
pub(super) mod memory;
mod misfits;
pub(super) mod modify;
pub(super) mod pending_write;
mod values;
pub(super) mod wildcards;
