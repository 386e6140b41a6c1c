//! Reads a script, in any of the encodings and line ends that editors commonly save.

use std::io::Read;
use std::path::Path;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::statements::normalize_line_ends;
use crate::Error;

const MAX_SCRIPT_BYTES: u64 = 256 * 1024 * 1024;

/// Reads and decodes a file, or standard input if the path is `-`.
pub(crate) fn read(path: &Path) -> Result<String, Error> {
    let unreadable = |why: &dyn std::fmt::Display| {
        Error::Invalid(format!("cannot read {}: {why}", path.display()))
    };
    let source: Box<dyn Read> = if path == Path::new("-") {
        Box::new(std::io::stdin())
    } else {
        Box::new(std::fs::File::open(path).map_err(|error| unreadable(&error))?)
    };
    let mut bytes = Vec::new();
    source
        .take(MAX_SCRIPT_BYTES + 1)
        .read_to_end(&mut bytes)
        .map_err(|error| unreadable(&error))?;
    if bytes.len() as u64 > MAX_SCRIPT_BYTES {
        return Err(unreadable(&"it is over the limit of 256 MB"));
    }
    let (text, encoding) = decode(&bytes).map_err(|why| unreadable(&why))?;
    if encoding == WINDOWS_1252 {
        tracing::warn!(
            "{} is not UTF-8, and is read as Windows-1252: if that is wrong, save it as UTF-8",
            path.display()
        );
    }
    Ok(text)
}

/// Returns whether the bytes are not UTF-8 and look like Windows-1252. Rarer code pages are never
/// guessed, because statements may store wrongly decoded text.
fn looks_like_windows_1252(bytes: &[u8]) -> bool {
    if bytes.is_ascii() || bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii()) {
        return false;
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(bytes, true);
    detector.guess(None, Utf8Detection::Deny) == WINDOWS_1252
}

/// Decodes a script and normalizes its line ends. Returns the text and the detected encoding.
fn decode(bytes: &[u8]) -> Result<(String, &'static Encoding), String> {
    // Without a byte-order mark, a zero byte in the first character indicates UTF-16.
    let (encoding, bom_length) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [1..=127, 0, ..] => (UTF_16LE, 0),
        [0, 1..=127, ..] => (UTF_16BE, 0),
        _ if looks_like_windows_1252(bytes) => (WINDOWS_1252, 0),
        _ => (UTF_8, 0),
    });
    let (text, is_malformed) = encoding.decode_without_bom_handling(&bytes[bom_length..]);
    if is_malformed || text.contains('\0') {
        let line = 1 + text
            .split(['\u{fffd}', '\0'])
            .next()
            .unwrap_or_default()
            .matches('\n')
            .count();
        return Err(format!(
            "line {line} is not {}: save the file as UTF-8",
            encoding.name()
        ));
    }
    // DOS tools end a file with Ctrl-Z.
    Ok((
        normalize_line_ends(text.trim_end_matches('\u{1a}')),
        encoding,
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_carriage_return_survives_inside_quotes_only() {
        let text = "-- it's\rSELECT 'a\rb',\r\n'c\r\nd' -- e\r\n;";
        assert_eq!(
            decode(text.as_bytes()).unwrap().0,
            "-- it's\nSELECT 'a\rb',\n'c\r\nd' -- e\n;"
        );
    }

    #[test]
    fn byte_order_marks_encodings_and_line_ends_do_not_matter() {
        let text = "SELECT 'Köln';\r\nSELECT 2";
        let utf16 = |order: fn(u16) -> [u8; 2], mark: &str| {
            format!("{mark}{text}")
                .encode_utf16()
                .flat_map(order)
                .collect::<Vec<u8>>()
        };
        let saved = [
            format!("\u{feff}{text}").into_bytes(),
            utf16(u16::to_le_bytes, "\u{feff}"),
            utf16(u16::to_be_bytes, "\u{feff}"),
            utf16(u16::to_le_bytes, ""),
            text.chars().map(|c| c as u8).collect(),
        ];
        for bytes in saved {
            assert_eq!(decode(&bytes).unwrap().0, "SELECT 'Köln';\nSELECT 2");
        }
        assert_eq!(
            decode(b"SELECT '\xc3\xa9';\nSELECT 'K\xf6ln'").unwrap_err(),
            "line 2 is not UTF-8: save the file as UTF-8"
        );
    }
}
