//! What the planner says of a statement, and what stands on that.

mod columns;
mod effects;
mod forks;
mod warnings;
