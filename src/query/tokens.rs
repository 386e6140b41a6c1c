//! A minimal lexer for Cosmos SQL, which is enough to find the clauses of a query that a user
//! wrote.

use std::ops::Range;

use crate::error::{Result, invalid};

/// A word, a quoted string or a punctuation character.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Token<'a> {
    pub(crate) text: &'a str,
    /// The token's byte range in the query.
    pub(crate) span: Range<usize>,
    /// The number of brackets that enclose the token. A bracket does not enclose itself.
    pub(crate) depth: usize,
    /// The token follows a dot, so it is a property name even if it looks like a keyword.
    is_member: bool,
}

impl Token<'_> {
    /// Whether the token is this keyword, in any case.
    pub(crate) fn is(&self, keyword: &str) -> bool {
        !self.is_member && self.text.eq_ignore_ascii_case(keyword)
    }

    /// Whether the token is an identifier or a keyword.
    pub(crate) fn is_name(&self) -> bool {
        self.text
            .starts_with(|c: char| c.is_alphabetic() || c == '_')
    }
}

/// Splits a query into tokens, dropping comments and white space. Fails if a quote or bracket is
/// unbalanced.
pub(crate) fn tokenize(query: &str) -> Result<Vec<Token<'_>>> {
    let is_word = |c: char| c.is_alphanumeric() || c == '_' || c == '@';
    let mut tokens: Vec<Token<'_>> = Vec::new();
    let (mut at, mut depth) = (0, 0_usize);
    while let Some(first) = query[at..].chars().next() {
        let rest = &query[at..];
        let is_comment = rest.starts_with("--");
        let length = match first {
            _ if is_comment => rest.find('\n').unwrap_or(rest.len()),
            _ if is_word(first) => rest.find(|c| !is_word(c)).unwrap_or(rest.len()),
            '"' | '\'' => {
                quoted_length(rest, first).ok_or_else(|| invalid!("a quote is never closed"))?
            }
            _ => first.len_utf8(),
        };
        if matches!(first, ')' | ']' | '}') {
            depth = depth
                .checked_sub(1)
                .ok_or_else(|| invalid!("'{first}' closes nothing"))?;
        }
        if !is_comment && !first.is_whitespace() {
            let is_member = tokens.last().is_some_and(|token| token.text == ".");
            tokens.push(Token {
                text: &rest[..length],
                span: at..at + length,
                depth,
                is_member,
            });
        }
        depth += usize::from(matches!(first, '(' | '[' | '{'));
        at += length;
    }
    if depth > 0 {
        Err(invalid!("a bracket is never closed"))
    } else {
        Ok(tokens)
    }
}

/// The length, with quotes, of the string at the start of the text.
fn quoted_length(text: &str, quote: char) -> Option<usize> {
    let mut is_escaped = false;
    let closes = |(_, c): &(usize, char)| {
        let closes = *c == quote && !is_escaped;
        is_escaped = *c == '\\' && !is_escaped;
        closes
    };
    text.char_indices()
        .skip(1)
        .find(closes)
        .map(|(at, _)| at + 1)
}

/// Joins tokens back into text, with one space wherever they had white space or a comment between
/// them.
pub(crate) fn tokens_to_text(tokens: &[Token<'_>]) -> String {
    let mut text = String::new();
    for (at, token) in tokens.iter().enumerate() {
        if at > 0 && tokens[at - 1].span.end < token.span.start {
            text.push(' ');
        }
        text.push_str(token.text);
    }
    text
}
