//! x

use super::predicate::Kind;
use super::value::Value;

/// The stored values that read as one SQL value.
pub(super) struct Equivalents {
    pub(super) values: Vec<Value>,
    /// Some values of this kind do too.
    pub(super) partial_kind: Option<Kind>,
    /// None of `values` can be mistaken for another value.
    pub(super) is_exact: bool,
}

impl Equivalents {
    pub(super) fn new(values: Vec<Value>) -> Self {
        Self {
            is_exact: !values.iter().any(Value::is_blurred),
            values,
            partial_kind: None,
        }
    }
}
