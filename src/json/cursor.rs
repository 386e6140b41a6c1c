//! A JSON reader with fast paths for property names and short strings.
//!
//! Names and short strings are half of the work of parsing a page. An expected name is compared as
//! bytes, and a plain ASCII string is scanned eight bytes at a time. `jiter` parses everything
//! else.

use jiter::{Jiter, JiterError, JiterErrorType, JiterResult, JsonErrorType, Peek};

/// A position in JSON text.
#[derive(Debug, Clone)]
pub(crate) struct Cursor<'a> {
    text: &'a [u8],
    /// The part of `text` that has not been consumed.
    rest: &'a [u8],
}

impl<'a> Cursor<'a> {
    pub(crate) fn new(text: &'a [u8]) -> Self {
        Self { text, rest: text }
    }

    pub(crate) fn position(&self) -> usize {
        self.text.len() - self.rest.len()
    }

    /// The text that has been consumed since position `start`.
    pub(crate) fn since(&self, start: usize) -> &'a [u8] {
        &self.text[start..self.position()]
    }

    #[cold]
    fn error(&self, kind: JsonErrorType) -> JiterError {
        JiterError {
            error_type: JiterErrorType::JsonError(kind),
            index: self.position(),
        }
    }

    /// Runs a `jiter` parser at the current position, and advances past what it consumed.
    #[inline]
    pub(crate) fn parse<T, E>(
        &mut self,
        read: impl FnOnce(&mut Jiter<'a>) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut json = Jiter::new(self.rest);
        let value = read(&mut json)?;
        self.rest = &self.rest[json.current_index()..];
        Ok(value)
    }

    /// Skips white space, and returns the next byte without consuming it.
    #[inline]
    fn next_byte(&mut self) -> Option<u8> {
        while let [b' ' | b'\t' | b'\r' | b'\n', rest @ ..] = self.rest {
            self.rest = rest;
        }
        self.rest.first().copied()
    }

    /// Returns the first byte of the next value without consuming it. The methods that take a
    /// `Peek` consume that value.
    #[inline]
    pub(crate) fn peek(&mut self) -> JiterResult<Peek> {
        self.next_byte()
            .map(Peek::new)
            .ok_or_else(|| self.error(JsonErrorType::EofWhileParsingValue))
    }

    /// Consumes `bytes` if they come next, and returns whether they did.
    #[inline]
    pub(crate) fn take(&mut self, bytes: &[u8]) -> bool {
        let Some((next, rest)) = self.rest.split_at_checked(bytes.len()) else {
            return false;
        };
        // Most names are so short that calling `memcmp` would take longer than comparing them.
        let is_equal = match bytes.len() {
            4..8 => have_equal_ends::<4>(next, bytes),
            8..=16 => have_equal_ends::<8>(next, bytes),
            _ => next == bytes,
        };
        if is_equal {
            self.rest = rest;
        }
        is_equal
    }

    /// Skips white space, then consumes `byte` if it comes next.
    #[inline]
    fn take_byte(&mut self, byte: u8) -> bool {
        self.next_byte() == Some(byte) && self.take(&[byte])
    }

    /// Consumes the opening bracket of an [`OBJECT`] or [`ARRAY`], and peeks at its first entry. If
    /// it is empty, consumes the closing bracket too and returns `None`.
    #[inline]
    pub(crate) fn first_entry(&mut self, [open, close]: [u8; 2]) -> JiterResult<Option<Peek>> {
        if !self.take_byte(open) {
            return Err(self.error(JsonErrorType::ExpectedSomeValue));
        }
        if self.take_byte(close) {
            Ok(None)
        } else {
            self.peek().map(Some)
        }
    }

    /// Consumes a comma and peeks at the next entry, or consumes the closing bracket and returns
    /// `None`.
    #[inline]
    pub(crate) fn next_entry(&mut self, [_, close]: [u8; 2]) -> JiterResult<Option<Peek>> {
        match close {
            _ if self.take_byte(b',') => self.peek().map(Some),
            _ if self.take_byte(close) => Ok(None),
            b']' => Err(self.error(JsonErrorType::ExpectedListCommaOrEnd)),
            _ => Err(self.error(JsonErrorType::ExpectedObjectCommaOrEnd)),
        }
    }

    /// Consumes a member's name and its colon, and appends the name to `out`.
    pub(crate) fn name(&mut self, out: &mut Vec<u8>) -> JiterResult<()> {
        self.read_name(|json| json.string(out))
    }

    /// Consumes a member's name with `read`, and then its colon.
    #[inline]
    fn read_name(&mut self, read: impl FnOnce(&mut Self) -> JiterResult<()>) -> JiterResult<()> {
        if self.peek()? != Peek::String {
            return Err(self.error(JsonErrorType::KeyMustBeAString));
        }
        read(self)?;
        if self.take_byte(b':') {
            Ok(())
        } else {
            Err(self.error(JsonErrorType::ExpectedColon))
        }
    }

    /// Consumes the string that `peek` has found, and appends its UTF-8 to `out`.
    #[inline]
    pub(crate) fn string(&mut self, out: &mut Vec<u8>) -> JiterResult<()> {
        match self.plain_string() {
            Some(plain) => out.extend_from_slice(plain),
            None => self.parse(|json| {
                json.known_str()
                    .map(|text| out.extend_from_slice(text.as_bytes()))
            })?,
        }
        Ok(())
    }

    /// The fast path for strings: consumes one that is ASCII and has no escapes, and returns its
    /// contents. It declines a string that ends in the last few bytes of the text.
    #[inline]
    fn plain_string(&mut self) -> Option<&'a [u8]> {
        const ONES: u64 = u64::MAX / 0xff;
        let inside = self.rest.get(1..)?;
        for (at, word) in inside.as_chunks::<8>().0.iter().enumerate() {
            let word = u64::from_le_bytes(*word);
            // Subtracting sets the top bit of each byte that is below the limit. The borrow can set
            // it in later bytes too, but only the first match is used.
            let below = |word: u64, limit: u8| word.wrapping_sub(ONES * u64::from(limit));
            let equal = |byte: u8| below(word ^ (ONES * u64::from(byte)), 1);
            let matches = (word | below(word, b' ') | equal(b'"') | equal(b'\\')) & (ONES * 0x80);
            if matches != 0 {
                let (plain, end) = inside.split_at(8 * at + matches.trailing_zeros() as usize / 8);
                self.rest = end.strip_prefix(b"\"")?;
                return Some(plain);
            }
        }
        None
    }

    /// Consumes any value, and returns its text.
    #[inline]
    pub(crate) fn skip(&mut self, peek: Peek) -> JiterResult<&'a [u8]> {
        let start = self.position();
        self.skip_at(peek, 0)?;
        Ok(self.since(start))
    }

    #[inline]
    fn skip_at(&mut self, peek: Peek, depth: usize) -> JiterResult<()> {
        /// Deeper values are skipped by `jiter`, which enforces a nesting limit.
        const MAX_DEPTH: usize = 4;
        match peek {
            Peek::String if self.plain_string().is_some() => Ok(()),
            Peek::Object if depth < MAX_DEPTH => self.skip_entries(OBJECT, depth + 1),
            Peek::Array if depth < MAX_DEPTH => self.skip_entries(ARRAY, depth + 1),
            _ => self.parse(|json| json.known_skip(peek)),
        }
    }

    fn skip_entries(&mut self, brackets: [u8; 2], depth: usize) -> JiterResult<()> {
        let mut next = self.first_entry(brackets)?;
        while let Some(mut peek) = next {
            if brackets == OBJECT {
                self.read_name(|json| json.skip_at(Peek::String, depth))?;
                peek = self.peek()?;
            }
            self.skip_at(peek, depth)?;
            next = self.next_entry(brackets)?;
        }
        Ok(())
    }

    /// Consumes a number, and returns its text.
    #[inline]
    pub(crate) fn number(&mut self, peek: Peek) -> JiterResult<&'a [u8]> {
        let start = self.position();
        self.parse(|json| json.known_number_bytes(peek).map(drop))?;
        Ok(self.since(start))
    }

    /// Fails unless only white space remains.
    pub(crate) fn finish(&mut self) -> JiterResult<()> {
        self.next_byte().map_or(Ok(()), |_| {
            Err(self.error(JsonErrorType::TrailingCharacters))
        })
    }
}

