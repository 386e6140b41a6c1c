//! Takes JSON apart without parsing its values, so that each keeps its very text.
//!
//! It is for JSON that the service sent or that has been checked. On other input it stops early or
//! gives pieces that are not JSON, and never panics.

use std::borrow::Cow;

use super::text::without_lone_surrogates;

/// One property of an object.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Member<'a> {
    /// The name as it is written, with its quotes.
    label: &'a [u8],
    pub(crate) value: &'a [u8],
}

impl<'a> Member<'a> {
    pub(crate) fn name(&self) -> Cow<'a, str> {
        let inside = self.label.get(1..self.label.len().saturating_sub(1)).unwrap_or_default();
        if !inside.contains(&b'\\') {
            return std::str::from_utf8(inside).unwrap_or_default().into();
        }
        let mended = without_lone_surrogates(self.label);
        let name: Option<String> =
            serde_json::from_slice(mended.as_deref().unwrap_or(self.label)).ok();
        name.unwrap_or_default().into()
    }

    /// Appends `"name":value,`.
    pub(crate) fn copy_to(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.label);
        out.push(b':');
        out.extend_from_slice(self.value);
        out.push(b',');
    }
}

/// The properties of an object. Any other value has none.
pub(crate) fn members(object: &[u8]) -> impl Iterator<Item = Member<'_>> {
    let mut rest = object.trim_ascii_start().strip_prefix(b"{").unwrap_or_default();
    std::iter::from_fn(move || {
        let label = take_value(&mut rest, b":")?;
        Some(Member { label, value: take_value(&mut rest, b",")? })
    })
}

/// The items of an array. Any other value has none.
pub(crate) fn items(array: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = array.trim_ascii_start().strip_prefix(b"[").unwrap_or_default();
    std::iter::from_fn(move || take_value(&mut rest, b","))
}

/// Takes the next value off the text, and the separator after it.
fn take_value<'a>(rest: &mut &'a [u8], separator: &[u8]) -> Option<&'a [u8]> {
    let text = rest.trim_ascii_start();
    let (value, after) = text.split_at_checked(value_length(text)?)?;
    *rest = after.trim_ascii_start().strip_prefix(separator).unwrap_or_default();
    Some(value)
}

/// The length of the value that the text begins with. None if there is none, or it does not end.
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

fn string_length(text: &[u8]) -> Option<usize> {
    let mut at = 1;
    loop {
        at += memchr::memchr2(b'"', b'\\', text.get(at..)?)?;
        if text[at] == b'"' {
            return Some(at + 1);
        }
        at += 2;
    }
}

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
        assert_eq!(found.iter().map(Member::name).collect::<Vec<_>>(), ["ab", "c", ""]);
        assert_eq!([text(found[1].value), text(found[2].value)], ["-1e3", "null"]);
        let inner: Vec<_> = items(found[0].value).map(text).collect();
        assert_eq!(inner, ["1.0", r#""]\\""#, r#"{"x":"\ud83d"}"#]);
        assert_eq!(members(b"{ }").count() + items(b"[ ]").count() + members(b"[1]").count(), 0);
    }

    #[test]
    fn whatever_a_parser_takes_is_split_as_it_would_split_it() {
        let seed = OBJECT.replace("\\ud83d", "y");
        for text in mutations(&seed, 5000) {
            let text = text.as_bytes();
            let found: Vec<_> = members(text).map(|member| (member.name(), member.value)).collect();
            if let Ok(serde_json::Value::Object(parsed)) = serde_json::from_slice(text) {
                let parse = |value| serde_json::from_slice(value).unwrap();
                let ours = found.into_iter().map(|(name, value)| (name.into_owned(), parse(value)));
                assert_eq!(ours.collect::<serde_json::Map<_, _>>(), parsed);
            }
        }
    }
}
