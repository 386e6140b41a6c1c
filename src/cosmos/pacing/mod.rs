//! Rate limits on request units, requests and bytes.
//!
//! A request waits for its `pacer`, which has a `limiter` for each rate. `budget` estimates the
//! request units from the `request_size`.

pub(super) mod budget;
pub(super) mod limiter;
pub(super) mod pacer;
pub(super) mod request_size;
#[cfg(test)]
mod tests;
