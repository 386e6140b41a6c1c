//! Scripts, as editors save them, and the statements in them.

use std::io::Read;
use std::path::Path;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::console::Console;
use crate::failure::Failure;

const MAX_SCRIPT_BYTES: u64 = 256 * 1024 * 1024;

/// Reads a file, or standard input for `-`.
pub fn read(path: &Path, console: &Console) -> Result<String, Failure> {
    let unreadable = |why: &dyn std::fmt::Display| format!("cannot read {}: {why}", path.display());
    let source: Box<dyn Read> = match path == Path::new("-") {
        true => Box::new(std::io::stdin()),
        false => Box::new(std::fs::File::open(path).map_err(|error| unreadable(&error))?),
    };
    let mut bytes = Vec::new();
    source
        .take(MAX_SCRIPT_BYTES + 1)
        .read_to_end(&mut bytes)
        .map_err(|error| unreadable(&error))?;
    if bytes.len() as u64 > MAX_SCRIPT_BYTES {
        return Err(unreadable(&"it is over the limit of 256 MB").into());
    }
    let (text, encoding) = decode(&bytes).map_err(|why| unreadable(&why))?;
    if encoding == WINDOWS_1252 {
        console.say(format_args!("warning: {} is not UTF-8, and is read as Windows-1252: if that is wrong, save it as UTF-8", path.display()));
    }
    Ok(text)
}

/// Whether text that is not UTF-8 looks like Windows-1252. The statements may store their text, so
/// no rarer code page is guessed at.
fn is_western(bytes: &[u8]) -> bool {
    if bytes.is_ascii() || bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii()) {
        return false;
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(bytes, true);
    detector.guess(None, Utf8Detection::Deny) == WINDOWS_1252
}

fn decode(bytes: &[u8]) -> Result<(String, &'static Encoding), String> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [1..=127, 0, ..] => (UTF_16LE, 0),
        [0, 1..=127, ..] => (UTF_16BE, 0),
        _ if is_western(bytes) => (WINDOWS_1252, 0),
        _ => (UTF_8, 0),
    });
    let (text, is_damaged) = encoding.decode_without_bom_handling(&bytes[mark..]);
    if is_damaged || text.contains('\0') {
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
    Ok((with_line_feeds(text.trim_end_matches('\u{1a}')), encoding))
}

/// Makes every line end a line feed, except inside quotes, where it is data.
fn with_line_feeds(text: &str) -> String {
    let (mut result, mut at) = (String::with_capacity(text.len()), 0);
    while at < text.len() {
        let (length, is_code) = next_piece(text, at);
        let piece = &text[at..at + length];
        at += length;
        match piece.strip_suffix('\r').filter(|_| !is_code) {
            Some(line) => result.extend([
                line,
                if text[at..].starts_with('\n') {
                    ""
                } else {
                    "\n"
                },
            ]),
            None => result.push_str(piece),
        }
    }
    result
}

pub struct Statements<'a> {
    /// Those that a semicolon ends, without it.
    pub complete: Vec<&'a str>,
    /// What follows the last of them, unless that is only space and comments.
    pub unfinished: Option<&'a str>,
}

impl<'a> Statements<'a> {
    pub fn all(self) -> impl Iterator<Item = &'a str> {
        self.complete.into_iter().chain(self.unfinished)
    }
}

/// Cuts at the semicolons outside quotes and comments. It takes any text, so that the statements
/// before a mistake still run.
pub fn split(text: &str) -> Statements<'_> {
    let (mut complete, mut start, mut at) = (Vec::new(), None, 0);
    while at < text.len() {
        let (length, is_code) = next_piece(text, at);
        if is_code {
            start.get_or_insert(at);
        }
        if text[at..].starts_with(';') {
            complete.extend(start.take().map(|start| &text[start..at]));
        }
        at += length;
    }
    Statements {
        complete,
        unfinished: start.map(|start| &text[start..]),
    }
}

/// The length of the comment, quoted text or single character at a position, and whether it is
/// part of a statement.
fn next_piece(text: &str, at: usize) -> (usize, bool) {
    let rest = &text[at..];
    let up_to = |opening: usize, end: &str| {
        rest[opening..]
            .find(end)
            .map(|length| opening + length + end.len())
    };
    let (length, is_code) = match rest.chars().next().unwrap_or_default() {
        _ if rest.starts_with("--") => (rest.find(['\n', '\r']).map(|end| end + 1), false),
        _ if rest.starts_with("/*") => {
            comment_length(rest).map_or((None, true), |length| (Some(length), false))
        }
        _ if rest.starts_with("$$") => (up_to(2, "$$"), true),
        'e' | 'E'
            if rest[1..].starts_with('\'') && !text[..at].ends_with(char::is_alphanumeric) =>
        {
            (escaped_length(rest), true)
        }
        '\'' | '"' | '`' => (up_to(1, &rest[..1]), true),
        // Files that were joined together can have a byte-order mark in the middle.
        first => (
            Some(first.len_utf8()),
            !first.is_whitespace() && first != ';' && first != '\u{feff}',
        ),
    };
    (length.unwrap_or(rest.len()), is_code)
}

/// Block comments nest.
fn comment_length(text: &str) -> Option<usize> {
    let (bytes, mut depth, mut at) = (text.as_bytes(), 0, 0);
    loop {
        match bytes.get(at..at + 2)? {
            b"/*" => (depth, at) = (depth + 1, at + 2),
            b"*/" if depth == 1 => return Some(at + 2),
            b"*/" => (depth, at) = (depth - 1, at + 2),
            _ => at += 1,
        }
    }
}

/// In `E'...'`, a backslash escapes the quote.
fn escaped_length(text: &str) -> Option<usize> {
    let (bytes, mut at) = (text.as_bytes(), 2);
    loop {
        match (bytes.get(at)?, bytes.get(at + 1)) {
            (b'\\', _) | (b'\'', Some(b'\'')) => at += 2,
            (b'\'', _) => return Some(at + 1),
            _ => at += 1,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn semicolons_in_quotes_and_comments_end_nothing() {
        let text = "-- a;b\nSELECT ';', \"x;\", E'\\';' /* ; /* ; */ ; */;; \u{feff}SELECT 'it''s;'; SELECT 3 -- end";
        let found = split(text);
        assert_eq!(
            found.complete,
            [
                "SELECT ';', \"x;\", E'\\';' /* ; /* ; */ ; */",
                "SELECT 'it''s;'"
            ]
        );
        assert_eq!(found.unfinished, Some("SELECT 3 -- end"));
        assert_eq!(split("SELECT 1; -- done").unfinished, None);
        assert_eq!(split("SELECT 'open;").complete, [""; 0]);
    }

    #[test]
    fn a_carriage_return_survives_inside_quotes_only() {
        let text = "-- it's\rSELECT 'a\rb',\r\n'c\r\nd' -- e\r\n;";
        assert_eq!(
            decode(text.as_bytes()).unwrap().0,
            "-- it's\nSELECT 'a\rb',\n'c\r\nd' -- e\n;"
        );
    }

    #[test]
    fn marks_encodings_and_line_ends_do_not_matter() {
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

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::with_cases(2000) })]

        #[test]
        fn a_statement_is_never_cut_again(text in "[;'\"`eE$/*\\\\ é\n-]{0,24}") {
            for statement in split(&text).complete {
                prop_assert_eq!(split(statement).unfinished, Some(statement));
            }
        }
    }
}
