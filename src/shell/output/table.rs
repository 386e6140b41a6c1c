//! A text table that can be printed before its last row is known.

use std::time::{Duration, Instant};

use datafusion::arrow::array::{Array, RecordBatch};
use datafusion::arrow::datatypes::Schema;
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use unicode_width::UnicodeWidthStr;

use super::fitted::{Column, Fit, FittedTable, Omitted};
use super::types::type_name;
use crate::frontend::escape::escape_controls;

/// How many rows are buffered to size the columns before any is printed.
const MAX_BUFFERED_ROWS: usize = 1000;
/// How long a buffered row may wait to be printed.
const MAX_BUFFER_TIME: Duration = Duration::from_millis(300);
/// The maximum width of a plain column. A wider value overflows in its own row only.
const MAX_WIDTH: usize = 100;

/// The cells of a row, in which `None` is NULL.
type Row = Vec<Option<String>>;

/// Renders rows as a table. It buffers the first rows to size the columns, which later rows can
/// still widen.
pub(crate) struct Table {
    drawing: Drawing,
    /// Whether the first rows have been printed.
    has_started: bool,
    buffered: Vec<Row>,
    buffered_since: Instant,
}

enum Drawing {
    Plain(PlainTable),
    Fitted(FittedTable),
}

impl Table {
    /// Without a `fit`, the table is plain ASCII, and as wide as its values.
    pub(crate) fn new(names: &[String], schema: &Schema, fit: Option<Fit>) -> Self {
        let columns = names.iter().zip(schema.fields());
        let columns = columns.map(|(name, field)| Column {
            name: escape_controls(name),
            type_name: escape_controls(&type_name(field.data_type())),
            is_numeric: field.data_type().is_numeric(),
        });
        Self {
            drawing: match fit {
                Some(fit) => Drawing::Fitted(FittedTable::new(fit, columns.collect())),
                None => Drawing::Plain(PlainTable::new(columns.collect())),
            },
            has_started: false,
            buffered: Vec::new(),
            buffered_since: Instant::now(),
        }
    }

    /// Adds a batch's rows, and returns the text that is ready to print, which may be empty.
    pub(crate) fn add(&mut self, batch: &RecordBatch) -> Result<Vec<u8>, ArrowError> {
        if self.buffered.is_empty() {
            self.buffered_since = Instant::now();
        }
        self.buffered.extend(cells(batch)?);
        let is_ready = self.has_started || self.buffered.len() >= MAX_BUFFERED_ROWS;
        Ok(if is_ready { self.flush() } else { Vec::new() })
    }

    /// Flushes the buffered rows if they have waited for `MAX_BUFFER_TIME`.
    pub(crate) fn flush_if_overdue(&mut self) -> Vec<u8> {
        if self.buffered_since.elapsed() >= MAX_BUFFER_TIME {
            self.flush()
        } else {
            Vec::new()
        }
    }

    /// Removes the buffered rows and returns their text, with the header before the first row.
    pub(crate) fn flush(&mut self) -> Vec<u8> {
        if self.buffered.is_empty() {
            return Vec::new();
        }
        self.has_started = true;
        let rows = std::mem::take(&mut self.buffered);
        match &mut self.drawing {
            Drawing::Plain(table) => table.draw(&rows).into_bytes(),
            Drawing::Fitted(table) => table.draw(&rows).into_bytes(),
        }
    }

    /// Returns the rest of the table's text, and what the table has left out.
    pub(crate) fn finish(&mut self) -> (Vec<u8>, Omitted) {
        let rows = self.flush();
        let (end, omitted) = match &mut self.drawing {
            Drawing::Plain(table) => (table.finish(), Omitted::default()),
            Drawing::Fitted(table) => (table.finish(), std::mem::take(&mut table.omitted)),
        };
        ([rows, end.into_bytes()].concat(), omitted)
    }
}

/// Returns the rows of a batch as text, with their control characters escaped.
pub(crate) fn cells(batch: &RecordBatch) -> Result<Vec<Row>, ArrowError> {
    let options = FormatOptions::default().with_null("NULL");
    let mut rows = vec![Row::new(); batch.num_rows()];
    for column in batch.columns() {
        let values = ArrayFormatter::try_new(column, &options)?;
        let nulls = column.logical_nulls();
        for (at, row) in rows.iter_mut().enumerate() {
            row.push(match &nulls {
                Some(nulls) if nulls.is_null(at) => None,
                _ => Some(escape_controls(&values.value(at).try_to_string()?)),
            });
        }
    }
    Ok(rows)
}

/// Draws a table for a pipe or a file.
struct PlainTable {
    columns: Vec<Column>,
    widths: Vec<usize>,
    has_header: bool,
}

impl PlainTable {
    fn new(columns: Vec<Column>) -> Self {
        Self {
            widths: columns.iter().map(|c| cell_width(&c.name)).collect(),
            columns,
            has_header: false,
        }
    }

    /// Draws rows, with the header before the first.
    fn draw(&mut self, rows: &[Row]) -> String {
        for row in rows {
            for (widest, cell) in self.widths.iter_mut().zip(row) {
                *widest = cell_width(cell.as_deref().unwrap_or("NULL")).max(*widest);
            }
        }
        let mut text = String::new();
        if !std::mem::replace(&mut self.has_header, true) {
            let names: Row = self.columns.iter().map(|c| Some(c.name.clone())).collect();
            let border = self.render_border();
            text.extend([border.as_str(), &self.render_row(&names), &border]);
        }
        text.extend(rows.iter().map(|row| self.render_row(row)));
        text
    }

    /// Returns the bottom border, or only the header if the table is empty.
    fn finish(&mut self) -> String {
        if self.has_header {
            self.render_border()
        } else {
            self.draw(&[])
        }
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
    fn render_row(&self, row: &Row) -> String {
        let cells = row.iter().map(|cell| cell.as_deref().unwrap_or("NULL"));
        let mut lines: Vec<_> = cells.map(str::lines).collect();
        let mut text = String::new();
        let height = lines.iter().map(|cell| cell.clone().count()).max();
        for _ in 0..height.unwrap_or(0).max(1) {
            for ((cell, width), column) in lines.iter_mut().zip(&self.widths).zip(&self.columns) {
                let line = cell.next().unwrap_or_default();
                let padding = " ".repeat(width.saturating_sub(line.width()));
                text.extend(if column.is_numeric {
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
