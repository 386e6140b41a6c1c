//! Estimates whether a predicate is small enough to send.

use super::predicate::{Predicate, TemplatePart, Test};
use super::value::Value;

/// The SDK plans a query by recursing over its terms, so their number is limited.
const MAX_TERMS: usize = 256;
/// This leaves enough of the service's limit of 512 KB for the lists and the projection.
const MAX_BYTES: usize = 128 * 1024;

impl Predicate {
    /// The size that the predicate adds to every query, however it is split. A top-level list can
    /// be split over several queries, so only its largest row counts.
    pub(super) fn unsplittable_size(&self) -> QuerySize {
        let size_of_part = |part: &Self| match part {
            Self::OneOf(list) => {
                let row_sizes = list
                    .rows()
                    .iter()
                    .map(|row| row.iter().map(Value::size).sum());
                QuerySize {
                    terms: 1,
                    bytes: row_sizes.max().unwrap_or(0),
                }
            }
            other => other.size(),
        };
        self.conjuncts()
            .iter()
            .map(size_of_part)
            .fold(QuerySize::default(), QuerySize::plus)
    }

    fn size(&self) -> QuerySize {
        let one = |bytes: usize| QuerySize { terms: 1, bytes };
        match self {
            Self::Constant(_) => QuerySize::default(),
            Self::And(parts) | Self::Or(parts) => parts
                .iter()
                .map(Self::size)
                .fold(QuerySize::default(), QuerySize::plus),
            Self::OneOf(list) if list.paths().len() == 1 => one(list.size()),
            Self::OneOf(list) => QuerySize {
                terms: list.rows().len(),
                bytes: list.size(),
            },
            Self::Test { path, test, .. } => one(path.0.iter().map(String::len).sum::<usize>()
                + match test {
                    Test::Is(_) | Test::IsWhole => 0,
                    Test::In(values) => values.iter().map(Value::size).sum(),
                    Test::Compare(_, value) | Test::ArrayContains(value) => value.size(),
                    Test::Matches(_, text)
                    | Test::MatchesIgnoringCase(_, text)
                    | Test::MatchesRegex(text) => 6 * text.len(),
                }),
            Self::Exists { path, condition } => one(path.to_string().len()).plus(condition.size()),
            Self::Template(pieces) => one(pieces
                .iter()
                .map(|piece| match piece {
                    TemplatePart::Sql(text) => text.len(),
                    TemplatePart::Property(path) => path.to_string().len(),
                    TemplatePart::Value(value) => value.size(),
                })
                .sum()),
        }
    }
}

/// The estimated size of a predicate in a query.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct QuerySize {
    terms: usize,
    bytes: usize,
}

impl QuerySize {
    fn plus(self, other: Self) -> Self {
        Self {
            terms: self.terms + other.terms,
            bytes: self.bytes + other.bytes,
        }
    }

    /// Whether a query has room to say this much twice.
    pub(super) fn can_be_repeated(self) -> bool {
        2 * self.bytes <= MAX_BYTES
    }

    /// Whether the size is within the limits for one query.
    pub(super) fn is_sendable(self) -> bool {
        self.terms <= MAX_TERMS && self.bytes <= MAX_BYTES
    }
}
