//! A text table that can be printed before its last row is known.

use std::time::{Duration, Instant};

use datafusion_cosmosdb::datafusion::arrow::array::RecordBatch;
use datafusion_cosmosdb::datafusion::arrow::datatypes::Schema;
use datafusion_cosmosdb::datafusion::arrow::error::ArrowError;
use datafusion_cosmosdb::datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use unicode_width::UnicodeWidthStr;

use crate::escape::escape_controls;

/// How many rows are buffered to size the columns before any is printed.
const MAX_BUFFERED_ROWS: usize = 1000;
/// How long a buffered row may wait to be printed.
const MAX_BUFFER_TIME: Duration = Duration::from_millis(300);
/// The maximum width of a column. A wider value overflows in its own row only.
const MAX_WIDTH: usize = 100;

/// Renders rows as a table. It buffers the first rows to size the columns, which later rows can
/// still widen.
pub struct Table {
    /// The column names, or `None` once they have been printed.
    header: Option<Vec<String>>,
    /// Whether each column is numeric, and so is aligned to the right.
    is_numeric: Vec<bool>,
    widths: Vec<usize>,
    /// The cells of the rows that have not been printed yet.
    buffered: Vec<Vec<String>>,
    buffered_since: Instant,
}

impl Table {
    pub fn new(names: &[String], schema: &Schema) -> Self {
        let header: Vec<String> = names.iter().map(|name| escape_controls(name)).collect();
        Self {
            widths: header.iter().map(|name| cell_width(name)).collect(),
            header: Some(header),
            is_numeric: schema
                .fields()
                .iter()
                .map(|field| field.data_type().is_numeric())
                .collect(),
            buffered: Vec::new(),
            buffered_since: Instant::now(),
        }
    }

    /// Adds a batch's rows, and returns the text that is ready to print, which may be empty.
    pub fn add(&mut self, batch: &RecordBatch) -> Result<Vec<u8>, ArrowError> {
        let options = FormatOptions::default().with_null("NULL");
        let columns: Vec<_> = batch
            .columns()
            .iter()
            .map(|column| ArrayFormatter::try_new(column, &options))
            .collect::<Result<_, _>>()?;
        if self.buffered.is_empty() {
            self.buffered_since = Instant::now();
        }
        for row in 0..batch.num_rows() {
            let cells = columns.iter().map(|column| {
                column
                    .value(row)
                    .try_to_string()
                    .map(|text| escape_controls(&text))
            });
            let cells: Vec<String> = cells.collect::<Result<_, _>>()?;
            for (widest, cell) in self.widths.iter_mut().zip(&cells) {
                *widest = cell_width(cell).max(*widest);
            }
            self.buffered.push(cells);
        }
        Ok(
            if self.header.is_none() || self.buffered.len() >= MAX_BUFFERED_ROWS {
                self.flush()
            } else {
                Vec::new()
            },
        )
    }

    /// Flushes the buffered rows if they have waited for `MAX_BUFFER_TIME`.
    pub fn flush_if_overdue(&mut self) -> Vec<u8> {
        if self.buffered_since.elapsed() >= MAX_BUFFER_TIME {
            self.flush()
        } else {
            Vec::new()
        }
    }

    /// Removes the buffered rows and returns their text, with the header before the first row.
    pub fn flush(&mut self) -> Vec<u8> {
        if self.buffered.is_empty() {
            return Vec::new();
        }
        let mut text = self.take_header();
        for row in std::mem::take(&mut self.buffered) {
            text += &self.render_row(&row);
        }
        text.into_bytes()
    }

    /// Returns the remaining rows and the bottom border, or only the header if the table is empty.
    pub fn finish(&mut self) -> Vec<u8> {
        if self.buffered.is_empty() && self.header.is_some() {
            return self.take_header().into_bytes();
        }
        [self.flush(), self.render_border().into_bytes()].concat()
    }

    /// Returns the header between its borders on the first call, and nothing on later calls.
    fn take_header(&mut self) -> String {
        self.header.take().map_or(String::new(), |names| {
            [
                self.render_border(),
                self.render_row(&names),
                self.render_border(),
            ]
            .concat()
        })
    }

    fn render_border(&self) -> String {
        self.widths
            .iter()
            .map(|width| format!("+-{}-", "-".repeat(*width)))
            .chain(["+\n".to_owned()])
            .collect()
    }

    /// Renders one row. A cell with several lines, such as a plan, takes several lines of the
    /// table.
    fn render_row(&self, cells: &[String]) -> String {
        let mut lines: Vec<_> = cells.iter().map(|cell| cell.lines()).collect();
        let mut text = String::new();
        let height = cells.iter().map(|cell| cell.lines().count()).max();
        for _ in 0..height.unwrap_or(0).max(1) {
            for ((cell, width), is_numeric) in
                lines.iter_mut().zip(&self.widths).zip(&self.is_numeric)
            {
                let line = cell.next().unwrap_or_default();
                let padding = " ".repeat(width.saturating_sub(line.width()));
                text.extend(if *is_numeric {
                    ["| ", &padding, line, " "]
                } else {
                    ["| ", line, &padding, " "]
                });
            }
            text += "|\n";
        }
        text
    }
}

/// Returns the display width of a cell's widest line, up to `MAX_WIDTH`.
fn cell_width(cell: &str) -> usize {
    cell.lines()
        .map(UnicodeWidthStr::width)
        .max()
        .unwrap_or(0)
        .min(MAX_WIDTH)
}
