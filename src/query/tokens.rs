//! Just enough of a lexer to find the clauses of a Cosmos query that a user wrote.

use std::ops::Range;

use crate::error::{Result, invalid};

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Token<'a> {
    pub(crate) text: &'a str,
    pub(crate) span: Range<usize>,
    /// How many brackets enclose it. A bracket is outside itself.
    pub(crate) depth: usize,
    /// It follows a dot, so it names a property whatever it looks like.
    is_member: bool,
}

impl Token<'_> {
    pub(crate) fn is(&self, keyword: &str) -> bool {
        !self.is_member && self.text.eq_ignore_ascii_case(keyword)
    }

    pub(crate) fn is_name(&self) -> bool {
        self.text
            .starts_with(|c: char| c.is_alphabetic() || c == '_')
    }
}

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

/// The tokens as text, without comments, and with one space wherever they had a gap.
pub(crate) fn spell(tokens: &[Token<'_>]) -> String {
    let mut text = String::new();
    for (at, token) in tokens.iter().enumerate() {
        if at > 0 && tokens[at - 1].span.end < token.span.start {
            text.push(' ');
        }
        text.push_str(token.text);
    }
    text
}
