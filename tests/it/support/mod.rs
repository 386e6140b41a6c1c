//! What the integration tests share. A test file imports it with `use crate::support::*`.
//!
//! Most tests start a [`Fixture`], which connects these parts on 127.0.0.1:
//!
//! ```text
//! Session (the product) --> Proxy (records requests, injects faults) --> Emulator
//! Database (sets up and inspects data) --------------------------------> Emulator
//! ```

mod assertions;
mod database;
mod documents;
mod fixture;
mod folder;
mod logs;
pub mod network;
pub mod postgres;
pub mod process;
pub mod property;
mod proxy;
mod rows;
mod session;
pub mod sources;
mod sql;
mod status;
#[cfg(unix)]
pub mod terminal;

pub use assertions::{assert_contains, wait_until};
pub use database::Database;
pub use documents::{NUMBERED_COLUMNS, numbered, with_ids};
pub use fixture::Fixture;
pub use folder::TempFolder;
pub use logs::take_logs;
pub use network::closed_url;
pub use proxy::{ACCOUNT_KEY, Fault, Proxy, Reply, Request, RequestKind, RequestLog};
pub use rows::json_rows;
pub use session::{Session, new_context};
pub use sql::{SAMPLE_FIRST_TWO, change_feed_ddl, copy_to_t, copy_to_u, table_ddl};
pub use status::Status;
