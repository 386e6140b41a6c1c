//! Parses, plans and runs the statements about an account's databases and containers.
//!
//! DataFusion runs DDL without asking a planner, and drops a table by deregistering it. So these
//! statements are handled here instead, and only an explicit DROP can ever delete anything.
//!
//! `parse` makes a `Statement` (in `statement`, with its `properties`). `plan` checks it and wraps
//! it in the plan node in `node`, which `run` executes. `use_schema` runs `USE`.

mod node;
mod parse;
mod plan;
mod properties;
mod run;
mod statement;
mod use_schema;

pub(super) use self::node::CosmosDdl;
pub(super) use self::parse::parse;
pub(super) use self::plan::plan;
pub(super) use self::run::run;
pub(super) use self::statement::Statement;
