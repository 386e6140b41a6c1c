//! Converts the rows of a CSV file to record batches of its table.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, BooleanArray, RecordBatch, RecordBatchOptions, StringBuilder,
};
use datafusion::arrow::compute::{cast, filter};
use datafusion::arrow::datatypes::{DataType, FieldRef, Schema, SchemaRef};
use datafusion::error::Result;

use super::cells::{FileColumns, is_not_finite, push_number};
use super::file::CsvFile;
use super::misfits::{Cells, document};
use super::options::Options;
use super::times::{format_for, push_iso};
use crate::error::invalid;
use crate::files::bad_records::BadRecord;
use crate::files::chunks::{Chunk, ChunkParser, ParseResult};
use crate::json::encode::ERROR_MARK;
use crate::json::is_text;
use crate::json::original::Original;
use crate::plan::rejects::ORIGIN_COLUMN;

/// Builds batches of a scan's projected columns from one file.
pub(super) struct BatchReader {
    csv: CsvFile,
    schema: SchemaRef,
    columns: Vec<ColumnReader>,
    options: Arc<Options>,
}

/// How one projected column is read from a row.
struct ColumnReader {
    /// The table's column. For a hidden column, this is the column whose JSON it holds.
    field: FieldRef,
    /// Whether this is a hidden column, which holds the cell as JSON text.
    is_json: bool,
    /// The index of the cell in a row, or `None` if the file lacks the column.
    position: Option<usize>,
    /// `None` if the column's numbers are ambiguous, so that only plain ones are read.
    decimal_separator: Option<u8>,
    /// The format of a declared date or time. ISO text is read besides.
    time_format: Option<String>,
}

impl BatchReader {
    /// Pairs the `projected` columns of `table` with the columns of the file.
    pub(super) fn new(
        csv: CsvFile,
        file_columns: &FileColumns,
        table: &Schema,
        is_declared: bool,
        projected: SchemaRef,
        options: Arc<Options>,
    ) -> Result<Self> {
        let positions = if is_declared {
            declared_positions(&csv, file_columns, table)?
        } else {
            positions_by_name(&csv, file_columns, table)
        };
        let fields: HashMap<&str, &FieldRef> = table
            .fields()
            .iter()
            .map(|field| (field.name().as_str(), field))
            .collect();
        let column = |projected: &FieldRef| {
            let (field, is_json) = match Original::named(projected.name()) {
                Some(Original::Property(name)) => {
                    (fields.get(name).copied().unwrap_or(projected), true)
                }
                _ => (projected, false),
            };
            let position = positions.get(field.name()).copied();
            let column_format = position.and_then(|at| file_columns.get(&csv.dialect.names[at]));
            let decimal_separator = column_format
                .filter(|column_format| !column_format.is_ambiguous)
                .map(|column_format| column_format.decimal_separator);
            ColumnReader {
                field: Arc::clone(field),
                is_json,
                position,
                decimal_separator,
                time_format: format_for(field.data_type(), &options.builtin)
                    .filter(|_| is_declared),
            }
        };
        Ok(Self {
            columns: projected.fields().iter().map(column).collect(),
            csv,
            schema: projected,
            options,
        })
    }
}

impl ChunkParser for BatchReader {
    type Output = RecordBatch;
    type State = ();

    fn first_state(&self) {}

    fn guess_boundary(&self, text: &[u8]) -> Option<usize> {
        self.csv.guess_boundary(text)
    }

    /// Reads the rows of a chunk as a batch, without those that have a cell which does not fit.
    fn parse(&self, chunk: &Chunk, (): (), max_rows: usize) -> ParseResult<Self> {
        let mut texts: Vec<StringBuilder> = self
            .columns
            .iter()
            .map(|_| StringBuilder::with_capacity(0, 0))
            .collect();
        let (mut places, mut scratch) = (Vec::new(), String::new());
        let mut parsed = self.csv.for_each_row(chunk, max_rows, |record, place| {
            places.push(place);
            for (column, texts) in self.columns.iter().zip(&mut texts) {
                let cell = column.position.and_then(|at| self.options.cell(record, at));
                let text = cell.and_then(|cell| column.text(cell, &mut scratch));
                texts.append_option(text.or(column.is_json.then_some("null")));
            }
        });
        let mut columns: Vec<Cells> = Vec::new();
        for (field, mut texts) in self.schema.fields().iter().zip(texts) {
            let texts = match field.name().as_str() {
                ORIGIN_COLUMN => chunk.origins(places.iter().map(|place| place.start)),
                _ => texts.finish(),
            };
            let values = cast(&texts, field.data_type())?;
            columns.push(Cells {
                field,
                texts,
                values,
            });
        }
        let mut arrays: Vec<ArrayRef> = columns.iter().map(|it| Arc::clone(&it.values)).collect();
        let mut rows = places.len();
        if columns.iter().any(Cells::has_misfit) {
            let mut is_kept = vec![true; rows];
            for (row, place) in places.into_iter().enumerate() {
                if let Some(reason) = columns.iter().find_map(|column| column.misfit(row)) {
                    let document = Some(document(&columns, row));
                    let record = BadRecord::new(place, reason);
                    parsed.bad_records.push(BadRecord { document, ..record });
                    (is_kept[row], rows) = (false, rows - 1);
                }
            }
            let is_kept = BooleanArray::from(is_kept);
            arrays = (arrays.iter().map(|it| filter(it, &is_kept))).collect::<Result<_, _>>()?;
        }
        let rows = RecordBatchOptions::new().with_row_count(Some(rows));
        Ok(parsed.with_output(RecordBatch::try_new_with_options(
            Arc::clone(&self.schema),
            arrays,
            &rows,
        )?))
    }
}

