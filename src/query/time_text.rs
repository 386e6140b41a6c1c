//! Conditions on a date or timestamp column that depend on how its ISO 8601 text is spelled.

use super::predicate::{Anchor, Comparison, Kind, Predicate, Test};
use super::value::Value;
use crate::json::path::Path;
use crate::json::time::{SECOND, TimeMode, iso_instant};

/// The dates from 1700 to 2199, which fit every date and timestamp type.
const VALID_DATE: &str = "((1[7-9]|2[01])([0-9]{2}-((0[1-9]|1[0-2])-(0[1-9]|1[0-9]|2[0-8])|\
    (0[13-9]|1[0-2])-(29|30)|(0[13578]|1[02])-31)|(0[48]|[2468][048]|[13579][26])-02-29)|2000-02-29)";
const VALID_TIME: &str = "[T ]([01][0-9]|2[0-3]):[0-5][0-9](:[0-5][0-9]([.][0-9]{1,9})?)?";
const VALID_OFFSET: &str = "(Z|[+-](0[0-9]|1[0-4])(:?[0-5][0-9])?)";
/// About the same years, in nanoseconds since the epoch.
const VALID_NANOSECONDS: (i128, i128) = (-8_500_000_000 * SECOND, 7_200_000_000 * SECOND);

/// Matches at least the documents whose value reads as NULL: all but those that are valid in a
/// usual spelling, or as a whole number of `unit` nanoseconds.
pub(super) fn may_be_null(path: &Path, unit: i128, mode: TimeMode) -> Predicate {
    let valid = match mode {
        // A local time may not exist, or exist twice, on the day that the clocks change.
        TimeMode::LocalMilliseconds => format!("^{VALID_DATE}{VALID_TIME}{VALID_OFFSET}$"),
        _ => format!("^{VALID_DATE}({VALID_TIME}{VALID_OFFSET}?)?$"),
    };
    let (earliest, latest) = VALID_NANOSECONDS;
    Predicate::any([
        Predicate::all([
            Test::Is(Kind::String).not_on(path),
            Test::Is(Kind::Integer).not_on(path),
        ]),
        Test::Compare(Comparison::Less, Value::integer(earliest / unit)).on(path),
        Test::Compare(Comparison::Greater, Value::integer(latest / unit)).on(path),
        is_other_string(path, valid),
        // In the service's regular expressions, `$` also matches before a final line break.
        Test::Matches(Anchor::End, "\n".to_owned()).on(path),
    ])
}

/// Rules out the documents with text in UTC that is minutes beyond the bound `at`. Only such text
/// sorts by its time: any other may be up to a day out of place.
pub(super) fn within_utc_bound(
    path: &Path,
    order: Comparison,
    at: i128,
    mode: TimeMode,
) -> Option<Predicate> {
    /// The bound is cut to the minute, and a leap second belongs to the next one.
    const MARGIN: i128 = 120 * SECOND;
    const UP_TO_MINUTES: usize = "2026-03-01T10:00".len();
    let (order, at) = if order.is_lower_bound() {
        (Comparison::AtLeast, at - MARGIN)
    } else {
        (Comparison::Less, at + MARGIN)
    };
    let bound = iso_instant(at, 0)?.get(..UP_TO_MINUTES)?.to_owned();
    let in_utc = match mode {
        TimeMode::LocalMilliseconds => "^[0-9-]{10}T[0-9]{2}:[0-9:.]+(Z|[+]00(:?00)?)$",
        _ => "^[0-9-]{10}T[0-9]{2}:[0-9:.]+(Z|[+]00(:?00)?)?$",
    };
    Some(Predicate::any([
        Test::Is(Kind::Number).on(path),
        Test::Compare(order, Value::Text(bound)).on(path),
        is_other_string(path, in_utc.to_owned()),
    ]))
}

/// Matches the documents whose property is a string that does not match `pattern`.
fn is_other_string(path: &Path, pattern: String) -> Predicate {
    Predicate::all([
        Test::Is(Kind::String).on(path),
        Test::MatchesRegex(pattern).not_on(path),
    ])
}
