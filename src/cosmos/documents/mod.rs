//! Requests for documents: queries, point reads, writes and the change feed.
//!
//! `client` defines the `DocumentClient` that every such request goes through. The other files
//! build the requests of each kind, mostly as further methods of that client.

pub(super) mod admission;
mod batch;
pub(super) mod changes;
pub(super) mod client;
mod diagnostics;
pub(super) mod headers;
pub(super) mod items;
mod metrics;
pub(super) mod operation;
pub(super) mod page;
pub(super) mod pages;
pub(super) mod partials;
pub(super) mod probes;
pub(super) mod range_query;
