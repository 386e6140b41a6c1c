//! The `cosmos-sql` shell. It is in the library so that the Python package can hold it too. It uses
//! only the library's public API, and `frontend`.
//!
//! **What this module exports is for those two programs, and may change in any release.**
//!
//! - `program` reads the `arguments`, and runs scripts, the `prompt`, or a subcommand such as
//!   `check`, `mirror`, `serve` or `worker`. `tls` reads their certificates, and `failure` has the
//!   exit codes.
//! - `runner` runs each statement. It prints rows through `output`, and `progress` and warnings
//!   through `console`. `first_rows` cuts a long result, `preview` shows what a write would do,
//!   and `signals` cancels a statement.
//! - `stats` records each statement in a file. `terminal` knows the screen's width and colours.

mod arguments;
mod check;
mod console;
mod failure;
mod first_rows;
mod mirror;
mod output;
mod preview;
mod program;
mod progress;
mod prompt;
mod runner;
#[cfg(feature = "server")]
mod serve;
mod signals;
mod stats;
mod terminal;
mod tls;
mod worker;

pub use self::program::run_program;
