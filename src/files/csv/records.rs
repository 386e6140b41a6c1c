//! Cuts CSV text into rows and cells.
//!
//! The `csv` crate cannot do this job: it does not say whether a cell was quoted, which tells empty
//! text from NULL, and it takes the rest of a file for the content of an unclosed quote.

use std::ops::Range;

#[derive(Debug, Clone, Copy)]
pub(super) struct Syntax {
    pub(super) delimiter: u8,
    pub(super) quote: u8,
    pub(super) escape: Option<u8>,
    pub(super) comment: Option<u8>,
    /// Without one, any line break ends a row.
    pub(super) terminator: Option<u8>,
    /// Spaces after a delimiter are not part of the cell.
    pub(super) skips_spaces: bool,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Record {
    text: Vec<u8>,
    cells: Vec<Cell>,
}

#[derive(Debug, Clone)]
struct Cell {
    range: Range<usize>,
    is_quoted: bool,
}

/// A position in the input, and what is wrong there.
#[derive(Debug)]
pub(super) struct SyntaxError {
    pub(super) offset: usize,
    pub(super) reason: &'static str,
}

impl Record {
    pub(super) fn len(&self) -> usize {
        self.cells.len()
    }

    /// None for a cell that is missing, or empty without quotes.
    pub(super) fn get(&self, at: usize) -> Option<&str> {
        let Cell { range, is_quoted } = self.cells.get(at)?;
        simdutf8::basic::from_utf8(&self.text[range.clone()])
            .ok()
            .filter(|text| *is_quoted || !text.is_empty())
    }

    pub(super) fn unquoted(&self, at: usize) -> Option<&str> {
        self.get(at).filter(|_| !self.cells[at].is_quoted)
    }

    pub(super) fn trimmed(&self) -> impl Iterator<Item = &str> {
        (0..self.len()).map(|at| self.get(at).unwrap_or_default().trim())
    }

    /// The number of cells up to the last that is not blank.
    pub(super) fn filled_len(&self) -> usize {
        (0..self.len())
            .rposition(|at| self.get(at).is_some_and(|text| !text.trim().is_empty()))
            .map_or(0, |last| last + 1)
    }

    /// A quoted cell is a value, even if it is empty.
    pub(super) fn is_blank(&self) -> bool {
        self.text.trim_ascii().is_empty() && self.cells.iter().all(|cell| !cell.is_quoted)
    }
}

impl Syntax {
    fn ends_row(&self, byte: u8) -> bool {
        self.terminator
            .map_or(byte == b'\n' || byte == b'\r', |terminator| {
                byte == terminator
            })
    }

    fn ends_cell(&self, byte: u8) -> bool {
        byte == self.delimiter || self.ends_row(byte)
    }

