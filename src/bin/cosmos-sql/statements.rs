//! Splits SQL text into statements, taking account of quotes and comments.

/// Makes every line end a line feed, except inside quotes, where it is data.
pub fn with_line_feeds(text: &str) -> String {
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
