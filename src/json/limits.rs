//! x

/// The service allows 128 levels.
pub(crate) const MAX_NESTING: usize = 150;
/// From here on, neighbouring integers are the same double.
pub(crate) const EXACT_INTEGERS: i64 = 1 << 53;
