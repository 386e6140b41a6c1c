//! Sending one request: through the SDK or over the REST API, with retries.

pub(super) mod client;
pub(super) mod reply;
pub(super) mod rest;
pub(super) mod retry;
mod sdk;
mod user_agent;
