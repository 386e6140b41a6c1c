//! Checks that the input of a write has columns for the id and the partition key.

use datafusion::arrow::datatypes::{DataType, Field};

use crate::error::{Result, invalid};
use crate::json::is_text;
use crate::json::path::Path;

/// A column of a write's input.
pub(super) struct InputColumn<'a> {
    pub(super) field: &'a Field,
    /// Whether it is written as JSON, so that only its rows can show what it holds.
    pub(super) is_json: bool,
}

/// Fails unless there is a column for the id and for each key path. `column` finds one by name.
pub(super) fn check_id_and_key_columns<'a>(
    key_paths: &[Path],
    column: impl Fn(&str) -> Option<InputColumn<'a>>,
) -> Result<()> {
    column("id").ok_or_else(|| invalid!("a write needs the column id, or _rawBody"))?;
    for path in key_paths {
        match path.0.first().and_then(|name| column(name)) {
            Some(InputColumn {
                field,
                is_json: true,
            }) if is_text(field.data_type()) => {}
            found => check_key_column(path, found.map(|column| column.field))?,
        }
    }
    Ok(())
}

/// Fails unless `path` leads to a scalar within `column`, or into a map, whose keys are not known.
fn check_key_column(path: &Path, column: Option<&Field>) -> Result<()> {
    let mut data_type = column.map(Field::data_type);
    for name in path.0.iter().skip(1) {
        data_type = match data_type {
            Some(DataType::Struct(fields)) => fields.find(name).map(|(_, field)| field.data_type()),
            Some(DataType::Map(..)) => return Ok(()),
            _ => None,
        };
    }
    match data_type {
        None => Err(invalid!(
            "a write needs the partition key {path} among its columns"
        )),
        Some(nested) if nested.is_nested() => Err(invalid!(
            "the partition key {path} must be text, a number or a boolean, not {nested}"
        )),
        Some(_) => Ok(()),
    }
}
