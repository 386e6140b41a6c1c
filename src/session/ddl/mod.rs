//! Statements about an account's databases and containers.
//!
//! DataFusion runs DDL without asking a planner, and drops a table by deregistering it. These are
//! parsed here instead, so that only an explicit DROP can ever delete anything.

mod node;
mod parse;
mod plan;
mod properties;
mod run;
mod statement;

pub(super) use self::node::CosmosDdl;
pub(super) use self::parse::parse;
pub(super) use self::plan::plan;
pub(super) use self::run::run;
