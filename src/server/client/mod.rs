//! One client's state, and how its statements run: `prepared` describes and binds them, `portals` plans
//! and runs them, and `commands` has those that need no plan.

mod commands;
mod portals;
mod prepared;
mod state;

pub(super) use self::state::{Client, Prepared};
