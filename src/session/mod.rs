//! Installs Cosmos DB in a DataFusion session, and plans the SQL that DataFusion does not.
//!
//! `builder` and `install` set a session up. They register the `catalogs`, the `extensions` and
//! the `rules`. `server_client` forks one for a client of the server.
//!
//! # The path of a statement
//!
//! 1. `cosmos_session` receives the SQL, and has it parsed by `parse`, with its `parameters`.
//!    The statements that this crate runs itself go to `commands`. `statement_kinds` tells the
//!    others apart, and `secrets` keeps their keys out of errors and printed plans.
//! 2. `sql_to_plan` makes the logical plan, once `syntax` has found no clause that would be
//!    dropped. `rewrite` turns other dialects' spellings into
//!    DataFusion's, `table_functions` opens tables that no catalog has, and `dml` has a write
//!    planned as a query. `names` settles what each name means. `planned_statement` reads the
//!    statement's verb and its `effects` from the plan, and checks read-only. `sql_options` checks
//!    the application's other limits. `preview` wraps the plan of a write that is only to be shown.
//! 3. The analyzer rule in `plan_writes` finishes the writes. The other `rules` follow.
//! 4. `query_planner` makes the physical plan, which calls the providers in `table/`. `explain`
//!    names a write's verb in it.
//!
//! Steps 3 and 4 also apply to `SessionContext::sql` and to DataFrames. `scripts` runs start-up SQL,
//! whose views stay `deferred` until step 2 meets their names.

mod builder;
mod catalogs;
mod commands;
mod cosmos_session;
mod deferred;
mod dml;
mod effects;
mod explain;
mod extensions;
mod install;
#[cfg(feature = "mirror")]
mod mirrors;
mod names;
mod parameters;
mod parse;
mod plan_writes;
mod planned_statement;
mod preview;
mod query_planner;
mod rewrite;
mod rules;
mod scripts;
mod secrets;
#[cfg(feature = "server")]
mod server_client;
mod sql_options;
mod sql_to_plan;
mod statement_kinds;
mod syntax;
mod table_functions;

pub use self::builder::CosmosSessionBuilder;
pub use self::cosmos_session::CosmosSession;
pub use self::effects::Effects;
pub use self::planned_statement::PlannedStatement;
#[cfg(feature = "distributed")]
pub(crate) use self::{extensions::identity::item_identity, install::allow_large_joins};
