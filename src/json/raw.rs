//! Splits JSON objects and arrays without parsing their values, so that each value keeps its exact
//! text.
//!
//! The input should be JSON that the service sent or that has been validated. On other input these
//! functions stop early or return slices that are not JSON, but never panic.

use std::borrow::Cow;
use std::sync::LazyLock;

use memchr::memmem::Finder;

use super::text::without_lone_surrogates;

/// One property of an object.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Member<'a> {
    /// The name as it is written, with its quotes.
    pub(crate) quoted_name: &'a [u8],
    pub(crate) value: &'a [u8],
}

impl<'a> Member<'a> {
    /// The name, with its escapes decoded.
    pub(crate) fn name(&self) -> Cow<'a, str> {
        let inside = self
            .quoted_name
            .get(1..self.quoted_name.len().saturating_sub(1))
            .unwrap_or_default();
        if !inside.contains(&b'\\') {
            return std::str::from_utf8(inside).unwrap_or_default().into();
        }
        let repaired = without_lone_surrogates(self.quoted_name);
        let name: Option<String> =
            serde_json::from_slice(repaired.as_deref().unwrap_or(self.quoted_name)).ok();
        name.unwrap_or_default().into()
    }

    /// Whether the member has this name. It is faster than comparing `name()`, because a name
    /// without escapes is compared as bytes.
    pub(crate) fn is_named(&self, name: &str) -> bool {
        match self.quoted_name {
            [_, inside @ .., _] if !inside.contains(&b'\\') => inside == name.as_bytes(),
            _ => self.name() == name,
        }
    }

    /// Whether the name could be that of a system property: it begins with `_`, or with an escape
    /// that might stand for `_`.
    pub(crate) fn may_be_reserved(&self) -> bool {
        matches!(self.quoted_name, [_, b'_' | b'\\', ..])
    }

    /// Appends `"name":value,`.
    pub(crate) fn copy_to(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.quoted_name);
        out.push(b':');
        out.extend_from_slice(self.value);
        out.push(b',');
    }
}

/// Iterates over the members of an object. Any other value yields nothing.
pub(crate) fn members(object: &[u8]) -> impl Iterator<Item = Member<'_>> {
    let mut rest = object
        .trim_ascii_start()
        .strip_prefix(b"{")
        .unwrap_or_default();
    std::iter::from_fn(move || {
        let quoted_name = take_value(&mut rest, b":")?;
        Some(Member {
            quoted_name,
            value: take_value(&mut rest, b",")?,
        })
    })
}

/// The rest of the object's text, starting at the value of the named member. The value itself is
/// not scanned, which matters if it is large.
pub(crate) fn text_from_member<'a>(object: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let mut rest = object.trim_ascii_start().strip_prefix(b"{")?;
    loop {
        let quoted_name = take_value(&mut rest, b":")?;
        if (Member {
            quoted_name,
            value: b"",
        })
        .is_named(name)
        {
            return Some(rest);
        }
        take_value(&mut rest, b",")?;
    }
}

/// Whether some name in the text might begin with `_`. There may be false positives, but this is
/// much faster than checking each name.
pub(crate) fn may_have_reserved_name(json: &[u8]) -> bool {
    static PREFIXES: LazyLock<[Finder; 2]> =
        LazyLock::new(|| [Finder::new(b"\"_"), Finder::new(b"\"\\u")]);
    PREFIXES.iter().any(|prefix| prefix.find(json).is_some())
}

/// Iterates over the items of an array. Any other value yields nothing.
pub(crate) fn items(array: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = array
        .trim_ascii_start()
        .strip_prefix(b"[")
        .unwrap_or_default();
    std::iter::from_fn(move || take_value(&mut rest, b","))
}

/// Like [`items`], but returns `None` if the array is truncated.
pub(crate) fn complete_items(array: &[u8]) -> Option<Vec<&[u8]>> {
    let (mut rest, mut items) = (array.trim_ascii_start().strip_prefix(b"[")?, Vec::new());
    loop {
        rest = rest.trim_ascii_start();
        match rest {
            [b']', ..] => return Some(items),
            [b',', after @ ..] => rest = after,
            _ => {
                let (item, after) = rest.split_at_checked(value_length(rest)?)?;
                items.push(item);
                rest = after;
            }
        }
    }
}

/// Consumes the next value of `rest` and the separator after it. If the separator is missing,
/// `rest` becomes empty.
#[inline]
fn take_value<'a>(rest: &mut &'a [u8], separator: &[u8]) -> Option<&'a [u8]> {
    let text = rest.trim_ascii_start();
    let (value, after) = text.split_at_checked(value_length(text)?)?;
    *rest = after
        .trim_ascii_start()
        .strip_prefix(separator)
        .unwrap_or_default();
    Some(value)
}

/// The length of the value at the start of the text, or `None` if it is missing or truncated.
#[inline]
fn value_length(text: &[u8]) -> Option<usize> {
    match text.first()? {
        b'"' => string_length(text),
        b'{' | b'[' => nested_length(text),
        b'}' | b']' | b',' => None,
        _ => {
            let ends = |byte: &u8| matches!(byte, b',' | b'}' | b']') || byte.is_ascii_whitespace();
            Some(text.iter().position(ends).unwrap_or(text.len()))
        }
    }
}

