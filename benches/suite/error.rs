//! The benchmarks' result type.

/// A result with any error. An error ends the run, so none is inspected.
pub type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;
