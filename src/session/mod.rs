//! Installs Cosmos DB in a DataFusion session, and plans the SQL that DataFusion does not.
//!
//! `builder` and `install` set a session up. They register the `catalogs`, the table factories in
//! `factory`, the SQL types in `types`, the function in `identity`, and the rules below. `files`
//! adds the file formats on request.
//!
//! # The path of a statement
//!
//! 1. `cosmos_session` receives the SQL, and hands statements about databases and containers to
//!    `ddl`. Others are parsed with `by_name`, and adjusted by `json_operators` and `clauses`.
//! 2. `sql_to_plan` makes the logical plan, with `wildcards`, `write_query` and `values`.
//!    `sql_options` checks that the statement is allowed.
//! 3. The analyzer rule in `plan_writes` plans the other writes. It uses `insert` and
//!    `column_matching` for an INSERT, and `modify` and `assignments` for an UPDATE or a DELETE.
//!    The rule in `not_in` corrects `IN (subquery)`.
//! 4. `query_planner` makes the physical plan, which calls the providers in `table/`. Before that,
//!    `unnest_filters` and `join_counts` tell those providers what the plan above them needs.
//!
//! Steps 3 and 4 also apply to `SessionContext::sql` and to DataFrames.

mod assignments;
mod builder;
mod by_name;
mod catalogs;
mod clauses;
mod column_matching;
mod cosmos_session;
mod ddl;
mod factory;
mod files;
mod identity;
mod insert;
mod install;
mod join_counts;
mod json_operators;
mod modify;
mod not_in;
mod plan_writes;
mod query_planner;
mod sql_options;
mod sql_to_plan;
mod types;
mod unnest_filters;
mod values;
mod wildcards;
mod write_query;

pub use self::builder::CosmosSessionBuilder;
pub use self::cosmos_session::CosmosSession;
#[cfg(feature = "distributed")]
pub(crate) use self::{identity::item_identity, install::allow_large_joins};
