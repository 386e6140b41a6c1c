//! Renders rows as a Markdown table. Its cells are not padded, so that rows can stream.

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::error::ArrowError;

use super::table::cells;
use crate::frontend::escape::escape_controls;

/// Returns the column names, and the line under them that aligns numbers to the right.
pub(crate) fn header(batch: &RecordBatch) -> String {
    let fields = batch.schema_ref().fields();
    let names = fields.iter().map(|field| escape_controls(field.name()));
    let alignments = fields.iter().map(|field| {
        let is_numeric = field.data_type().is_numeric();
        if is_numeric { "---:" } else { "---" }.to_owned()
    });
    line(names) + &line(alignments)
}

pub(crate) fn rows(batch: &RecordBatch) -> Result<String, ArrowError> {
    let text = |cell: Option<String>| cell.unwrap_or_else(|| "NULL".to_owned());
    let rows = cells(batch)?.into_iter();
    Ok(rows.map(|row| line(row.into_iter().map(text))).collect())
}

/// Escapes what would end a cell or a row, or start an HTML tag, and joins the cells.
fn line(cells: impl Iterator<Item = String>) -> String {
    let mut line = String::new();
    for cell in cells {
        line += "| ";
        for character in cell.chars() {
            match character {
                '\n' => line += "<br>",
                '|' | '\\' | '<' => line.extend(['\\', character]),
                _ => line.push(character),
            }
        }
        line += " ";
    }
    line + "|\n"
}
