//! Parses LIKE patterns. The service's LIKE differs from SQL's, so a pattern is sent as a test for
//! its literal text.

use super::predicate::Anchor;

/// The test for literal text that a LIKE pattern amounts to.
#[derive(Debug, PartialEq)]
pub(super) enum Pattern {
    /// The pattern is exactly a test for the whole text, a prefix, a suffix or a substring.
    Matches(Anchor, String),
    /// Every match begins with this text, but the pattern has further conditions.
    BeginsWith(String),
}

impl Pattern {
    /// Parses a pattern. Returns `None` if it has an invalid escape.
    pub(super) fn parse(pattern: &str, escape: char) -> Option<Self> {
        // These are the literal texts between runs of `%`.
        let mut texts = vec![String::new()];
        let mut characters = pattern.chars();
        while let Some(character) = characters.next() {
            match character {
                _ if character == escape => {
                    let escaped = characters
                        .next()
                        .filter(|c| ['%', '_', escape].contains(c))?;
                    texts.last_mut()?.push(escaped);
                }
                '_' => return Some(Self::BeginsWith(texts.swap_remove(0))),
                '%' if texts.len() > 1 && texts.last()?.is_empty() => {}
                '%' => texts.push(String::new()),
                _ => texts.last_mut()?.push(character),
            }
        }
        let texts: Vec<&str> = texts.iter().map(String::as_str).collect();
        Some(match texts[..] {
            [text] => Self::Matches(Anchor::Whole, text.to_owned()),
            [text, ""] => Self::Matches(Anchor::Start, text.to_owned()),
            ["", text] => Self::Matches(Anchor::End, text.to_owned()),
            ["", text, ""] => Self::Matches(Anchor::Anywhere, text.to_owned()),
            _ => Self::BeginsWith((*texts.first()?).to_owned()),
        })
    }
}
