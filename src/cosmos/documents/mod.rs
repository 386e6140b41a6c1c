//! Requests for documents: queries, point reads, writes and the change feed.

pub(super) mod changes;
pub(super) mod client;
pub(super) mod items;
pub(super) mod pages;
pub(super) mod range_query;
