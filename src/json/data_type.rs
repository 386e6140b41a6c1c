//! Classifies Arrow data types by the JSON values that they hold.

use datafusion::arrow::datatypes::{DataType, Field, FieldRef};

/// Whether this is a string type, or a dictionary of strings.
pub(crate) fn is_text(data_type: &DataType) -> bool {
    match data_type {
        DataType::Dictionary(_, values) => values.is_string(),
        other => other.is_string(),
    }
}

/// The minimum and maximum of an integer or duration type.
pub(crate) fn integer_range(data_type: &DataType) -> Option<(i128, i128)> {
    let bits = 8 * data_type.primitive_width()?;
    match data_type {
        _ if data_type.is_unsigned_integer() => Some((0, (1 << bits) - 1)),
        _ if data_type.is_signed_integer() || matches!(data_type, DataType::Duration(_)) => {
            Some((-(1 << (bits - 1)), (1 << (bits - 1)) - 1))
        }
        _ => None,
    }
}

/// The value field of a map's entries, if the map's keys are text.
pub(crate) fn map_item(entry: &Field) -> Option<&FieldRef> {
    match entry.data_type() {
        DataType::Struct(fields) if fields.len() == 2 && is_text(fields[0].data_type()) => {
            fields.last()
        }
        _ => None,
    }
}
