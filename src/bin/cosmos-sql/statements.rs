//! Splits SQL text into statements, taking account of quotes and comments.

/// Replaces CR and CRLF with a line feed, except inside quotes, where they are data.
pub fn normalize_line_ends(text: &str) -> String {
    let (mut result, mut at) = (String::with_capacity(text.len()), 0);
    while at < text.len() {
        let Token { length, is_code } = next_token(text, at);
        let token = &text[at..at + length];
        at += length;
        match token.strip_suffix('\r').filter(|_| !is_code) {
            Some(line) => {
                result.push_str(line);
                if !text[at..].starts_with('\n') {
                    result.push('\n');
                }
            }
            None => result.push_str(token),
        }
    }
    result
}

/// The statements of a text.
pub struct Statements<'a> {
    /// The statements that end in a semicolon, without the semicolon.
    pub complete: Vec<&'a str>,
    /// The text after the last semicolon, unless it is only white space and comments.
    pub unfinished: Option<&'a str>,
}

impl<'a> Statements<'a> {
    /// Returns the complete statements, then the unfinished one.
    pub fn all(self) -> impl Iterator<Item = &'a str> {
        self.complete.into_iter().chain(self.unfinished)
    }
}

/// Splits text at the semicolons outside quotes and comments. It accepts invalid SQL, so that the
/// statements before a syntax error still run.
pub fn split(text: &str) -> Statements<'_> {
    let (mut complete, mut start, mut at) = (Vec::new(), None, 0);
    while at < text.len() {
        let Token { length, is_code } = next_token(text, at);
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

/// A comment, a quoted text or a single character.
struct Token {
    /// The length in bytes.
    length: usize,
    /// Whether it is statement text, as opposed to a comment, white space or a semicolon.
    is_code: bool,
}

/// Returns the token that starts at byte `at`. An unclosed quote or block comment counts as code
/// and runs to the end of the text.
fn next_token(text: &str, at: usize) -> Token {
    let rest = &text[at..];
    let up_to = |opening: usize, end: &str| {
        rest[opening..]
            .find(end)
            .map(|length| opening + length + end.len())
    };
    let (length, is_code) = match rest.chars().next().unwrap_or_default() {
        _ if rest.starts_with("--") => (rest.find(['\n', '\r']).map(|end| end + 1), false),
        _ if rest.starts_with("/*") => {
            block_comment_length(rest).map_or((None, true), |length| (Some(length), false))
        }
        _ if rest.starts_with("$$") => (up_to(2, "$$"), true),
        'e' | 'E'
            if rest[1..].starts_with('\'') && !text[..at].ends_with(char::is_alphanumeric) =>
        {
            (escape_string_length(rest), true)
        }
        '\'' | '"' | '`' => (up_to(1, &rest[..1]), true),
        // Files that were joined together can have a byte-order mark in the middle.
        first => (
            Some(first.len_utf8()),
            !first.is_whitespace() && first != ';' && first != '\u{feff}',
        ),
    };
    Token {
        length: length.unwrap_or(rest.len()),
        is_code,
    }
}

/// Returns the length of the block comment that starts `text`, or `None` if it is not closed. Block
/// comments nest.
fn block_comment_length(text: &str) -> Option<usize> {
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

/// Returns the length of the `E'...'` string that starts `text`, or `None` if it is not closed. In
/// such a string, a backslash escapes a quote.
fn escape_string_length(text: &str) -> Option<usize> {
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
    fn semicolons_in_quotes_and_comments_do_not_end_a_statement() {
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

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::with_cases(2000) })]

        #[test]
        fn a_split_statement_does_not_split_again(text in "[;'\"`eE$/*\\\\ é\n-]{0,24}") {
            for statement in split(&text).complete {
                prop_assert_eq!(split(statement).unfinished, Some(statement));
            }
        }
    }
}
