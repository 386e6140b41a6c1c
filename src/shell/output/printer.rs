//! Writes a result in the chosen format, batch by batch.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::array::{Array, RecordBatch};
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::json;
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};

use super::destination::Destination;
use super::fitted::{Fit, Omitted};
use super::table::Table;
use super::{document, markdown};
use crate::frontend::escape::{escape_controls, escape_json_controls};
use crate::frontend::to_printable;
use crate::shell::console::Console;
use crate::shell::failure::Failure;

// The values of `--format`. clap prints the variants' doc comments in `--help`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Format {
    Table,
    Csv,
    /// One array of objects
    Json,
    /// An object on each line
    Ndjson,
    /// A table for GitHub and the like
    Markdown,
}

/// How a result is printed.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Style {
    Format(Format),
    /// A table that fits a terminal.
    Fitted(Fit),
    /// Each row as indented JSON.
    Documents,
}

/// Prints the result of one statement.
pub(crate) struct Printer<'a> {
    style: Style,
    schema: SchemaRef,
    /// The column names, made unique.
    names: Vec<String>,
    /// The table's layout and buffered rows. The other formats leave it empty.
    table: Table,
    /// Whether any row has been rendered, and with it the CSV header or the opening `[`.
    has_printed: bool,
    destination: &'a mut Destination,
    console: &'a Console,
}

impl<'a> Printer<'a> {
    pub(crate) fn new(
        style: Style,
        schema: SchemaRef,
        destination: &'a mut Destination,
        console: &'a Console,
    ) -> Self {
        let names = unique_names(&schema);
        let fit = match style {
            Style::Fitted(fit) => Some(fit),
            _ => None,
        };
        Self {
            style,
            table: Table::new(&names, &schema, fit),
            schema,
            names,
            has_printed: false,
            destination,
            console,
        }
    }

    /// Returns the format whose rules the style follows.
    fn format(&self) -> Format {
        match self.style {
            Style::Format(format) => format,
            Style::Fitted(_) => Format::Table,
            Style::Documents => Format::Ndjson,
        }
    }

    /// Prints a batch. The table format may buffer its rows.
    pub(crate) fn print(&mut self, batch: &RecordBatch) -> Result<(), Failure> {
        if batch.num_rows() == 0 {
            return Ok(());
        }
        let text = self.render(batch)?;
        self.has_printed = true;
        self.write(&text)
    }

    /// Returns the text that is ready to print for a batch.
    fn render(&mut self, batch: &RecordBatch) -> Result<Vec<u8>, ArrowError> {
        let is_flat = !matches!(self.format(), Format::Json | Format::Ndjson);
        let printable = batch
            .columns()
            .iter()
            .map(|column| to_printable(column, is_flat));
        let columns = self
            .names
            .iter()
            .zip(printable.collect::<Result<Vec<_>, _>>()?);
        let batch = RecordBatch::try_from_iter_with_nullable(
            columns.map(|(name, column)| (name, column, true)),
        )?;
        let mut text = Vec::new();
        match self.format() {
            _ if matches!(self.style, Style::Documents) => {
                return Ok(document::render(&batch)?.into_bytes());
            }
            Format::Markdown => return self.render_markdown(&batch),
            Format::Table => return self.table.add(&batch),
            Format::Csv => return self.render_csv(&batch),
            Format::Json | Format::Ndjson => {
                json::WriterBuilder::new()
                    .with_explicit_nulls(true)
                    .build::<_, json::writer::LineDelimited>(&mut text)
                    .write(&batch)?;
                // JSON allows DEL (0x7f) and the C1 controls (0xc2 starts each) unescaped.
                if text.contains(&0x7f) || text.contains(&0xc2) {
                    text = escape_json_controls(&String::from_utf8_lossy(&text)).into_bytes();
                }
            }
        }
        if self.format() == Format::Json {
            let rows: Vec<&[u8]> = text.trim_ascii_end().split(|byte| *byte == b'\n').collect();
            text = [
                if self.has_printed { b",\n" } else { b"[\n" },
                rows.join(&b",\n"[..]).as_slice(),
            ]
            .concat();
        }
        Ok(text)
    }

