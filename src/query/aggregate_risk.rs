//! Finds the values that would make the result of a `PartialQuery` untrusted.
//!
//! Such a result is dropped and the documents are fetched, so they are loaded twice. Asking the
//! index for one of these values first costs a page.

use super::aggregate::Measure;
use super::predicate::{Comparison, Kind, Predicate, Test};
use super::property::{Property, Shape};
use super::value::Value;
use crate::json::EXACT_INTEGER_LIMIT;

/// Matches the documents that put a measure at risk, among at most `documents` of them. It leaves
/// out text beyond U+D7FF, which only a pass over the index finds.
pub(crate) fn risky_values(measure: Measure, property: &Property, documents: usize) -> Predicate {
    let path = &property.path;
    let beyond = |magnitude: i64| {
        Predicate::any([
            Test::Compare(Comparison::AtLeast, Value::Integer(magnitude)).on(path),
            Test::Compare(Comparison::AtMost, Value::Integer(-magnitude)).on(path),
        ])
    };
    let documents = i64::try_from(documents.max(1)).unwrap_or(i64::MAX);
    match (measure, property.shape) {
        (Measure::Sum { is_exact: true, .. }, _) => beyond(EXACT_INTEGER_LIMIT / documents),
        _ if property.is_guaranteed => Predicate::FALSE,
        (Measure::Key(_), _) => Predicate::any([
            Test::Is(Kind::Object).on(path),
            Test::Is(Kind::Array).on(path),
            beyond(EXACT_INTEGER_LIMIT),
        ]),
        (Measure::Min(_) | Measure::Max(_), Shape::Integer { .. }) => beyond(EXACT_INTEGER_LIMIT),
        (Measure::Min(_) | Measure::Max(_), Shape::Text { .. }) => {
            Predicate::has_other_kind(path, Kind::String)
        }
        _ => Predicate::FALSE,
    }
}
