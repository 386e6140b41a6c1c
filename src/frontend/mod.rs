//! What the shell, the server and the Python package share, so that they behave alike. It uses only the
//! library's public API.
//!
//! **What this module exports is for those programs, and may change in any release.**
//!
//! - `context` opens their session on their `accounts`, and `demo` has the sample database.
//! - `script_file` reads a script, and `script` checks it before it runs.
//! - `mistake` explains an error with an `excerpt`, and `suggest` picks among the `names` that the
//!   session knows.
//! - `tokens`, `keywords`, `statements` and `references` read SQL that may not parse.
//! - `results` and `printable` prepare rows to be shown, `summary` words a statement's progress and cost, and
//!   `escape` makes stored text safe for a terminal.
//! - `lock` locks the state that they share between tasks.

mod accounts;
pub(crate) mod context;
pub(crate) mod demo;
pub(crate) mod escape;
mod excerpt;
pub(crate) mod keywords;
pub(crate) mod lock;
pub(crate) mod mistake;
pub(crate) mod names;
mod printable;
pub(crate) mod references;
mod results;
mod script;
pub(crate) mod script_file;
pub(crate) mod statements;
mod suggest;
pub(crate) mod summary;
pub(crate) mod tokens;

pub use self::accounts::Accounts;
pub use self::context::{STACK_BYTES, init_session, open_session};
pub use self::demo::start as start_demo;
pub use self::mistake::{explain_error, message_of};
pub(crate) use self::printable::to_printable;
pub use self::results::{is_endless, json_union_as_text};
pub use self::script::{ScriptError, check_params_are_used, check_scripts, params_for};
pub use self::statements::split as split_statements;
pub use self::summary::running as progress_line;
