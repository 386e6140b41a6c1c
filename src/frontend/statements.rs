//! Splits SQL text into statements, taking account of quotes and comments.

use super::tokens::tokens;

/// Replaces CR and CRLF with a line feed, except inside quotes, where they are data.
pub(crate) fn normalize_line_ends(text: &str) -> String {
    let mut result = String::with_capacity(text.len());
    for token in tokens(text) {
        match token.text.strip_suffix('\r').filter(|_| !token.is_code()) {
            Some(line) => {
                result.push_str(line);
                if !text[token.end()..].starts_with('\n') {
                    result.push('\n');
                }
            }
            None => result.push_str(token.text),
        }
    }
    result
}

/// One statement, without its semicolon.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Statement<'a> {
    pub(crate) sql: &'a str,
    /// The number that an error gives its first line. It is `None` if the shell itself wrote the
    /// statement, so that an error does not show it.
    pub(crate) line: Option<usize>,
}

impl<'a> Statement<'a> {
    /// Returns a statement that is not part of a script.
    pub(crate) fn alone(sql: &'a str) -> Self {
        Self { sql, line: Some(1) }
    }

    /// Returns a statement that the shell runs for a command.
    pub(crate) fn generated(sql: &'a str) -> Self {
        Self { sql, line: None }
    }
}

/// Returns the statements of a script, each with its line in the script.
pub(crate) fn of_script(text: &str) -> impl Iterator<Item = Statement<'_>> {
    let (mut line, mut counted_to) = (1, 0);
    split(text).into_iter().map(move |sql| {
        // Each statement is a slice of the text.
        let start = sql.as_ptr().addr() - text.as_ptr().addr();
        line += text[counted_to..start].matches('\n').count();
        counted_to = start;
        Statement {
            sql,
            line: Some(line),
        }
    })
}

/// Splits text at the semicolons outside quotes and comments, and drops those. The last statement
/// needs none. It accepts invalid SQL, so that an error can name its statement.
pub fn split(text: &str) -> Vec<&str> {
    let (mut statements, mut start) = (Vec::new(), None);
    for token in tokens(text) {
        if token.is(";") {
            statements.extend(start.take().map(|start| &text[start..token.start]));
        } else if token.is_code() {
            start.get_or_insert(token.start);
        }
    }
    statements.extend(start.map(|start| &text[start..]));
    statements
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn semicolons_in_quotes_and_comments_do_not_end_a_statement() {
        let text = "-- a;b\nSELECT ';', \"x;\", E'\\';' /* ; /* ; */ ; */;; \u{feff}SELECT 'it''s;'; SELECT 3 -- end";
        assert_eq!(
            split(text),
            [
                "SELECT ';', \"x;\", E'\\';' /* ; /* ; */ ; */",
                "SELECT 'it''s;'",
                "SELECT 3 -- end"
            ]
        );
        assert_eq!(split("SELECT 1; -- done"), ["SELECT 1"]);
        assert_eq!(split("SELECT 'open;"), ["SELECT 'open;"]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::with_cases(2000) })]

        #[test]
        fn a_split_statement_does_not_split_again(text in "[;'\"`eE$/*\\\\ é\n-]{0,24}") {
            for statement in split(&text) {
                prop_assert_eq!(split(statement), vec![statement]);
            }
        }
    }
}
