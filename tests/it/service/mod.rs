//! Tests of what the service and real networks do, and the emulator does not. The proxy plays the
//! service's part.

mod bad_strings;
mod check;
mod fallbacks;
mod network;
mod outages;
mod policies;
mod requests;
mod spark_options;