    /// Renders a batch as Markdown, with the header before the first.
    fn render_markdown(&self, batch: &RecordBatch) -> Result<Vec<u8>, ArrowError> {
        let mut text = String::new();
        if !self.has_printed {
            // Without an empty line, this table would continue the one before it.
            if self.destination.has_written() {
                text.push('\n');
            }
            text += &markdown::header(batch);
        }
        Ok((text + &markdown::rows(batch)?).into_bytes())
    }

    /// Renders a batch as CSV, with the header before the first. NULL is an empty cell, and an
    /// empty string is `""`. Control characters are escaped only for a terminal.
    fn render_csv(&self, batch: &RecordBatch) -> Result<Vec<u8>, ArrowError> {
        let options = FormatOptions::default();
        let column = |array| {
            Ok((
                ArrayFormatter::try_new(array, &options)?,
                Array::logical_nulls(array),
            ))
        };
        let columns: Vec<_> = batch
            .columns()
            .iter()
            .map(|array| column(array.as_ref()))
            .collect::<Result<_, ArrowError>>()?;
        let (mut text, mut cell) = (String::new(), String::new());
        if !self.has_printed {
            for name in &self.names {
                push_csv_cell(Some(name), &mut text);
            }
            text.pop();
            text.push('\n');
        }
        for row in 0..batch.num_rows() {
            for (values, nulls) in &columns {
                cell.clear();
                values.value(row).write(&mut cell)?;
                let is_null = nulls.as_ref().is_some_and(|nulls| nulls.is_null(row));
                push_csv_cell((!is_null).then_some(&cell), &mut text);
            }
            text.pop();
            text.push('\n');
        }
        if self.destination.is_terminal() {
            text = escape_controls(&text);
        }
        Ok(text.into_bytes())
    }

    /// Prints the rows that a table has buffered to size its columns, if they have waited too long.
    pub(crate) fn flush_if_overdue(&mut self) -> Result<(), Failure> {
        let text = self.table.flush_if_overdue();
        self.write(&text)
    }

    /// Prints any buffered rows now.
    pub(crate) fn flush(&mut self) -> Result<(), Failure> {
        let text = self.table.flush();
        self.write(&text)
    }

    /// Prints the end of the result. For an empty result, that is the format's header or `[]`.
    /// Returns what was left out to fit the terminal.
    pub(crate) fn finish(mut self) -> Result<Omitted, Failure> {
        let mut omitted = Omitted::default();
        let text = match (self.format(), self.has_printed) {
            (Format::Table, _) => {
                let text;
                (text, omitted) = self.table.finish();
                text
            }
            (Format::Csv | Format::Markdown, false) => {
                self.render(&RecordBatch::new_empty(Arc::clone(&self.schema)))?
            }
            (Format::Json, false) => b"[]\n".to_vec(),
            (Format::Json, true) => b"\n]\n".to_vec(),
            _ => Vec::new(),
        };
        self.write(&text)?;
        Ok(omitted)
    }

    fn write(&mut self, text: &[u8]) -> Result<(), Failure> {
        self.destination.write(text, self.console)
    }
}

/// Prints the rows that arrived before a failure. The result's end is left out, which shows that it
/// is incomplete.
impl Drop for Printer<'_> {
    fn drop(&mut self) {
        let text = self.table.flush();
        // An error here is ignored in favour of the failure that is already being reported.
        let _ = self.write(&text);
    }
}

/// Returns the column names, with `_2`, `_3` and so on added to repeated ones. A join can give two
/// columns one name, and a JSON object would keep only the last.
fn unique_names(schema: &Schema) -> Vec<String> {
    let mut taken = HashSet::new();
    let mut names = Vec::new();
    for field in schema.fields() {
        let (mut name, mut count) = (field.name().clone(), 1);
        while !taken.insert(name.clone()) {
            count += 1;
            name = format!("{}_{count}", field.name());
        }
        names.push(name);
    }
    names
}

/// Appends a cell, quoted if necessary, and a comma. `None` stands for NULL.
fn push_csv_cell(cell: Option<&String>, out: &mut String) {
    match cell {
        Some(text)
            if text.is_empty()
                || text.starts_with(' ')
                || text.contains([',', '"', '\n', '\r']) =>
        {
            out.extend(["\"", &text.replace('"', "\"\""), "\""]);
        }
        Some(text) => out.push_str(text),
        None => {}
    }
    out.push(',');
}
