//! Converts the columns that an output format cannot print as they are.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, StringArray};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{DECIMAL256_MAX_PRECISION, DataType, Field, FieldRef};
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::json::writer::{EncoderOptions, make_encoder};

use super::results::json_union_as_text;

/// Returns a column that the format can print. In a flat format, nested values become JSON text.
pub(crate) fn to_printable(column: &ArrayRef, is_flat: bool) -> Result<ArrayRef, ArrowError> {
    if let Some(text) = json_union_as_text(column) {
        return Ok(text);
    }
    let strict = CastOptions {
        safe: false,
        ..CastOptions::default()
    };
    let column = cast_with_options(column, &json_type(column.data_type()), &strict)?;
    if !is_flat
        || !column.data_type().is_nested()
        || matches!(column.data_type(), DataType::Union(..))
    {
        return Ok(column);
    }
    let field = Arc::new(Field::new("", column.data_type().clone(), true));
    let options = EncoderOptions::default().with_explicit_nulls(true);
    let mut encoder = make_encoder(&field, &column, &options)?;
    let text = |row: usize| {
        let mut json = Vec::new();
        column
            .is_valid(row)
            .then(|| encoder.encode(row, &mut json))?;
        String::from_utf8(json).ok()
    };
    Ok(Arc::new(
        (0..column.len()).map(text).collect::<StringArray>(),
    ))
}

/// Returns the type from which Arrow writes valid JSON. It needs text for the keys of a map, and
/// would write zero as `000` at a scale of -2.
#[recursive::recursive]
fn json_type(data_type: &DataType) -> DataType {
    let with_type = |field: &FieldRef, to| Arc::new(Field::clone(field).with_data_type(to));
    let inner = |field: &FieldRef| with_type(field, json_type(field.data_type()));
    match data_type {
        DataType::Decimal32(_, ..0)
        | DataType::Decimal64(_, ..0)
        | DataType::Decimal128(_, ..0)
        | DataType::Decimal256(_, ..0) => DataType::Decimal256(DECIMAL256_MAX_PRECISION, 0),
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(inner).collect()),
        DataType::List(item) => DataType::List(inner(item)),
        DataType::LargeList(item) => DataType::LargeList(inner(item)),
        DataType::FixedSizeList(item, size) => DataType::FixedSizeList(inner(item), *size),
        DataType::Map(entry, is_sorted)
            if let DataType::Struct(pair) = entry.data_type()
                && let [key, value] = &pair[..] =>
        {
            let pair = [with_type(key, DataType::Utf8), inner(value)];
            DataType::Map(with_type(entry, DataType::Struct(pair.into())), *is_sorted)
        }
        other => other.clone(),
    }
}
