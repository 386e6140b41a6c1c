//! Finds the cells that do not fit their column's type.

use bytes::Bytes;
use datafusion::arrow::array::{Array, ArrayRef, AsArray, StringArray};
use datafusion::arrow::datatypes::Field;
use serde::de::IgnoredAny;

use crate::error::excerpt;
use crate::json::encode::close_bracket;
use crate::json::original::HIDDEN_PREFIX;
use crate::json::text::push_json;

/// One column of a chunk, before and after its cast.
pub(super) struct Cells<'a> {
    pub(super) field: &'a Field,
    pub(super) texts: StringArray,
    pub(super) values: ArrayRef,
}

impl Cells<'_> {
    pub(super) fn has_misfit(&self) -> bool {
        let allowed = self.field.is_nullable().then(|| self.texts.null_count());
        self.values.null_count() > allowed.unwrap_or(0)
    }

    /// Says why a row's cell does not fit, if it does not.
    pub(super) fn misfit(&self, row: usize) -> Option<String> {
        let (name, data_type) = (self.field.name(), self.field.data_type());
        match (self.values.is_null(row), self.texts.is_valid(row)) {
            (true, true) => Some(format!(
                "column {name} is {data_type}, but holds '{}': declare it as VARCHAR, or set an \
                 option such as format.decimal_separator, format.date_format or format.null_value",
                excerpt(self.texts.value(row))
            )),
            (true, false) if !self.field.is_nullable() => Some(format!(
                "column {name} is NOT NULL, but has no value: declare it nullable"
            )),
            _ => None,
        }
    }

    /// Writes a cell as a number or a boolean if it is one that fits, and otherwise as text.
    fn push_json(&self, row: usize, out: &mut Vec<u8>) {
        let text = self.texts.is_valid(row).then(|| self.texts.value(row));
        match (text, self.values.as_boolean_opt()) {
            _ if self.values.is_null(row) => push_json(&text, out),
            (_, Some(flags)) => push_json(&flags.value(row), out),
            (Some(number), _)
                if self.field.data_type().is_numeric()
                    && serde_json::from_str::<IgnoredAny>(number).is_ok() =>
            {
                out.extend_from_slice(number.as_bytes());
            }
            _ => push_json(&text, out),
        }
    }
}

/// Returns a row that has a misfit as a document, for the user to correct.
pub(super) fn document(columns: &[Cells], row: usize) -> Bytes {
    let mut out = vec![b'{'];
    for column in (columns.iter()).filter(|it| !it.field.name().starts_with(HIDDEN_PREFIX)) {
        push_json(column.field.name(), &mut out);
        out.push(b':');
        column.push_json(row, &mut out);
        out.push(b',');
    }
    close_bracket(&mut out, b'}');
    out.into()
}