    /// Reads the row that the input begins with, and returns its length. None if there is none, or
    /// if it may go on after the input, which is the last only with `is_at_eof`.
    pub(super) fn read(
        &self,
        input: &[u8],
        is_at_eof: bool,
        record: &mut Record,
    ) -> Result<Option<usize>, SyntaxError> {
        record.text.clear();
        record.cells.clear();
        let Some(first) = input.first() else {
            return Ok(None);
        };
        if self.comment == Some(*first) {
            return Ok(input
                .iter()
                .position(|byte| self.ends_row(*byte))
                .map(|end| end + 1)
                .or(is_at_eof.then_some(input.len())));
        }
        // Files that were joined together have byte-order marks in the middle.
        let mut at = if input.starts_with("\u{feff}".as_bytes()) {
            3
        } else {
            0
        };
        loop {
            let spaces = |at: usize| {
                input[at..]
                    .iter()
                    .take_while(|byte| **byte == b' ' && self.delimiter != b' ')
                    .count()
            };
            let (start, after_spaces) = (record.text.len(), at + spaces(at));
            let mut is_quoted = input.get(after_spaces) == Some(&self.quote)
                && (after_spaces == at || !record.cells.is_empty());
            if is_quoted {
                let Some(end) = self.read_quoted(input, after_spaces, &mut record.text) else {
                    return if is_at_eof {
                        Err(SyntaxError {
                            offset: at,
                            reason: "a quote is never closed",
                        })
                    } else {
                        Ok(None)
                    };
                };
                let end = end + spaces(end);
                // Unquoted text may begin with a quotation, as in `"Weird Al" Yankovic`.
                let (inside, continues) = (
                    &record.text[start..],
                    input.get(end).is_some_and(|byte| !self.ends_cell(*byte)),
                );
                if continues
                    && !inside.ends_with(b"\\")
                    && !inside.iter().any(|byte| self.ends_cell(*byte))
                {
                    record.text.truncate(start);
                    is_quoted = false;
                } else {
                    at = end;
                }
            }
            if !is_quoted {
                at = if self.skips_spaces { after_spaces } else { at };
                let length = input[at..]
                    .iter()
                    .take_while(|byte| !self.ends_cell(**byte))
                    .count();
                record.text.extend_from_slice(&input[at..at + length]);
                at += length;
            }
            record.cells.push(Cell {
                range: start..record.text.len(),
                is_quoted,
            });
            match input[at..] {
                [] => return Ok(is_at_eof.then_some(at)),
                [b'\r', b'\n', ..] if self.terminator.is_none() => return Ok(Some(at + 2)),
                [byte, ..] if self.ends_row(byte) => return Ok(Some(at + 1)),
                [byte, ..] if byte == self.delimiter => at += 1,
                _ => {
                    return Err(SyntaxError {
                        offset: after_spaces,
                        reason: "a quoted cell goes on after its closing quote. Double the quotes \
                                 inside it, or name the file's own marks in format.quote and \
                                 format.escape",
                    });
                }
            }
        }
    }

    /// Appends the content of the quotes that open at `start`, and returns the position after them.
    fn read_quoted(&self, input: &[u8], start: usize, out: &mut Vec<u8>) -> Option<usize> {
        let mut at = start + 1;
        loop {
            let plain = memchr::memchr2(
                self.quote,
                self.escape.unwrap_or(self.quote),
                input.get(at..)?,
            )?;
            out.extend_from_slice(&input[at..at + plain]);
            at += plain;
            if input[at] == self.quote && input.get(at + 1) != Some(&self.quote) {
                return Some(at + 1);
            }
            out.push(*input.get(at + 1)?);
            at += 2;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fuzz::mutations;

    const SYNTAX: Syntax = Syntax {
        delimiter: b',',
        quote: b'"',
        escape: None,
        comment: None,
        terminator: None,
        skips_spaces: false,
    };

    /// The rows that are not blank, when the text arrives in two pieces.
    fn rows(text: &[u8], cut: usize) -> Result<Vec<Vec<Option<String>>>, &'static str> {
        let (mut rows, mut at, mut record) = (Vec::new(), 0, Record::default());
        for (end, is_at_eof) in [(cut, false), (text.len(), true)] {
            while let Some(length) = SYNTAX
                .read(&text[at..end], is_at_eof, &mut record)
                .map_err(|error| error.reason)?
            {
                at += length;
                let cells = (0..record.len()).map(|at| record.get(at).map(str::to_owned));
                rows.extend((!record.is_blank()).then(|| cells.collect()));
            }
        }
        Ok(rows)
    }

    #[test]
    fn rows_do_not_depend_on_chunk_boundaries() {
        let text = "a,\"b\"\"\r\n,\",\r\n\"\", c\r\r\n5\" pipe, \"é\" \n";
        let cell = |text: &str| Some(text.to_owned());
        let expected = [
            vec![cell("a"), cell("b\"\r\n,"), None],
            vec![cell(""), cell(" c")],
            vec![cell("5\" pipe"), cell("é")],
        ];
        assert_eq!(rows(text.as_bytes(), 0).unwrap(), expected);
        for text in mutations(text, 500) {
            for cut in (0..text.len()).filter(|cut| text.is_char_boundary(*cut)) {
                assert_eq!(
                    rows(text.as_bytes(), cut),
                    rows(text.as_bytes(), 0),
                    "{text:?} at {cut}"
                );
            }
        }
    }
}
