//! Writes rows as CSV: NULL as nothing, empty text as `""`, and nested values as JSON text.

use std::sync::{Arc, Once};

use datafusion::arrow::array::{Array, RecordBatch};
use datafusion::arrow::datatypes::{DataType, FieldRef, Fields, Schema};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::parsers::CsvQuoteStyle;
use datafusion::error::Result;

use super::cells::ColumnStats;
use super::changed_kinds::{WrittenCells, may_change_kind};
use super::dialect::DELIMITERS;
use super::options::Options;
use crate::error::{excerpt, invalid};
use crate::files::sink::Serializer;
use crate::json::encode::Encoder;
use crate::json::encoding::Encoding;
use crate::json::is_text;
use crate::json::path::Path;
use crate::warning::{Warnings, warning};

/// The first characters that make a spreadsheet treat a cell as a formula.
const FORMULA_PREFIXES: [char; 6] = ['=', '+', '-', '@', '\t', '\r'];

/// Serializes batches as CSV.
pub(crate) struct CsvSerializer {
    options: Arc<Options>,
    /// How nested values are written as JSON.
    encoding: Encoding,
    empty_row_warning: Once,
    unquoted_warning: Once,
    /// It is `None` if the files are read with declared types.
    written: Option<WrittenCells>,
    warnings: Warnings,
}

/// Formats the values of one column: with Arrow's formatter, or as JSON if they are nested.
enum CellFormatter<'a> {
    Plain(ArrayFormatter<'a>),
    Nested(Box<Encoder>),
}

impl Serializer for CsvSerializer {
    fn header(&self, schema: &Schema) -> Vec<u8> {
        let mut out = Vec::new();
        if self.options.has_header {
            for field in schema.fields() {
                self.push_text(field.name(), schema.fields().len() == 1, &mut out);
                out.push(self.delimiter());
            }
            self.end_row(&mut out);
        }
        out
    }

    fn rows(&self, batch: &RecordBatch, _: bool) -> Result<Vec<u8>> {
        let (builtin, fields) = (&self.options.builtin, batch.schema_ref().fields());
        let formats = FormatOptions::new()
            .with_date_format(builtin.date_format.as_deref())
            .with_datetime_format(builtin.datetime_format.as_deref())
            .with_timestamp_format(builtin.timestamp_format.as_deref())
            .with_timestamp_tz_format(builtin.timestamp_tz_format.as_deref())
            .with_time_format(builtin.time_format.as_deref());
        let mut columns = Vec::new();
        for (field, array) in fields.iter().zip(batch.columns()) {
            let cells = if field.data_type().is_nested() {
                CellFormatter::Nested(Box::new(Encoder::new(
                    array,
                    Path::top(field.name()),
                    &self.encoding,
                )?))
            } else {
                CellFormatter::Plain(ArrayFormatter::try_new(array, &formats)?)
            };
            columns.push((array, array.logical_nulls(), cells));
        }

        let (mut out, is_only_column) = (Vec::new(), fields.len() == 1);
        let (mut text, mut scratch) = (String::new(), String::new());
        let mut stats = vec![ColumnStats::default(); fields.len()];
        for row in 0..batch.num_rows() {
            let start = out.len();
            for ((array, nulls, cells), stats) in columns.iter().zip(&mut stats) {
                text.clear();
                match cells {
                    _ if nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) => {
                        out.extend_from_slice(
                            builtin.null_value.as_deref().unwrap_or_default().as_bytes(),
                        );
                    }
                    CellFormatter::Nested(values) => {
                        let mut json = Vec::new();
                        values.write(row, &mut json)?;
                        text.push_str(&String::from_utf8_lossy(&json));
                        self.push_cell(&text, is_only_column, &mut out);
                    }
                    CellFormatter::Plain(values) => {
                        values.value(row).write(&mut text)?;
                        if array.data_type().is_numeric()
                            && self.options.decimal_separator == Some(b',')
                        {
                            text = text.replace('.', ",");
                        }
                        if is_text(array.data_type()) {
                            self.push_text(&text, is_only_column, &mut out);
                        } else {
                            self.push_cell(&text, is_only_column, &mut out);
                        }
                    }
                }
                if !stats.is_text() && may_change_kind(array.data_type()) && !text.trim().is_empty()
                {
                    stats.add(text.trim(), &mut scratch);
                }
                out.push(self.delimiter());
            }
            // The row is empty if it has nothing but one delimiter for each column.
            if out.len() - start == columns.len() {
                self.mark_empty_row(fields, start, &mut out);
            }
            self.end_row(&mut out);
        }
        if let Some(written) = &self.written {
            written.add(stats);
        }
        Ok(out)
    }

    fn finish(&self, schema: &Schema) {
        if let Some(written) = &self.written {
            (self.warnings).sync_scope(|| written.warn(schema, &self.options));
        }
    }
}

