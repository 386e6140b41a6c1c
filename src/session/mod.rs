//! Installing everything in a DataFusion session, and planning the SQL that DataFusion does not.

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
mod json_operators;
mod modify;
mod not_in;
mod plan_writes;
mod query_planner;
mod sql_options;
mod sql_to_plan;
mod types;
mod values;
mod wildcards;
mod write_query;

pub use self::builder::CosmosSessionBuilder;
pub use self::cosmos_session::CosmosSession;
#[cfg(feature = "distributed")]
pub(crate) use self::{identity::item_identity, install::allow_large_joins};
