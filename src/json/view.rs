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
    /// Text, which loses the kind of any value but a string.
    Text,
    Struct(HashMap<String, View>),
    List(Box<View>),
}

/// Which losses a view reports.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Losses {
    Fields,
    /// Also the numbers, objects and the like that become text.
    FieldsAndKinds,
}

/// What a view loses of one value.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Loss {
    Field,
    Kind,
}

impl View {
    pub(crate) fn of(data_type: &DataType) -> Self {
        Self::reporting(data_type, Losses::Fields)
    }

    pub(crate) fn reporting(data_type: &DataType, losses: Losses) -> Self {
        match data_type {
            DataType::Struct(fields) => Self::Struct(
                fields
                    .iter()
                    .map(|f| (f.name().clone(), Self::reporting(f.data_type(), losses)))
                    .collect(),
            ),
            DataType::List(item) => match Self::reporting(item.data_type(), losses) {
                Self::Leaf => Self::Leaf,
                items => Self::List(Box::new(items)),
            },
            text if losses == Losses::FieldsAndKinds && text.is_string() => Self::Text,
            _ => Self::Leaf,
        }
    }

    /// Whether a value could have a field that the type does not include.
    pub(crate) fn may_omit_fields(&self) -> bool {
        !matches!(self, Self::Leaf)
    }

    /// Calls `found` with the path of each non-null value in `json` that the type does not keep.
    /// `path` is the path of `json` itself, and is restored before returning.
    pub(crate) fn left_out(
        &self,
        json: &[u8],
        path: &mut String,
        found: &mut dyn FnMut(&str, Loss),
    ) {
        let length = path.len();
        match self {
            Self::Text if !matches!(json, [b'"' | b'n', ..]) => found(path, Loss::Kind),
            Self::Leaf | Self::Text => {}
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
                        None => found(path, Loss::Field),
                    }
                }
            }
        }
        path.truncate(length);
    }
}
