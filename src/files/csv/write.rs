//! Writes rows as CSV: NULL as nothing, empty text as `""`, and nested values as JSON text.

use std::sync::{Arc, Once};

use bytes::Bytes;
use datafusion::arrow::array::{Array, ArrayRef, RecordBatch};
use datafusion::arrow::datatypes::{DataType, FieldRef, Fields};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::parsers::CsvQuoteStyle;
use datafusion::datasource::file_format::write::BatchSerializer;
use datafusion::error::Result;

use super::dialect::DELIMITERS;
use super::options::Options;
use crate::error::invalid;
use crate::json::encode::Encoder;
use crate::json::encoding::Encoding;
use crate::json::is_text;
use crate::json::path::Path;

/// What a spreadsheet takes for the start of a formula.
const FORMULA_STARTS: [char; 6] = ['=', '+', '-', '@', '\t', '\r'];

pub(crate) struct CsvSerializer {
    options: Arc<Options>,
    /// For nested values.
    encoding: Encoding,
    empty_row_warning: Once,
}

enum Cells<'a> {
    Plain(ArrayFormatter<'a>),
    Nested(Box<Encoder>),
}

impl BatchSerializer for CsvSerializer {
    fn serialize(&self, batch: RecordBatch, is_first: bool) -> Result<Bytes> {
        let (options, fields) = (&self.options, batch.schema_ref().fields());
        let common = &options.common;
        let formats = FormatOptions::new()
            .with_date_format(common.date_format.as_deref())
            .with_datetime_format(common.datetime_format.as_deref())
            .with_timestamp_format(common.timestamp_format.as_deref())
            .with_timestamp_tz_format(common.timestamp_tz_format.as_deref())
            .with_time_format(common.time_format.as_deref());
        let mut columns = Vec::new();
        for (field, array) in fields.iter().zip(batch.columns()) {
            let cells = if field.data_type().is_nested() {
                Cells::Nested(Box::new(Encoder::new(
                    array,
                    Path::top(field.name()),
                    &self.encoding,
                )?))
            } else {
                Cells::Plain(ArrayFormatter::try_new(array, &formats)?)
            };
            columns.push((array, array.logical_nulls(), cells));
        }

        let (mut out, is_alone) = (Vec::new(), fields.len() == 1);
        if is_first && options.has_header {
            for field in fields {
                self.push_text(field.name(), is_alone, &mut out);
                out.push(self.delimiter());
            }
            self.end_row(&mut out);
        }
        let mut text = String::new();
        for row in 0..batch.num_rows() {
            let start = out.len();
            for (array, nulls, cells) in &columns {
                text.clear();
                match cells {
                    _ if nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) => {
                        out.extend_from_slice(
                            common.null_value.as_deref().unwrap_or_default().as_bytes(),
                        );
                    }
                    Cells::Nested(values) => {
                        let mut json = Vec::new();
                        values.write(row, &mut json)?;
                        self.push_cell(&String::from_utf8_lossy(&json), is_alone, &mut out);
                    }
                    Cells::Plain(values) => {
                        values.value(row).write(&mut text)?;
                        self.push_plain(array, &text, is_alone, &mut out);
                    }
                }
                out.push(self.delimiter());
            }
            if out.len() - start == columns.len() {
                self.mark_empty_row(fields, start, &mut out);
            }
            self.end_row(&mut out);
        }
        Ok(out.into())
    }
}

impl CsvSerializer {
    pub(crate) fn new(options: Arc<Options>, encoding: Encoding) -> Result<Self> {
        if options.skip_rows.is_some_and(|rows| rows > 0) {
            return Err(
                invalid!("no title is written above a header: leave out format.skip_rows").into(),
            );
        }
        Ok(Self {
            options,
            encoding,
            empty_row_warning: Once::new(),
        })
    }

    fn delimiter(&self) -> u8 {
        self.options
            .delimiter
            .unwrap_or(self.options.usual_delimiter)
    }

    /// Readers leave an empty row out. Outside text columns, `""` is NULL too, and keeps the row.
    fn mark_empty_row(&self, fields: &Fields, start: usize, out: &mut Vec<u8>) {
        let is_typed = |field: &FieldRef| {
            field.data_type().is_primitive() || *field.data_type() == DataType::Boolean
        };
        match fields.iter().position(is_typed) {
            Some(at) => drop(out.splice(start + at..start + at, [self.options.common.quote; 2])),
            None => self.empty_row_warning.call_once(|| {
                tracing::warn!("a row of only NULLs is written as an empty row, which readers leave out: to keep it, set format.null_value");
            }),
        }
    }

    /// Replaces the delimiter after the last cell.
    fn end_row(&self, out: &mut Vec<u8>) {
        out.pop();
        out.push(self.options.common.terminator.unwrap_or(b'\n'));
    }

    fn push_plain(&self, array: &ArrayRef, text: &str, is_alone: bool, out: &mut Vec<u8>) {
        match array.data_type() {
            other if is_text(other) => self.push_text(text, is_alone, out),
            other if other.is_numeric() && self.options.decimal_separator == Some(b',') => {
                self.push_cell(&text.replace('.', ","), is_alone, out);
            }
            _ => self.push_cell(text, is_alone, out),
        }
    }

    fn push_text(&self, mut text: &str, is_alone: bool, out: &mut Vec<u8>) {
        if self.options.common.ignore_leading_whitespace == Some(true) {
            text = text.trim_start();
        }
        if self.options.common.ignore_trailing_whitespace == Some(true) {
            text = text.trim_end();
        }
        if self.options.escapes_formulas && text.trim_start_matches(' ').starts_with(FORMULA_STARTS)
        {
            return self.push_cell(&format!("'{text}"), is_alone, out);
        }
        self.push_cell(text, is_alone, out);
    }

    fn push_cell(&self, text: &str, is_alone: bool, out: &mut Vec<u8>) {
        let common = &self.options.common;
        let escape = (common.double_quote == Some(false)).then(|| common.escape.unwrap_or(b'\\'));
        // In a file of one column, any usual delimiter could be taken for the file's own. A
        // spreadsheet may cut at one anywhere, and find a formula behind it.
        let is_cautious = is_alone || self.options.escapes_formulas;
        let is_special = |byte: u8| {
            [self.delimiter(), common.quote, b'\n', b'\r'].contains(&byte)
                || [common.terminator, escape].contains(&Some(byte))
                || (is_cautious && DELIMITERS.contains(&byte))
        };
        let needs_quotes = text.is_empty()
            || text.starts_with(' ')
            || self.options.is_null_value(text)
            || text.bytes().any(is_special);
        let is_quoted = match common.quote_style {
            CsvQuoteStyle::Always => true,
            CsvQuoteStyle::Never => false,
            CsvQuoteStyle::NonNumeric => needs_quotes || text.parse::<f64>().is_err(),
            CsvQuoteStyle::Necessary => needs_quotes,
        };
        if !is_quoted {
            return out.extend_from_slice(text.as_bytes());
        }
        out.push(common.quote);
        for byte in text.bytes() {
            if byte == common.quote || Some(byte) == escape {
                out.push(escape.unwrap_or(common.quote));
            }
            out.push(byte);
        }
        out.push(common.quote);
    }
}
