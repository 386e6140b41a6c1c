//! Colours the input as it is typed.

use crate::frontend::keywords::is_keyword;
use crate::frontend::tokens::{Kind, tokens};
use crate::shell::terminal::Paint;

/// Returns the input with escape sequences for its colours.
pub(crate) fn highlight(input: &str) -> String {
    if input.trim_start().starts_with(['\\', '.']) {
        return input.to_owned();
    }
    let mut coloured = String::new();
    for token in tokens(input) {
        let is_field = input[..token.start].ends_with(['.', '\\']);
        let paint = match token.kind {
            Kind::Word if !is_field && is_keyword(&token) => Some(Paint::Keyword),
            Kind::Text => Some(Paint::Text),
            Kind::Number => Some(Paint::Number),
            Kind::Comment => Some(Paint::Faint),
            _ => None,
        };
        match paint {
            Some(paint) => coloured += &paint.apply(token.text),
            None => coloured += token.text,
        }
    }
    coloured
}