impl CsvSerializer {
    pub(crate) fn new(
        options: Arc<Options>,
        encoding: Encoding,
        is_declared: bool,
    ) -> Result<Self> {
        if options.skip_rows.is_some_and(|rows| rows > 0) {
            return Err(
                invalid!("no title is written above a header: leave out format.skip_rows").into(),
            );
        }
        Ok(Self {
            options,
            encoding,
            empty_row_warning: Once::new(),
            unquoted_warning: Once::new(),
            written: (!is_declared).then(WrittenCells::default),
            warnings: Warnings::current(),
        })
    }

    fn delimiter(&self) -> u8 {
        self.options
            .delimiter
            .unwrap_or(self.options.default_delimiter)
    }

    /// Keeps a row of only NULLs, which readers would skip as empty. It writes `""` into a numeric,
    /// time or boolean column, where that also reads as NULL. Without such a column, it warns.
    fn mark_empty_row(&self, fields: &Fields, start: usize, out: &mut Vec<u8>) {
        let is_typed = |field: &FieldRef| {
            field.data_type().is_primitive() || *field.data_type() == DataType::Boolean
        };
        match fields.iter().position(is_typed) {
            Some(at) => {
                out.splice(start + at..start + at, [self.options.builtin.quote; 2]);
            }
            None => self.empty_row_warning.call_once(|| {
                warning!(
                    to: self.warnings,
                    "a row of only NULLs is written as an empty row, which readers leave out: to \
                     keep it, set format.null_value"
                );
            }),
        }
    }

    /// Ends a row by replacing the delimiter after its last cell with the terminator.
    fn end_row(&self, out: &mut Vec<u8>) {
        out.pop();
        out.push(self.options.builtin.terminator.unwrap_or(b'\n'));
    }

    /// Appends text as a cell, trimmed and with formulas escaped if the options ask for that.
    fn push_text(&self, mut text: &str, is_only_column: bool, out: &mut Vec<u8>) {
        if self.options.builtin.ignore_leading_whitespace == Some(true) {
            text = text.trim_start();
        }
        if self.options.builtin.ignore_trailing_whitespace == Some(true) {
            text = text.trim_end();
        }
        if self.options.escapes_formulas
            && text.trim_start_matches(' ').starts_with(FORMULA_PREFIXES)
        {
            return self.push_cell(&format!("'{text}"), is_only_column, out);
        }
        self.push_cell(text, is_only_column, out);
    }

    /// Appends a cell, with quotes if its text or the quote style needs them.
    fn push_cell(&self, text: &str, is_only_column: bool, out: &mut Vec<u8>) {
        let builtin = &self.options.builtin;
        let escape = builtin.escape;
        // In a file of one column, a reader could take any common delimiter for the file's own. A
        // spreadsheet may also split a cell at one, and find a formula after it.
        let quotes_all_delimiters = is_only_column || self.options.escapes_formulas;
        let is_special = |byte: u8| {
            [self.delimiter(), builtin.quote, b'\n', b'\r'].contains(&byte)
                || [builtin.terminator, escape].contains(&Some(byte))
                || (quotes_all_delimiters && DELIMITERS.contains(&byte))
        };
        let needs_quotes = text.is_empty()
            || text.starts_with(|first: char| first.is_whitespace() || first == '\u{feff}')
            || text.as_bytes().first() == builtin.comment.as_ref()
            || self.options.is_null_value(text)
            || text.bytes().any(is_special);
        let is_quoted = match builtin.quote_style {
            CsvQuoteStyle::Always => true,
            CsvQuoteStyle::Never => {
                if needs_quotes {
                    self.unquoted_warning.call_once(|| {
                        warning!(
                            to: self.warnings,
                            "under format.quote_style Never, text such as '{}' will not be read \
                             back as it is",
                            excerpt(text)
                        );
                    });
                }
                false
            }
            CsvQuoteStyle::NonNumeric => needs_quotes || text.parse::<f64>().is_err(),
            CsvQuoteStyle::Necessary => needs_quotes,
        };
        if !is_quoted {
            return out.extend_from_slice(text.as_bytes());
        }
        out.push(builtin.quote);
        for byte in text.bytes() {
            if byte == builtin.quote && builtin.double_quote != Some(false) {
                out.push(builtin.quote);
            } else if byte == builtin.quote || Some(byte) == escape {
                out.extend(escape);
            }
            out.push(byte);
        }
        out.push(builtin.quote);
    }
}
