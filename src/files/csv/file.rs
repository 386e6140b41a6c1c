//! Reads the rows of one CSV file, and checks them against its header.

use std::ops::Range;
use std::sync::Arc;

use datafusion::error::Result;

use super::dialect::{Dialect, read_header};
use super::options::Options;
use super::records::Record;
use crate::files::bad_records::BadRecord;
use crate::files::chunks::{Chunk, Parsed, after_last_line_break};
use crate::files::text::{FileLabel, TextFile};

/// What the header of a CSV file says of its rows.
pub(super) struct CsvFile {
    pub(super) label: Arc<FileLabel>,
    pub(super) dialect: Dialect,
    /// The minimum number of cells in a row.
    min_cells: usize,
}

impl CsvFile {
    /// Detects the file's dialect, and takes its header.
    pub(super) async fn open(file: &mut TextFile, options: &Options) -> Result<Self> {
        // Detection needs at least the header and one row in the buffer, however long they are.
        while !file.is_at_eof
            && memchr::memchr2_iter(b'\n', b'\r', &file.text)
                .nth(3)
                .is_none()
        {
            file.read_more().await?;
        }
        let dialect = read_header(file, options)?;
        let named = dialect
            .header
            .as_ref()
            .map_or(dialect.names.len(), Record::filled_len);
        let min_cells = if options.builtin.truncated_rows == Some(true) {
            0
        } else {
            named
        };
        Ok(Self {
            label: Arc::clone(&file.label),
            dialect,
            min_cells,
        })
    }

    pub(super) fn allows_short_rows(&self) -> bool {
        self.min_cells == 0
    }

    /// Returns the last position in `text` at which a row probably begins.
    pub(super) fn guess_boundary(&self, text: &[u8]) -> Option<usize> {
        match self.dialect.syntax.terminator {
            Some(terminator) => memchr::memrchr(terminator, text).map(|at| at + 1),
            None => after_last_line_break(text),
        }
    }

    /// Calls `visit` with each whole row of a chunk that can be read, and its place in the text.
    pub(super) fn for_each_row(
        &self,
        chunk: &Chunk,
        max_rows: usize,
        mut visit: impl FnMut(&Record, Range<usize>),
    ) -> Parsed<(), ()> {
        let (syntax, mut record) = (self.dialect.syntax, Record::default());
        let (mut rows, mut at, mut repeated_header) = (0, 0, None);
        let mut bad_records = Vec::new();
        while rows < max_rows {
            let length = match syntax.read(&chunk.text[at..], chunk.is_last, &mut record) {
                Ok(Some(length)) => length,
                Ok(None) => break,
                Err(error) => {
                    // Its quotes cannot be trusted, so the row ends with the line of the fault.
                    let position = at + error.offset;
                    let rest = syntax.line_length(&chunk.text[position..], chunk.is_last);
                    let Some(end) = rest.map(|rest| position + rest) else {
                        break;
                    };
                    let record = BadRecord::new(at..end, error.reason);
                    bad_records.push(BadRecord { position, ..record });
                    at = end;
                    continue;
                }
            };
            if self.is_header(&record) {
                repeated_header.get_or_insert(at);
            } else if record.is_blank() {
                // It is no row.
            } else if let Some(reason) = self.wrong_width(&record) {
                bad_records.push(BadRecord::new(at..at + length, reason));
            } else {
                visit(&record, at..at + length);
                rows += 1;
            }
            at += length;
        }
        let warning = repeated_header.map(|at| {
            let line = chunk.line_at(at);
            let message = format!("line {line} repeats the header, and is left out");
            ("repeated header".to_owned(), message)
        });
        Parsed {
            output: (),
            records: rows,
            length: at,
            state: (),
            warnings: warning.into_iter().collect(),
            bad_records,
        }
    }

    /// Whether a row repeats the header, as in concatenated files. This never holds in a file of
    /// one column, whose name may well be a value too.
    fn is_header(&self, record: &Record) -> bool {
        (self.dialect.header.as_ref())
            .is_some_and(|header| header.len() > 1 && record.trimmed().eq(header.trimmed()))
    }

    /// Says what is wrong with a row that has too few cells, or values beyond the last column.
    fn wrong_width(&self, record: &Record) -> Option<String> {
        let (cells, columns) = (record.len(), self.dialect.names.len());
        let hint = if cells < self.min_cells {
            "To read missing cells as NULL, set format.truncated_rows to true"
        } else if cells > columns && record.filled_len() > columns {
            "Put quotes around a cell that holds the delimiter"
        } else {
            return None;
        };
        Some(format!(
            "the row has {cells} cells for {columns} columns. {hint}. If the delimiter is not \
             '{}', or the header is further down, set format.delimiter or format.skip_rows",
            self.dialect.syntax.delimiter.escape_ascii()
        ))
    }
}
