//! Separates what was typed or pasted at the prompt into statements and commands.

use crate::frontend::tokens::{Token, tokens};

/// The words that are commands when they stand alone on a line.
const COMMAND_WORDS: &[&str] = &["exit", "help", "quit"];

/// The first thing in the input.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Step<'a> {
    /// A statement that ended in a semicolon, without the semicolon.
    Statement(&'a str),
    /// A command, which runs to the end of its line.
    Command {
        line: &'a str,
        /// The statement before it, if no semicolon has ended that.
        unfinished: Option<&'a str>,
    },
    /// The end of the input.
    End { unfinished: Option<&'a str> },
}

/// Returns the first step of the input, and the text after it.
pub(crate) fn next_step(text: &str) -> (Step<'_>, &str) {
    let mut start = None;
    for token in tokens(text).filter(Token::is_code) {
        let rest = &text[token.start..];
        if token.is("\\") || (start.is_none() && starts_command(&token, rest)) {
            let (line, after) = rest.split_at(rest.find('\n').unwrap_or(rest.len()));
            let unfinished = start.map(|start| &text[start..token.start]);
            return (Step::Command { line, unfinished }, after);
        }
        match (token.is(";"), start) {
            (true, Some(start)) => return (Step::Statement(&text[start..token.start]), &rest[1..]),
            (false, None) => start = Some(token.start),
            _ => {}
        }
    }
    let unfinished = start.map(|start| &text[start..]);
    (Step::End { unfinished }, "")
}

/// Returns the step that reaches the end of the input: a command on its last line, or the end.
pub(crate) fn last_step(mut text: &str) -> Step<'_> {
    loop {
        match next_step(text) {
            (step @ (Step::Command { .. } | Step::End { .. }), "") => return step,
            (_, rest) => text = rest,
        }
    }
}

/// Whether the token that `rest` starts with begins a command such as `.tables` or `quit`.
fn starts_command(token: &Token, rest: &str) -> bool {
    let after = rest[token.text.len()..].lines().next().unwrap_or_default();
    token.is(".") || (token.is_any(COMMAND_WORDS) && matches!(after.trim(), "" | ";"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_is_found_only_outside_quotes_and_ends_with_its_line() {
        let (step, rest) = next_step("SELECT '\\d;', t.a -- \\q\n; \\i it's.sql\nSELECT 2 \\e");
        assert_eq!(step, Step::Statement("SELECT '\\d;', t.a -- \\q\n"));
        let command = |line, unfinished| Step::Command { line, unfinished };
        assert_eq!(next_step(rest).0, command("\\i it's.sql", None));
        assert_eq!(last_step(rest), command("\\e", Some("SELECT 2 ")));
        assert_eq!(last_step(" .tables"), command(".tables", None));
        assert_eq!(last_step("quit;"), command("quit;", None));
        let unfinished = Some("SELECT\nhelp");
        assert_eq!(last_step("SELECT\nhelp"), Step::End { unfinished });
    }
}
