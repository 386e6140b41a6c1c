//! Limits on JSON values that the decoder, the encoder and pushdown share.

/// The deepest nesting that is accepted in a type or an expression. It leaves a margin over the
/// service's limit of 128 levels.
pub(crate) const MAX_NESTING: usize = 150;
/// The magnitude from which a double cannot tell neighbouring integers apart.
pub(crate) const EXACT_INTEGER_LIMIT: i64 = 1 << 53;