/// The length, with quotes, of the string at the start of the text.
#[inline]
fn string_length(text: &[u8]) -> Option<usize> {
    let mut at = 1;
    loop {
        at += quote_or_backslash(text.get(at..)?)?;
        if text[at] == b'"' {
            return Some(at + 1);
        }
        at += 2;
    }
}

/// Finds the first `"` or `\`, eight bytes at a time. Most strings are too short for a call to
/// `memchr` to pay off.
#[inline]
fn quote_or_backslash(text: &[u8]) -> Option<usize> {
    const ONES: u64 = u64::MAX / 0xff;
    let (words, tail) = text.as_chunks::<8>();
    for (at, word) in words.iter().enumerate() {
        let word = u64::from_le_bytes(*word);
        // Subtracting sets the top bit of each ASCII byte that is equal. The borrow can set it in
        // later bytes too, but only the first match is used.
        let equal = |byte: u8| (word ^ (ONES * u64::from(byte))).wrapping_sub(ONES);
        let matches = (equal(b'"') | equal(b'\\')) & !word & (ONES * 0x80);
        if matches != 0 {
            return Some(8 * at + matches.trailing_zeros() as usize / 8);
        }
    }
    Some(8 * words.len() + tail.iter().position(|byte| matches!(byte, b'"' | b'\\'))?)
}

/// The length of the object or array at the start of the text.
fn nested_length(text: &[u8]) -> Option<usize> {
    let (mut at, mut depth) = (0, 0_usize);
    loop {
        match text.get(at)? {
            b'"' => at += string_length(&text[at..])? - 1,
            b'{' | b'[' => depth += 1,
            b'}' | b']' if depth == 1 => return Some(at + 1),
            b'}' | b']' => depth -= 1,
            _ => {}
        }
        at += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fuzz::mutations;

    const OBJECT: &str = r#" { "a\u0062" : [1.0, "]\\", {"x":"\ud83d"}] , "c":-1e3,"":null } "#;

    #[test]
    fn values_keep_their_text() {
        let text = |bytes: &[u8]| String::from_utf8(bytes.to_vec()).unwrap();
        let found: Vec<_> = members(OBJECT.as_bytes()).collect();
        assert_eq!(
            found.iter().map(Member::name).collect::<Vec<_>>(),
            ["ab", "c", ""]
        );
        assert_eq!(
            [text(found[1].value), text(found[2].value)],
            ["-1e3", "null"]
        );
        let inner: Vec<_> = items(found[0].value).map(text).collect();
        assert_eq!(inner, ["1.0", r#""]\\""#, r#"{"x":"\ud83d"}"#]);
        assert_eq!(
            members(b"{ }").count() + items(b"[ ]").count() + members(b"[1]").count(),
            0
        );
    }

    #[test]
    fn a_truncated_array_has_no_complete_items() {
        let array = br#"[{"a":"]"} , {"b":[2]},3]"#;
        assert_eq!(complete_items(array), Some(items(array).collect()));
        assert!((0..array.len()).all(|length| complete_items(&array[..length]).is_none()));
    }

    #[test]
    fn a_string_ends_at_its_quote_whatever_comes_before() {
        for filler in ["a", "é", "¢", "ܐ", "\\\"", "\\\\", "#", "]"] {
            for count in 0..20 {
                let string = format!("\"{}\"", filler.repeat(count));
                let text = format!("{string},\"another string\"");
                assert_eq!(string_length(text.as_bytes()), Some(string.len()), "{text}");
                assert_eq!(string_length(&string.as_bytes()[..string.len() - 1]), None);
            }
        }
    }

    #[test]
    fn an_escape_does_not_hide_a_name() {
        let object = br#"{"a_b":"x", "\u005fts":[1]}"#;
        assert!(may_have_reserved_name(object) && !may_have_reserved_name(br#"{"a_b":"x"}"#));
        assert_eq!(
            members(object)
                .map(|m| m.may_be_reserved())
                .collect::<Vec<_>>(),
            [false, true]
        );
        assert_eq!(text_from_member(object, "_ts"), Some(&b"[1]}"[..]));
        assert_eq!(text_from_member(object, "x"), None);
    }

    #[test]
    fn valid_objects_split_as_serde_json_parses_them() {
        let seed = OBJECT.replace("\\ud83d", "y");
        for text in mutations(&seed, 5000) {
            let text = text.as_bytes();
            let found: Vec<_> = members(text)
                .map(|member| (member.name(), member.value))
                .collect();
            if let Ok(serde_json::Value::Object(parsed)) = serde_json::from_slice(text) {
                let parse = |value| serde_json::from_slice(value).unwrap();
                let actual = found
                    .into_iter()
                    .map(|(name, value)| (name.into_owned(), parse(value)));
                assert_eq!(actual.collect::<serde_json::Map<_, _>>(), parsed);
            }
        }
    }
}
