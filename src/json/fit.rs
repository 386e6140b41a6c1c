//! Tells whether inferred columns can show a value that is written.

use datafusion::arrow::datatypes::{DataType, Field, Fields};

use super::data_type::is_text;
use super::names::is_metadata_property;
use super::raw;

/// Whether the fields can show all of a JSON object.
#[recursive::recursive]
pub(crate) fn object_fits(json: &[u8], fields: &Fields) -> bool {
    let mut required = 0;
    for member in raw::members(json) {
        match fields.find(&member.name()) {
            Some((_, field)) if value_fits(member.value, field) => {
                required += usize::from(!field.is_nullable());
            }
            None if is_metadata_property(&member.name()) => {}
            _ => return false,
        }
    }
    required >= fields.iter().filter(|field| !field.is_nullable()).count()
}

/// Whether the fields can show a value at this path in a document. Empty text stands for a removal.
pub(crate) fn fits_at(path: impl Iterator<Item = String>, json: &[u8], fields: &Fields) -> bool {
    let document = Field::new("", DataType::Struct(fields.clone()), false);
    let mut field = &document;
    for name in path {
        field = match field.data_type() {
            DataType::Struct(fields) => match fields.find(&name) {
                Some((_, field)) => field,
                None => return json.is_empty() || is_metadata_property(&name),
            },
            DataType::List(item) => item,
            other => return is_text(other),
        };
    }
    value_fits(json, field)
}

#[recursive::recursive]
fn value_fits(json: &[u8], field: &Field) -> bool {
    match (json.first(), field.data_type()) {
        (None | Some(b'n'), _) => field.is_nullable(),
        (_, column) if is_text(column) => true,
        (Some(b't' | b'f'), DataType::Boolean) => true,
        (Some(b'-' | b'0'..=b'9'), DataType::Float64) => true,
        (_, DataType::Int64) => str::from_utf8(json).is_ok_and(|text| text.parse::<i64>().is_ok()),
        (Some(b'{'), DataType::Struct(fields)) => object_fits(json, fields),
        (Some(b'['), DataType::List(item)) => raw::items(json).all(|json| value_fits(json, item)),
        _ => false,
    }
}
