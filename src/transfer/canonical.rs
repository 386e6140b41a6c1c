//! Gives one text to all the spellings of a document, and finds where two documents differ.

use std::cmp::Ordering;

use crate::json::documents::parse;
use crate::json::encode::close_bracket;
use crate::json::is_metadata_property;
use crate::json::raw::{self, Member};
use crate::json::text::{loses_digits, parse_float, parse_integer, push_float, push_json};

/// Returns a document with its properties sorted, and its strings and numbers in one spelling.
/// It leaves out the system properties, and the top-level property `ignored`.
pub(super) fn canonical(document: &[u8], ignored: Option<&str>) -> Vec<u8> {
    let is_kept = |member: &Member<'_>| {
        let name = member.name();
        !is_metadata_property(&name) && Some(name.as_ref()) != ignored
    };
    let mut out = Vec::with_capacity(document.len());
    push_object(raw::members(document).filter(is_kept), &mut out);
    out
}

fn push_object<'a>(members: impl Iterator<Item = Member<'a>>, out: &mut Vec<u8>) {
    let mut members: Vec<_> = members.map(|it| (it.name(), it)).collect();
    members.sort_by(|a, b| a.0.cmp(&b.0));
    out.push(b'{');
    for (_, member) in members {
        push_value(member.quoted_name, out);
        out.push(b':');
        push_value(member.value, out);
        out.push(b',');
    }
    close_bracket(out, b'}');
}

#[recursive::recursive]
fn push_value(json: &[u8], out: &mut Vec<u8>) {
    match json {
        [b'{', ..] => push_object(raw::members(json), out),
        [b'[', ..] => {
            out.push(b'[');
            for item in raw::items(json) {
                push_value(item, out);
                out.push(b',');
            }
            close_bracket(out, b']');
        }
        // A string with half of a surrogate pair cannot be parsed, and keeps its text.
        [b'"', ..]
            if json.contains(&b'\\')
                && let Ok(text) = parse::<String>(json) =>
        {
            push_json(&text, out)
        }
        // Two integers of 64 bits may be one double.
        [b'-' | b'0'..=b'9', ..]
            if let Some(whole) = parse_integer(json)
                && whole.unsigned_abs() <= u64::MAX.into() =>
        {
            push_json(&whole, out)
        }
        [b'-' | b'0'..=b'9', ..]
            if !loses_digits(json)
                && let Some(number) = parse_float(json) =>
        {
            push_float(number, out)
        }
        _ => out.extend_from_slice(json),
    }
}

/// Returns the paths at which two canonical documents differ, such as `items[1].price`.
pub(super) fn differing_paths(left: &[u8], right: &[u8]) -> Vec<String> {
    let mut paths = Vec::new();
    add_differing_paths(left, right, "", &mut paths);
    paths.dedup();
    paths
}

#[recursive::recursive]
fn add_differing_paths(left: &[u8], right: &[u8], path: &str, paths: &mut Vec<String>) {
    match (left, right) {
        _ if left == right => {}
        ([b'{', ..], [b'{', ..]) => {
            let (mut lefts, mut rights) = (
                raw::members(left).peekable(),
                raw::members(right).peekable(),
            );
            loop {
                let order = match (lefts.peek(), rights.peek()) {
                    (Some(left), Some(right)) => left.name().cmp(&right.name()),
                    (Some(_), None) => Ordering::Less,
                    (None, Some(_)) => Ordering::Greater,
                    (None, None) => return,
                };
                let (left, right) = (
                    lefts.next_if(|_| order.is_le()),
                    rights.next_if(|_| order.is_ge()),
                );
                let [left_value, right_value] =
                    [left, right].map(|it| it.map_or(&b""[..], |it| it.value));
                if let Some(member) = left.or(right).filter(|_| left_value != right_value) {
                    add_differing_paths(
                        left_value,
                        right_value,
                        &child(path, &member.name()),
                        paths,
                    );
                }
            }
        }
        ([b'[', ..], [b'[', ..]) if raw::items(left).count() == raw::items(right).count() => {
            let pairs = raw::items(left).zip(raw::items(right)).zip(1..);
            for ((left, right), number) in pairs.filter(|((left, right), _)| left != right) {
                add_differing_paths(left, right, &format!("{path}[{number}]"), paths);
            }
        }
        _ => paths.push(path.to_owned()),
    }
}

/// Appends a name to a path, in quotes unless it is a plain word.
fn child(path: &str, name: &str) -> String {
    let separator = if path.is_empty() { "" } else { "." };
    if !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || c == '_') {
        format!("{path}{separator}{name}")
    } else {
        format!("{path}{separator}\"{}\"", name.replace('"', "\"\""))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn paths(left: &str, right: &str) -> Vec<String> {
        let [left, right] = [left, right].map(|it| canonical(it.as_bytes(), None));
        let paths = differing_paths(&left, &right);
        assert_eq!(paths.is_empty(), left == right);
        paths
    }

    #[test]
    fn spelling_order_and_system_properties_do_not_count() {
        let left = r#"{"a":1,"b":{"x":"é/","y":[1e2,-0.0,1e20]},"c":"\ud83d","_ts":1}"#;
        let right = r#"{ "c":"\ud83d", "\u0062" : {"y":[100, 0, 100000000000000000000],"x":"\u00e9\/"}, "a":1.0 }"#;
        assert_eq!(paths(left, right), [""; 0]);
    }

    #[test]
    fn kinds_absence_and_digits_count() {
        for (left, right, path) in [
            (r#"{"a":10115}"#, r#"{"a":"10115"}"#, "a"),
            (r#"{"a":null}"#, "{}", "a"),
            (r#"{"a":{}}"#, r#"{"a":[]}"#, "a"),
            (
                r#"{"a":9007199254740993}"#,
                r#"{"a":9007199254740992}"#,
                "a",
            ),
            (
                r#"{"a":1152921504606846976}"#,
                r#"{"a":1152921504606847000}"#,
                "a",
            ),
            (r#"{"a":"\ud83d"}"#, r#"{"a":"\ufffd"}"#, "a"),
            (r#"{"a":{"_ts":1}}"#, r#"{"a":{"_ts":2}}"#, "a._ts"),
            (
                r#"{"a":[1,{"b.c":2}]}"#,
                r#"{"a":[1,{"b.c":3}]}"#,
                r#"a[2]."b.c""#,
            ),
            (r#"{"a":[1]}"#, r#"{"a":[1,null]}"#, "a"),
            (r#"{"a":1,"a":2}"#, r#"{"a":2}"#, "a"),
        ] {
            assert_eq!(paths(left, right), [path]);
            assert_eq!(paths(right, left), [path]);
        }
    }
}
