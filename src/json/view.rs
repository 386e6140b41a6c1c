//! Finds the fields of a JSON value that a column's type does not include.

use std::collections::HashMap;

use datafusion::arrow::datatypes::DataType;

use super::raw;

/// The field names that an Arrow type includes, at each level of nesting.
#[derive(Debug)]
pub(crate) enum View {
    /// A type that drops no fields: a value is either read whole or is a misfit, which the decoder
    /// reports.
    Leaf,
    Struct(HashMap<String, View>),
    List(Box<View>),
}

impl View {
    pub(crate) fn of(data_type: &DataType) -> Self {
        match data_type {
            DataType::Struct(fields) => Self::Struct(
                fields
                    .iter()
                    .map(|f| (f.name().clone(), Self::of(f.data_type())))
                    .collect(),
            ),
            DataType::List(item) => match Self::of(item.data_type()) {
                Self::Leaf => Self::Leaf,
                items => Self::List(Box::new(items)),
            },
            _ => Self::Leaf,
        }
    }

    /// Whether a value could have a field that the type does not include.
    pub(crate) fn may_omit_fields(&self) -> bool {
        !matches!(self, Self::Leaf)
    }

    /// Calls `found` with the path of each non-null field of `json` that the type does not include.
    /// `path` is the path of `json` itself, and is restored before returning.
    pub(crate) fn left_out(&self, json: &[u8], path: &mut String, found: &mut dyn FnMut(&str)) {
        let length = path.len();
        match self {
            Self::Leaf => {}
            Self::List(view) => {
                path.push_str("[]");
                for item in raw::items(json) {
                    view.left_out(item, path, found);
                }
            }
            Self::Struct(fields) => {
                for member in raw::members(json).filter(|member| member.value != b"null") {
                    let name = member.name();
                    path.truncate(length);
                    path.extend([if length == 0 { "" } else { "." }, &name]);
                    match fields.get(name.as_ref()) {
                        Some(view) => view.left_out(member.value, path, found),
                        None => found(path),
                    }
                }
            }
        }
        path.truncate(length);
    }
}
