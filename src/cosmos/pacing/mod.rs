//! Rate limits on request units, requests and bytes.

pub(super) mod budget;
pub(super) mod limiter;
pub(super) mod pacer;
pub(super) mod request_size;
#[cfg(test)]
mod tests;
