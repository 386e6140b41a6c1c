//! The JSON scalars that a query compares properties with.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};

use crate::json::EXACT_INTEGER_LIMIT;
use crate::json::text::exact_integer;

/// A non-null JSON scalar, which is sent as a query parameter.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(untagged)]
pub(crate) enum Value {
    Boolean(bool),
    Integer(i64),
    Float(f64),
    Text(String),
}

impl Value {
    /// Creates a number from a double. A whole number below 2^53 becomes an `Integer`.
    pub(crate) fn float(number: f64) -> Self {
        exact_integer(number).map_or(Self::Float(number), Self::Integer)
    }

    /// Creates a number from an integer. One that overflows an `i64` becomes a `Float`.
    pub(crate) fn integer(number: i128) -> Self {
        i64::try_from(number).map_or(Self::Float(number as f64), Self::Integer)
    }

    pub(crate) fn as_double(&self) -> Option<f64> {
        match self {
            Self::Integer(number) => Some(*number as f64),
            Self::Float(number) => Some(*number),
            _ => None,
        }
    }

    /// Whether this number is so large that the service's doubles may not tell it from its
    /// neighbours.
    pub(crate) fn is_imprecise(&self) -> bool {
        self.as_double()
            .is_some_and(|number| number.abs() >= EXACT_INTEGER_LIMIT as f64)
    }

    /// An estimate of the bytes that this value adds to a request as a parameter.
    pub(crate) fn size(&self) -> usize {
        const NAME_AND_PUNCTUATION: usize = 40;
        NAME_AND_PUNCTUATION
            + match self {
                Self::Text(text) => text
                    .bytes()
                    .map(|b| if b < 0x23 || b == b'\\' { 6 } else { 1 })
                    .sum(),
                _ => 24,
            }
    }

    /// Compares values as the service stores them: two numbers are equal if they are the same
    /// double.
    pub(crate) fn cmp_as_stored(&self, other: &Self) -> Ordering {
        let rank = |value: &Self| match value {
            Self::Boolean(flag) => u8::from(*flag),
            Self::Integer(_) | Self::Float(_) => 2,
            Self::Text(_) => 3,
        };
        match (self, other, self.as_double().zip(other.as_double())) {
            (Self::Text(a), Self::Text(b), _) => a.cmp(b),
            (.., Some((a, b))) => a.total_cmp(&b),
            _ => rank(self).cmp(&rank(other)),
        }
    }
}

impl Ord for Value {
    fn cmp(&self, other: &Self) -> Ordering {
        let exactly = |value: &Self| match value {
            Self::Integer(number) => i128::from(*number),
            Self::Float(number) => *number as i128,
            _ => 0,
        };
        self.cmp_as_stored(other)
            .then_with(|| exactly(self).cmp(&exactly(other)))
    }
}

impl PartialOrd for Value {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Value {}

/// Whether comparing this text with any other gives the same result in UTF-8 and UTF-16 order.
///
/// Arrow uses UTF-8 order, and it is not known which the service uses.
pub(crate) fn sorts_same_in_utf16(text: &str) -> bool {
    text.chars().all(|c| c <= '\u{D7FF}')
}
