//! The hidden columns in which a scan gives the JSON that its other columns are a view of.
//!
//! They hold JSON text, and NULL where a property is absent. The name says what a column holds,
//! and has a number so that it is unique in its statement.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef};

/// What the names of all hidden columns and functions begin with.
pub(crate) const HIDDEN: &str = "__cosmos_";
/// The function `(json, name, ...)` that gives the JSON of a field. A scan can take it over.
pub(crate) const FIELD_FUNCTION: &str = "__cosmos_field";

const PROPERTY: &str = "__cosmos_json_";
const BEFORE_UPDATE: &str = "__cosmos_json_old_";
const DOCUMENT: &str = "__cosmos_document_";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Original<'a> {
    Property(&'a str),
    Document,
}

impl<'a> Original<'a> {
    /// What a column of this name holds, if it is a hidden one.
    pub(crate) fn named(column: &'a str) -> Option<Self> {
        match column.strip_prefix(PROPERTY) {
            Some(rest) => Some(Self::Property(rest.split_once('_')?.1)),
            None => column.starts_with(DOCUMENT).then_some(Self::Document),
        }
    }

    /// The column in which an UPDATE reads the value that it replaces.
    pub(crate) fn before_update(property: &str) -> FieldRef {
        Arc::new(Field::new(
            format!("{BEFORE_UPDATE}{property}"),
            DataType::Utf8,
            true,
        ))
    }

    pub(crate) fn is_before_update(column: &str) -> bool {
        column.starts_with(BEFORE_UPDATE)
    }

    pub(crate) fn field(self, number: usize) -> FieldRef {
        let name = match self {
            Self::Property(name) => format!("{PROPERTY}{number}_{name}"),
            Self::Document => format!("{DOCUMENT}{number}"),
        };
        Arc::new(Field::new(name, DataType::Utf8, true))
    }
}
