//! Splits CSV text into rows and cells.
//!
//! The `csv` crate cannot do this job. It does not report whether a cell was quoted, which tells
//! empty text from NULL, and it reads the rest of a file as the content of an unclosed quote.

use std::ops::Range;

/// The special characters of a CSV file.
#[derive(Debug, Clone, Copy)]
pub(super) struct Syntax {
    pub(super) delimiter: u8,
    pub(super) quote: u8,
    pub(super) escape: Option<u8>,
    pub(super) comment: Option<u8>,
    /// The byte that ends a row. If it is `None`, any line break does.
    pub(super) terminator: Option<u8>,
    /// Whether spaces after a delimiter are left out of the cell.
    pub(super) skips_spaces: bool,
}

/// One parsed row. It is reused from row to row, to save allocations.
#[derive(Debug, Clone, Default)]
pub(super) struct Record {
    /// The contents of all cells, without their quotes and escapes.
    text: Vec<u8>,
    cells: Vec<Cell>,
}

/// Where a cell is in its record's text, and whether it was quoted.
#[derive(Debug, Clone)]
struct Cell {
    range: Range<usize>,
    is_quoted: bool,
}

/// A malformed row: the position of the error in the input, and what is wrong there.
#[derive(Debug)]
pub(super) struct SyntaxError {
    pub(super) offset: usize,
    pub(super) reason: &'static str,
}

impl Record {
    pub(super) fn len(&self) -> usize {
        self.cells.len()
    }

    /// Returns a cell's text, or `None` if the cell is missing, or is empty and unquoted.
    pub(super) fn get(&self, at: usize) -> Option<&str> {
        let Cell { range, is_quoted } = self.cells.get(at)?;
        simdutf8::basic::from_utf8(&self.text[range.clone()])
            .ok()
            .filter(|text| *is_quoted || !text.is_empty())
    }

    /// Like [`Self::get`], but also returns `None` for a quoted cell.
    pub(super) fn unquoted(&self, at: usize) -> Option<&str> {
        self.get(at).filter(|_| !self.cells[at].is_quoted)
    }

    /// Returns the text of every cell, without surrounding whitespace.
    pub(super) fn trimmed(&self) -> impl Iterator<Item = &str> {
        (0..self.len()).map(|at| self.get(at).unwrap_or_default().trim())
    }

    /// Returns the number of cells, not counting blank ones at the end.
    pub(super) fn filled_len(&self) -> usize {
        (0..self.len())
            .rposition(|at| self.get(at).is_some_and(|text| !text.trim().is_empty()))
            .map_or(0, |last| last + 1)
    }

    /// Whether the row has no values. A quoted cell is a value, even if it is empty.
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

    /// Returns the length of the first line with its end, or `None` if it goes on in the next chunk.
    pub(super) fn line_length(&self, input: &[u8], is_at_eof: bool) -> Option<usize> {
        let end = input.iter().position(|byte| self.ends_row(*byte));
        let is_crlf = |end: usize| self.terminator.is_none() && input[end..].starts_with(b"\r\n");
        (end.map(|end| end + 1 + usize::from(is_crlf(end)))).or(is_at_eof.then_some(input.len()))
    }

    /// Parses the first row of `input` into `record`, and returns its length in bytes.
    ///
    /// Returns `None` if the input is empty, or if the row may continue in the next chunk.
    /// `is_at_eof` says that no chunk follows. A comment line gives a record without cells.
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
            return Ok(self.line_length(input, is_at_eof));
        }
        // Concatenated files have byte-order marks in the middle.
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
    /// Returns `None` if the input ends before they close.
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

    /// Parses text that arrives in two chunks, split at `cut`, and returns the rows that are not
    /// blank.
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