impl ColumnReader {
    /// Returns a cell as text that Arrow can cast to the column's type, or as JSON for a hidden
    /// column. Returns `None` for NULL.
    fn text<'a>(&self, cell: &'a str, scratch: &'a mut String) -> Option<&'a str> {
        let data_type = self.field.data_type();
        let cell = if is_text(data_type) {
            cell
        } else {
            Some(cell.trim()).filter(|cell| !cell.is_empty())?
        };
        scratch.clear();
        let separator = self.decimal_separator.filter(|_| data_type.is_numeric());
        if separator.is_some_and(|separator| push_number(cell, separator, scratch).is_some()) {
            return Some(scratch);
        }
        if let Some(format) = &self.time_format
            && push_iso(cell, format, scratch).is_some()
        {
            return Some(scratch);
        }
        if !self.is_json {
            return Some(cell);
        }
        *scratch = match data_type {
            DataType::Boolean if cell.eq_ignore_ascii_case("true") => "true".to_owned(),
            DataType::Boolean if cell.eq_ignore_ascii_case("false") => "false".to_owned(),
            _ if data_type.is_numeric() && is_not_finite(cell) => {
                format!(
                    "{ERROR_MARK}column {} holds {cell}, which JSON cannot hold: replace it with NULL",
                    self.field.name()
                )
            }
            _ => serde_json::to_string(cell).ok()?,
        };
        Some(scratch)
    }
}

/// Returns the position of each of the file's columns, by name. Warns of those that the inferred
/// table lacks.
fn positions_by_name(
    csv: &CsvFile,
    file_columns: &FileColumns,
    table: &Schema,
) -> HashMap<String, usize> {
    let known: HashSet<&String> = table.fields().iter().map(|field| field.name()).collect();
    let is_partition = |name: &str| csv.label.name.contains(&format!("/{name}="));
    for name in file_columns
        .keys()
        .filter(|name| !known.contains(name) && !is_partition(name))
    {
        csv.label.warn(&format!("new {name}"), || {
            format!(
                "column {name} is newer than the table, and is not read: create the table again"
            )
        });
    }
    csv.dialect.names.iter().cloned().zip(0..).collect()
}

/// Returns the position in the file of each declared column. Columns pair by name, ignoring case,
/// if the header has them all, and otherwise by position.
fn declared_positions(
    csv: &CsvFile,
    file_columns: &FileColumns,
    table: &Schema,
) -> Result<HashMap<String, usize>> {
    let names = &csv.dialect.names;
    let mut by_name: HashMap<String, usize> = names
        .iter()
        .map(|name| name.to_lowercase())
        .zip(0..)
        .collect();
    by_name.extend(names.iter().cloned().zip(0..));
    let find = |name: &String| {
        by_name
            .get(name)
            .or_else(|| by_name.get(&name.to_lowercase()))
            .copied()
    };
    let declared = || {
        let names = table.fields().iter().map(|field| field.name().clone());
        names.filter(|name| name != ORIGIN_COLUMN)
    };
    let width = declared().count();
    if let Some(found) = declared()
        .map(|name| find(&name).map(|at| (name, at)))
        .collect()
    {
        return Ok(found);
    }
    let lacks_columns = (1..width).contains(&names.len()) && !csv.allows_short_rows();
    if file_columns.len() > width || lacks_columns {
        return Err(invalid!(
            "{} has {} columns under other names than the table's {}: declare those of its \
             header, or as many",
            csv.label.name,
            file_columns.len(),
            width
        )
        .into());
    }
    if let Some((name, _)) = declared()
        .zip(0..)
        .find(|(name, at)| find(name).is_some_and(|found| found != *at))
    {
        csv.label.warn("position", || {
            format!(
                "columns are paired by position, although the header has {name} elsewhere: \
                 declare them all under its names"
            )
        });
    }
    Ok(declared().zip(0..names.len()).collect())
}
