//! The product from outside: through the real SDK, to servers on loopback.

mod aggregates;
mod catalog;
mod custom_query;
mod distributed;
mod faults;
mod feed;
mod joins;
mod limits;
mod modify;
mod pushdown_property;
mod regions;
mod round_trip_property;
mod scan;
mod schema;
mod settings;
mod shell;
mod sign_in;
mod sql_files;
mod support;
mod throughput;
mod times;
mod top_k;
mod write;
mod write_rules;
