//! LIKE patterns. The service's own LIKE differs from SQL's, so only their plain text is sent.

use super::predicate::Anchor;

#[derive(Debug, PartialEq)]
pub(super) enum Pattern {
    Equal(String),
    Matches(Anchor, String),
    /// A match begins with this text, and has more to satisfy.
    BeginsWith(String),
}

impl Pattern {
    pub(super) fn parse(pattern: &str, escape: char) -> Option<Self> {
        // The text between runs of `%`.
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
            [text] => Self::Equal(text.to_owned()),
            [text, ""] => Self::Matches(Anchor::Start, text.to_owned()),
            ["", text] => Self::Matches(Anchor::End, text.to_owned()),
            ["", text, ""] => Self::Matches(Anchor::Anywhere, text.to_owned()),
            _ => Self::BeginsWith((*texts.first()?).to_owned()),
        })
    }
}
