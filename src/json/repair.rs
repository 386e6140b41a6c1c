//! Repairs the strings that the service returns although JSON forbids them: those with a raw
//! control character, or with bytes that are not UTF-8.

use std::io::Write;

/// What takes the place of bytes that are not UTF-8.
#[derive(Debug, Clone, Copy)]
pub(crate) enum BadBytes {
    /// U+FFFD, for text that is read.
    Replace,
    /// Half of a surrogate pair, for a document that would be written back. It can be skipped, and
    /// no parser takes it as text.
    MakeUnreadable,
}

/// Returns the JSON with its control characters escaped and without its bad bytes, or `None` if it
/// has neither.
pub(crate) fn repaired(json: &[u8], bad_bytes: BadBytes) -> Option<Vec<u8>> {
    // These folds have no early exit, so that they are vectorized.
    let is_plain = json
        .iter()
        .fold(i8::MAX, |least, byte| least.min(*byte as i8))
        >= b' ' as i8;
    let has_controls = || json.iter().fold(u8::MAX, |least, byte| least.min(*byte)) < b' ';
    if is_plain || (is_utf8(json) && !(has_controls() && has_control_in_string(json))) {
        return None;
    }
    let (mut out, mut strings) = (Vec::with_capacity(json.len()), Strings::default());
    for part in json.utf8_chunks() {
        for byte in part.valid().bytes() {
            if strings.is_raw_control(byte) {
                let _ = write!(out, "\\u{byte:04x}");
            } else {
                out.push(byte);
            }
        }
        if !part.invalid().is_empty() {
            out.extend_from_slice(match bad_bytes {
                BadBytes::Replace => "\u{fffd}".as_bytes(),
                BadBytes::MakeUnreadable => b"\\udc80",
            });
        }
    }
    Some(out)
}

pub(crate) fn is_utf8(text: &[u8]) -> bool {
    simdutf8::basic::from_utf8(text).is_ok()
}

fn has_control_in_string(json: &[u8]) -> bool {
    let mut strings = Strings::default();
    json.iter().any(|byte| strings.is_raw_control(*byte))
}

/// Follows JSON text into and out of its strings.
#[derive(Default)]
struct Strings {
    is_inside: bool,
    is_escaped: bool,
}

impl Strings {
    /// Takes the next byte, and returns whether it is a control character in a string.
    fn is_raw_control(&mut self, byte: u8) -> bool {
        self.is_inside ^= byte == b'"' && !self.is_escaped;
        self.is_escaped = byte == b'\\' && !self.is_escaped;
        self.is_inside && byte < b' '
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_strings_are_repaired() {
        let replace = |json: &[u8]| repaired(json, BadBytes::Replace);
        assert_eq!(replace("{\n\t\"é\\\"\": \"\\\\\"\r\n}".as_bytes()), None);
        assert_eq!(
            replace(b"[\n\"\\\"\x01\n\xc3(\"]").as_deref(),
            Some("[\n\"\\\"\\u0001\\u000a\u{fffd}(\"]".as_bytes())
        );
    }
}
