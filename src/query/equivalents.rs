//! The stored JSON values that decode to one SQL value.

use super::predicate::Kind;
use super::value::Value;

/// The stored values that decode to one SQL value. In a text column, for example, both `"7"` and
/// `7` decode to `'7'`.
pub(super) struct Equivalents {
    pub(super) values: Vec<Value>,
    /// A JSON type of which some values also decode to it, but cannot be listed.
    pub(super) partial_kind: Option<Kind>,
    /// The service matches `values` only with stored values that decode to the SQL value.
    pub(super) is_exact: bool,
}

impl Equivalents {
    pub(super) fn new(values: Vec<Value>) -> Self {
        Self {
            is_exact: !values.iter().any(Value::is_imprecise),
            values,
            partial_kind: None,
        }
    }
}