/// Compares the first and the last `BYTES` bytes, which covers slices of up to twice that length.
#[inline]
fn have_equal_ends<const BYTES: usize>(a: &[u8], b: &[u8]) -> bool {
    a.first_chunk::<BYTES>() == b.first_chunk() && a.last_chunk::<BYTES>() == b.last_chunk()
}

/// The brackets of an object.
pub(crate) const OBJECT: [u8; 2] = *b"{}";
/// The brackets of an array.
pub(crate) const ARRAY: [u8; 2] = *b"[]";

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fuzz::mutations;

    #[test]
    fn take_rejects_a_difference_in_any_byte() {
        let text = b"abcdefghijklmnopqrst";
        for length in 1..=text.len() {
            let mut json = Cursor::new(text);
            for at in 0..length {
                let mut other = text[..length].to_vec();
                other[at] = b'_';
                assert!(!json.take(&other), "byte {at} of {length}");
            }
            assert!(json.take(&text[..length]) && json.position() == length);
        }
    }

    #[test]
    fn skip_accepts_the_same_input_as_jiter() {
        let seed =
            r#"{"a":[1.5e3, "x\"y", {"é":null,"deep":[[[{"b":true}]]]}], "plain name":"", "o":{}}"#;
        let mut valid = 0;
        for text in mutations(seed, 5000) {
            let (mut cursor, mut reference) =
                (Cursor::new(text.as_bytes()), Jiter::new(text.as_bytes()));
            let end = cursor
                .peek()
                .and_then(|peek| cursor.skip(peek))
                .ok()
                .map(|_| cursor.position());
            assert_eq!(
                end,
                reference
                    .next_skip()
                    .ok()
                    .map(|()| reference.current_index()),
                "{text}"
            );
            valid += usize::from(end.is_some());
        }
        assert!((100..4900).contains(&valid), "{valid}");
    }
}
