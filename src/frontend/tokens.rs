//! Cuts SQL text into tokens. Unlike the parser's tokenizer, it accepts any text, such as a
//! statement that is still being typed.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    /// One character of white space.
    Space,
    Comment,
    /// A string literal.
    Text,
    /// A name in double quotes or backticks.
    QuotedName,
    /// A keyword, or a name without quotes.
    Word,
    Number,
    /// Any other character.
    Symbol,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Token<'a> {
    pub(crate) kind: Kind,
    pub(crate) text: &'a str,
    /// The byte offset of the token in the whole text.
    pub(crate) start: usize,
    /// Whether it is a quote or a block comment that is not closed, and so runs to the end.
    pub(crate) is_open: bool,
}

impl Token<'_> {
    pub(crate) fn end(&self) -> usize {
        self.start + self.text.len()
    }

    /// Whether it is part of a statement. An open comment is, so that it is not passed over.
    pub(crate) fn is_code(&self) -> bool {
        self.is_open || !matches!(self.kind, Kind::Space | Kind::Comment)
    }

    /// Whether it is this keyword, in any case, or this symbol.
    pub(crate) fn is(&self, text: &str) -> bool {
        self.text.eq_ignore_ascii_case(text)
    }

    pub(crate) fn is_any(&self, texts: &[&str]) -> bool {
        texts.iter().any(|text| self.is(text))
    }

    pub(crate) fn is_name(&self) -> bool {
        matches!(self.kind, Kind::Word | Kind::QuotedName)
    }

    /// Returns the text without its quotes.
    pub(crate) fn unquoted(&self) -> String {
        let Some(quote) = self.text.get(..1).filter(|first| "'\"`".contains(first)) else {
            return self.text.to_owned();
        };
        let end = self.text.len() - usize::from(!self.is_open);
        self.text[1..end].replace(&quote.repeat(2), quote)
    }
}

/// Returns the tokens of a text. Together they cover all of it.
pub(crate) fn tokens(text: &str) -> impl Iterator<Item = Token<'_>> {
    let mut start = 0;
    std::iter::from_fn(move || {
        let rest = &text[start..];
        let (kind, length) = scan(rest, rest.chars().next()?);
        let token = Token {
            kind,
            text: &rest[..length.unwrap_or(rest.len())],
            start,
            is_open: length.is_none(),
        };
        start = token.end();
        Some(token)
    })
}

/// Returns the tokens of a text, without its white space and comments.
pub(crate) fn code_tokens(text: &str) -> Vec<Token<'_>> {
    tokens(text).filter(Token::is_code).collect()
}

pub(crate) fn is_word_character(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

/// Returns the kind and the length of the token that starts `text` with the character `first`. The
/// length is `None` if the token is not closed.
fn scan(text: &str, first: char) -> (Kind, Option<usize>) {
    let word_length = || text.find(|c| !is_word_character(c)).or(Some(text.len()));
    match first {
        _ if text.starts_with("--") => {
            let line_end = text.find(['\n', '\r']);
            (
                Kind::Comment,
                Some(line_end.map_or(text.len(), |at| at + 1)),
            )
        }
        _ if text.starts_with("/*") => (Kind::Comment, block_comment_length(text)),
        '$' if let Some(quote) = dollar_quote(text) => {
            let end = text[quote.len()..].find(quote);
            (Kind::Text, end.map(|at| at + 2 * quote.len()))
        }
        'e' | 'E' if text[1..].starts_with('\'') => (Kind::Text, quoted_length(text, 1, true)),
        '\'' => (Kind::Text, quoted_length(text, 0, false)),
        '"' | '`' => (Kind::QuotedName, quoted_length(text, 0, false)),
        '0'..='9' => (Kind::Number, word_length()),
        _ if is_word_character(first) => (Kind::Word, word_length()),
        // Files that were joined together can have a byte-order mark in the middle.
        _ if first.is_whitespace() || first == '\u{feff}' => (Kind::Space, Some(first.len_utf8())),
        _ => (Kind::Symbol, Some(first.len_utf8())),
    }
}

/// Returns the `$$` or `$tag$` that starts `text`, if one does.
fn dollar_quote(text: &str) -> Option<&str> {
    let tag_length = text[1..].find(|c| !is_word_character(c))?;
    (text.get(..tag_length + 2)).filter(|quote| quote.ends_with('$'))
}

/// Returns the length of the block comment that starts `text`. Block comments nest.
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

/// Returns the length of `text` up to and including the quote that closes the one at `opening`. A
/// doubled quote does not close it, nor does one after a backslash if the text `has_escapes`.
fn quoted_length(text: &str, opening: usize, has_escapes: bool) -> Option<usize> {
    let (bytes, mut at) = (text.as_bytes(), opening + 1);
    let quote = bytes[opening];
    loop {
        match *bytes.get(at)? {
            b'\\' if has_escapes => at += 2,
            byte if byte != quote => at += 1,
            _ if bytes.get(at + 1) == Some(&quote) => at += 2,
            _ => return Some(at + 1),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_dollar_quote_ends_at_its_own_tag() {
        let found = code_tokens("$a$;$$;$a$ $$;$$ $1");
        let texts: Vec<&str> = found.iter().map(|token| token.text).collect();
        assert_eq!(texts, ["$a$;$$;$a$", "$$;$$", "$", "1"]);
    }

    #[test]
    fn names_and_literals_lose_their_quotes_even_if_open() {
        let found = code_tokens("größe.\"a\"\"b\" /* c */ 12 'it''s' '");
        let texts: Vec<String> = found.iter().map(Token::unquoted).collect();
        assert_eq!(texts, ["größe", ".", "a\"b", "12", "it's", ""]);
        assert!(found[5].is_open && !found[4].is_open);
    }
}
