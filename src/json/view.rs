//! What a column's type cannot show of a JSON value.

use std::collections::HashMap;

use datafusion::arrow::datatypes::DataType;

use super::raw;

/// The names that a type has a place for.
#[derive(Debug)]
pub(crate) enum View {
    /// Any value is shown whole, or is a misfit, which the decoder reports.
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

    /// Whether some value could have a field that it leaves out.
    pub(crate) fn may_leave_out(&self) -> bool {
        !matches!(self, Self::Leaf)
    }

    /// Calls `found` with each field that has a value and no place. `path` is where the value is.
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
