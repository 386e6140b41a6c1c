//! Translates conditions on a text column. Such a column holds strings, and also the JSON text of
//! every other type of value.

use super::equivalents::Equivalents;
use super::predicate::{Anchor, Comparison, Kind, Predicate, Test, Translation};
use super::value::{Value, sorts_same_in_utf16};
use crate::json::path::Path;
use crate::json::text::{parse_float, parse_integer, push_number};

/// The JSON types with too many values to list, each with a lower and an upper bound on the text of
/// its values.
const TEXT_RANGES: [(Kind, &str, &str); 3] = [
    (Kind::Number, "-", ":"),
    (Kind::Array, "[", "\\"),
    (Kind::Object, "{", "|"),
];

/// The stored values that decode to `text`: the string itself, and any other value that has it as
/// its JSON text. `is_canonical` says that numbers are normalized when decoded.
pub(super) fn equivalents(text: &str, is_canonical: bool) -> Equivalents {
    let other = match text {
        "true" | "false" => Some(Value::Boolean(text == "true")),
        _ => number(text, is_canonical),
    };
    let has_many_forms = !is_canonical && other.as_ref().is_some_and(|v| v.as_double().is_some());
    let mut found = Equivalents::new(
        [Value::Text(text.to_owned())]
            .into_iter()
            .chain(other)
            .collect(),
    );
    found.is_exact &= !has_many_forms;
    found.partial_kind = match text.as_bytes() {
        [b'[', .., b']'] if is_json(text) => Some(Kind::Array),
        [b'{', .., b'}'] if is_json(text) => Some(Kind::Object),
        _ => None,
    };
    found
}

fn is_json(text: &str) -> bool {
    serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok()
}

/// The number that decodes to this text, if there is one.
fn number(text: &str, is_canonical: bool) -> Option<Value> {
    let token = text.as_bytes();
    if !matches!(token, [b'-' | b'0'..=b'9', ..]) || !is_json(text) {
        return None;
    }
    let mut canonical = Vec::new();
    push_number(token, &mut canonical);
    let double = parse_float(token).filter(|_| canonical == token || !is_canonical)?;
    Some(parse_integer(token).map_or(Value::Float(double), Value::integer))
}

/// Matches the documents whose property is not null and is none of `values`.
pub(super) fn is_none_of(path: &Path, values: &[Value]) -> Predicate {
    let differs = |kind: Kind, is_of_kind: fn(&Value) -> bool| {
        let excluded = values
            .iter()
            .filter(|value| is_of_kind(value))
            .cloned()
            .collect();
        Predicate::all([Test::Is(kind).on(path), Test::In(excluded).not_on(path)])
    };
    Predicate::any([
        differs(Kind::String, |value| matches!(value, Value::Text(_))),
        differs(Kind::Number, |value| value.as_double().is_some()),
        differs(Kind::Boolean, |value| matches!(value, Value::Boolean(_))),
        Test::Is(Kind::Array).on(path),
        Test::Is(Kind::Object).on(path),
    ])
}

/// Translates an ordering comparison with `text`.
pub(super) fn compare(path: &Path, order: Comparison, text: &str) -> Translation {
    let strings = if sorts_same_in_utf16(text) {
        Translation::exact(Test::Compare(order, Value::Text(text.to_owned())).on(path))
    } else {
        Translation::superset(Test::Is(Kind::String).on(path))
    };
    let outcomes = TEXT_RANGES.map(|(kind, below, above)| {
        let outcome = if text <= below {
            Some(order.is_lower_bound())
        } else if text >= above {
            Some(!order.is_lower_bound())
        } else {
            None
        };
        (kind, outcome)
    });
    with_other_kinds(path, strings, outcomes, |value| order.holds(value, text))
}

/// Translates a test for a prefix, suffix or substring, or its negation if `holds` is false.
pub(super) fn matches(path: &Path, anchor: Anchor, text: &str, holds: bool) -> Translation {
    let test = Test::Matches(anchor, text.to_owned()).on_expecting(path, holds);
    let strings = if holds {
        test
    } else {
        Predicate::all([Test::Is(Kind::String).on(path), test])
    };
    with_other_kinds_matching(path, Translation::exact(strings), anchor, text, holds)
}

/// Extends a test of strings for `text` at `anchor`, or its negation if `holds` is false, to the
/// other JSON types.
pub(super) fn with_other_kinds_matching(
    path: &Path,
    strings: Translation,
    anchor: Anchor,
    text: &str,
    holds: bool,
) -> Translation {
    let may_be_in_container = |open: char, close: char| {
        (!anchor.fixes_start() || text.starts_with(open))
            && (!anchor.fixes_end() || text.ends_with(close))
    };
    let outcomes = [
        (Kind::Number, may_be_in_number(text, anchor)),
        (Kind::Array, may_be_in_container('[', ']')),
        (Kind::Object, may_be_in_container('{', '}')),
    ]
    .map(|(kind, may_match)| (kind, (!may_match).then_some(!holds)));
    with_other_kinds(path, strings, outcomes, |value| {
        holds == anchor.holds(value, text)
    })
}

/// Whether `text` could occur at `anchor` in the JSON text of a number.
fn may_be_in_number(text: &str, anchor: Anchor) -> bool {
    // A minus sign can only begin a number or its exponent, so no number contains `2024-03`.
    let has_misplaced_sign = text
        .as_bytes()
        .windows(2)
        .any(|pair| pair[1] == b'-' && !b"eE".contains(&pair[0]));
    let can_begin =
        !anchor.fixes_start() || text.starts_with(|c: char| c == '-' || c.is_ascii_digit());
    let can_end = !anchor.fixes_end() || text.ends_with(|c: char| c.is_ascii_digit());
    text.bytes().all(|byte| b"0123456789+-.eE".contains(&byte))
        && !has_misplaced_sign
        && can_begin
        && can_end
}

/// Extends a test of strings to the other JSON types.
///
/// A type's outcome is `Some(true)` if all its values pass, `Some(false)` if none does, and `None`
/// if DataFusion must test each one. `passes` tests the text of a boolean.
fn with_other_kinds(
    path: &Path,
    strings: Translation,
    outcomes: [(Kind, Option<bool>); 3],
    passes: impl Fn(&str) -> bool,
) -> Translation {
    let flags = [false, true]
        .into_iter()
        .filter(|flag| passes(&flag.to_string()));
    let booleans = match flags.map(Value::Boolean).collect::<Vec<_>>() {
        both if both.len() == 2 => Test::Is(Kind::Boolean),
        fewer => Test::In(fewer),
    };
    let kinds = outcomes
        .into_iter()
        .filter(|(_, outcome)| *outcome != Some(false))
        .map(|(kind, outcome)| Translation {
            predicate: Test::Is(kind).on(path),
            is_exact: outcome.is_some(),
        });
    Translation::any(
        [strings, Translation::exact(booleans.on(path))]
            .into_iter()
            .chain(kinds),
    )
}
