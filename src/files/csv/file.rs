//! Reads the rows of one CSV file, and checks them against its header.

use std::sync::Arc;

use datafusion::error::Result;

use super::dialect::{Dialect, read_header};
use super::options::Options;
use super::records::Record;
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

    /// Calls `visit` with each whole row of a chunk, and its position in the text.
    pub(super) fn for_each_row(
        &self,
        chunk: &Chunk,
        max_rows: usize,
        mut visit: impl FnMut(&Record, usize),
    ) -> Result<Parsed<(), ()>> {
        let (syntax, mut record) = (self.dialect.syntax, Record::default());
        let (mut rows, mut at, mut repeated_header) = (0, 0, None);
        while rows < max_rows
            && let Some(length) = (syntax.read(&chunk.text[at..], chunk.is_last, &mut record))
                .map_err(|error| chunk.error_at(at + error.offset, error.reason))?
        {
            if self.is_header(&record) {
                repeated_header.get_or_insert(at);
            } else if !record.is_blank() {
                self.check_width(&record, chunk, at)?;
                visit(&record, at);
                rows += 1;
            }
            at += length;
        }
        let warning = repeated_header.map(|at| {
            let line = chunk.line_at(at);
            let message = format!("line {line} repeats the header, and is left out");
            ("repeated header".to_owned(), message)
        });
        Ok(Parsed {
            output: (),
            records: rows,
            length: at,
            state: (),
            warnings: warning.into_iter().collect(),
        })
    }

    /// Whether a row repeats the header, as in concatenated files. This never holds in a file of
    /// one column, whose name may well be a value too.
    fn is_header(&self, record: &Record) -> bool {
        (self.dialect.header.as_ref())
            .is_some_and(|header| header.len() > 1 && record.trimmed().eq(header.trimmed()))
    }

    /// Fails if a row has too few cells, or has values beyond the last column.
    fn check_width(&self, record: &Record, chunk: &Chunk, at: usize) -> Result<()> {
        let (cells, columns) = (record.len(), self.dialect.names.len());
        let hint = if cells < self.min_cells {
            "To read missing cells as NULL, set format.truncated_rows to true"
        } else if cells > columns && record.filled_len() > columns {
            "Put quotes around a cell that holds the delimiter"
        } else {
            return Ok(());
        };
        let reason = format!(
            "the row has {cells} cells for {columns} columns. {hint}. If the delimiter is not \
             '{}', or the header is further down, set format.delimiter or format.skip_rows",
            self.dialect.syntax.delimiter.escape_ascii()
        );
        Err(chunk.error_at(at, reason))
    }
}
