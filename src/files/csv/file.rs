//! Reads the rows of one CSV file, and checks them against its header.

use datafusion::error::Result;

use super::dialect::{Dialect, read_header};
use super::options::Options;
use super::records::Record;
use crate::files::text::TextFile;

/// An open CSV file whose header has been read.
pub(super) struct CsvFile {
    pub(super) file: TextFile,
    pub(super) dialect: Dialect,
    /// The minimum number of cells in a row.
    min_cells: usize,
    /// The bytes of text that the previous call of `next_rows` parsed. They stay in the buffer
    /// until the next call, so that errors can name the lines of those rows.
    consumed: Option<usize>,
}

impl CsvFile {
    /// Detects the file's dialect, and consumes its header.
    pub(super) async fn open(mut file: TextFile, options: &Options) -> Result<Self> {
        // Detection needs at least the header and one row in the buffer, however long they are.
        while !file.is_at_eof
            && memchr::memchr2_iter(b'\n', b'\r', &file.text)
                .nth(3)
                .is_none()
        {
            file.read_more().await?;
        }
        let dialect = read_header(&mut file, options)?;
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
            file,
            dialect,
            min_cells,
            consumed: None,
        })
    }

    pub(super) fn allows_short_rows(&self) -> bool {
        self.min_cells == 0
    }

    /// Calls `visit` with each row of the next chunk, and its position in the text. Returns `false`
    /// once there are no more chunks.
    pub(super) async fn next_rows(
        &mut self,
        mut visit: impl FnMut(&Record, usize),
    ) -> Result<bool> {
        if let Some(consumed) = self.consumed {
            if self.file.is_at_eof {
                return Ok(false);
            }
            self.file.consume(consumed);
            self.file.read_more().await?;
        }
        let (file, mut record, mut at) = (&self.file, Record::default(), 0);
        loop {
            let read = self
                .dialect
                .syntax
                .read(&file.text[at..], file.is_at_eof, &mut record);
            let Some(length) =
                read.map_err(|error| file.error_at(at + error.offset, error.reason))?
            else {
                break;
            };
            if !record.is_blank() && !self.is_repeated_header(&record, at) {
                self.check_width(&record, at)?;
                visit(&record, at);
            }
            at += length;
        }
        self.consumed = Some(at);
        Ok(true)
    }

    /// Whether a row repeats the header, as in concatenated files, and warns if so. This never
    /// holds in a file of one column, whose name may well be a value too.
    fn is_repeated_header(&self, record: &Record, at: usize) -> bool {
        let header = self.dialect.header.as_ref();
        let is_same =
            header.is_some_and(|header| header.len() > 1 && record.trimmed().eq(header.trimmed()));
        if is_same {
            self.file.warn("repeated header", || {
                format!(
                    "line {} repeats the header, and is left out",
                    self.file.line_at(at)
                )
            });
        }
        is_same
    }

    /// Fails if a row has too few cells, or has values beyond the last column.
    fn check_width(&self, record: &Record, at: usize) -> Result<()> {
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
        Err(self.file.error_at(at, reason))
    }
}
