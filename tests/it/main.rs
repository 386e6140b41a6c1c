//! The integration tests. They use the public API and the `cosmos-sql` binary, and go through the
//! real SDK to servers on 127.0.0.1. Start with `support`, which describes the set-up.

mod admin;
mod aggregates;
mod bindings;
mod catalog;
mod change;
mod custom_query;
mod distributed;
mod documents;
mod embedding;
mod errors;
mod faults;
mod feed;
mod files;
mod index;
mod inferred_values;
mod joins;
mod layout;
mod limits;
mod live;
#[cfg(unix)]
mod prompt;
mod public_api;
mod pushdown_property;
mod recipes;
mod regions;
mod round_trip_property;
mod safety;
mod scan;
mod schema;
mod service;
mod settings;
mod shell;
mod shell_errors;
mod shell_read_only;
mod sign_in;
mod spellings;
mod sql_files;
mod statements;
mod storage;
mod subqueries;
mod support;
mod throughput;
mod times;
mod top_k;
mod write;
