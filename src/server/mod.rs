//! A server for PostgreSQL's protocol, behind `cosmos-sql serve`. Each client gets a fork of one
//! session.
//!
//! | Job | Files |
//! | --- | --- |
//! | Accepting and signing in | `listener`, `handshake`, and `shared` for what all clients have in common |
//! | The protocol's messages | `wire`, `connection`, `error` |
//! | What a client may do | `command` parses PostgreSQL's own statements, and `allowed` lists the others |
//! | Running a statement | `client`, `planner`, `execution`, `portal`, `log` |
//! | A connection's state | `settings`, `transaction`, `context`, `casts` |
//! | Values | `types`; `literals`, `parameters`, `assigned` and `decode` for those that come in; `encode` and `copy` for those that go out |
//! | `pg_catalog` and `information_schema` | `catalog` |

mod allowed;
mod assigned;
mod casts;
mod catalog;
mod client;
mod command;
mod connection;
mod context;
mod copy;
mod decode;
mod encode;
mod error;
mod execution;
mod handshake;
mod listener;
mod literals;
mod log;
mod parameters;
mod planner;
mod portal;
mod settings;
mod shared;
mod transaction;
mod types;
mod wire;

pub(crate) use self::context::make_tables;
pub(crate) use self::listener::Server;
pub(crate) use self::shared::{DATABASE, Limits};
