//! Converts a column of one Parquet file to the type that it has in its table.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, StringArray, StructArray, make_array, new_null_array,
};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{DataType, FieldRef, Float64Type};
use datafusion::error::Result;

use super::file_schema::UUID;
use super::merge::{common_type, item_of};
use crate::error::Error;
use crate::json::encode::Encoder;
use crate::json::encoding::Encoding;
use crate::json::path::Path;
use crate::json::text::loses_digits;
use crate::json::{EXACT_INTEGER_LIMIT, is_text};
use crate::options::CosmosOptions;

/// Returns the values with the type of `column`, or fails if one would change.
pub(super) fn convert(values: &ArrayRef, column: &FieldRef) -> Result<ArrayRef> {
    to_type(values, column.data_type()).map_err(|error| {
        Error::Data(format!(
            "the files have column {} in several types, and {} does not fit them all: create the table \
             again, read them apart, or declare it ({})",
            column.name(),
            column.data_type(),
            error.strip_backtrace()
        ))
        .into()
    })
}

#[recursive::recursive]
fn to_type(values: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    let from = values.data_type();
    match (from, to) {
        _ if from == to => Ok(Arc::clone(values)),
        _ if values.logical_null_count() == values.len() => Ok(new_null_array(to, values.len())),
        (DataType::Struct(_), DataType::Struct(fields)) => {
            let objects = values.as_struct();
            let columns = fields
                .iter()
                .map(|field| match objects.column_by_name(field.name()) {
                    Some(column) => to_type(column, field.data_type()),
                    None => Ok(new_null_array(field.data_type(), objects.len())),
                });
            let (columns, nulls) = (columns.collect::<Result<_>>()?, objects.nulls().cloned());
            Ok(Arc::new(StructArray::try_new(
                fields.clone(),
                columns,
                nulls,
            )?))
        }
        _ if let (Some(own), Some(item)) = (item_of(from), item_of(to)) => {
            let same_layout = match to {
                DataType::List(_) => strict_cast(values, &DataType::List(Arc::clone(own)))?,
                _ => Arc::clone(values),
            };
            let data = same_layout.to_data();
            let items = data
                .child_data()
                .iter()
                .map(|items| Ok(to_type(&make_array(items.clone()), item.data_type())?.to_data()));
            let items = items.collect::<Result<_>>()?;
            Ok(make_array(
                data.into_builder()
                    .data_type(to.clone())
                    .child_data(items)
                    .build()?,
            ))
        }
        (&UUID, _) if is_text(to) => {
            let text =
                |bytes: Option<&[u8]>| Some(uuid::Uuid::from_slice(bytes?).ok()?.to_string());
            let texts: StringArray = values.as_fixed_size_binary().iter().map(text).collect();
            strict_cast(&texts, to)
        }
        _ if is_text(to) && from.is_nested() => strict_cast(&as_json(values)?, to),
        (_, DataType::Float64) if !from.is_floating() => {
            let doubles = strict_cast(values, to)?;
            check_no_digits_are_lost(values, &doubles)?;
            Ok(doubles)
        }
        _ if is_text(to) || common_type(from, to).as_ref() == Some(to) => strict_cast(values, to),
        _ => {
            let converted = strict_cast(values, to)?;
            if *strict_cast(&converted, from)? != **values {
                return Err(Error::Data(format!("a file has {from}")).into());
            }
            Ok(converted)
        }
    }
}

/// Casts values, and fails where Arrow's default would give NULL.
fn strict_cast(values: &dyn Array, to: &DataType) -> Result<ArrayRef> {
    let options = CastOptions {
        safe: false,
        ..CastOptions::default()
    };
    Ok(cast_with_options(values, to, &options)?)
}

fn as_json(values: &ArrayRef) -> Result<StringArray> {
    let encoding = Encoding::for_file(&CosmosOptions::default());
    let encoder = Encoder::new(values, Path::default(), &encoding)?;
    let text = |row: usize| {
        let mut json = Vec::new();
        encoder.write(row, &mut json)?;
        Ok((!encoder.is_null(row)).then(|| String::from_utf8_lossy(&json).into_owned()))
    };
    (0..values.len()).map(text).collect()
}

fn check_no_digits_are_lost(exact: &ArrayRef, doubles: &ArrayRef) -> Result<()> {
    let is_small = |double: f64| double.abs() < EXACT_INTEGER_LIMIT as f64;
    let doubles = doubles.as_primitive::<Float64Type>();
    if exact.data_type().is_integer() && doubles.iter().flatten().all(is_small) {
        return Ok(());
    }
    let texts = strict_cast(exact, &DataType::Utf8)?;
    let mut texts = texts.as_string::<i32>().iter().flatten();
    match texts.find(|text| loses_digits(text.as_bytes())) {
        Some(text) => Err(Error::Data(format!("{text} would be rounded")).into()),
        None => Ok(()),
    }
}
