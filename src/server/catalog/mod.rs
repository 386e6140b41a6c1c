//! Answers the queries with which clients list tables and columns. They run in a context of their
//! own, which has PostgreSQL's syntax and folds names, and holds no user's table.
//!
//! - `query` decides whether a query is one of these, and plans it.
//! - `tables` has the definitions, which read the facts that `snapshot` gathers.
//! - `expressions` and `functions` turn PostgreSQL's spellings into DataFusion's. `empty` takes out
//!   the tables that never have rows, and with them most of what DataFusion could not plan.
//! - `probe` finds the tables whose columns a query can return, so that no other is sampled.
//! - `syntax` builds and reads pieces of syntax trees.

mod empty;
mod expressions;
mod functions;
mod probe;
mod query;
mod snapshot;
mod syntax;
mod tables;

pub(super) use self::query::CatalogQuery;
pub(super) use self::snapshot::Source;
