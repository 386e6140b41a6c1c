//! All traffic to the service. Nothing here knows DataFusion.

pub(crate) mod account;
pub(crate) mod admin;
pub(crate) mod changes;
pub(crate) mod channel;
mod client;
pub(crate) mod container;
mod credential;
pub(crate) mod item;
mod management;
pub(crate) mod pages;
pub(crate) mod range;
pub(crate) mod range_query;
mod reply;
mod rest;
pub(crate) mod retry;
mod session_tokens;
pub(crate) mod statement;
pub(crate) mod status;
pub(crate) mod throughput;
pub(crate) mod usage;
