//! Describes where each output column comes from, and which properties must be decoded for them.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields};
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::json::data_type::is_text;
use crate::json::names::{ADDRESS_COLUMN, ITEM_IDENTITY, RAW_BODY};
use crate::json::original::Original;
use crate::json::path::Path;

/// Where the values of an output column come from.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Source {
    /// A property, decoded as the column's type.
    Property(Path),
    /// The JSON text of the whole document, as it was received.
    RawBody,
    /// The text `id(...).pk([...])`, in the Spark connector's format.
    Identity,
    /// The JSON array `[id, etag, key]`, which UPDATE and DELETE use to address the document.
    Address,
    /// That array, a line feed, and the whole document as it was received.
    AddressAndDocument,
    /// A property's JSON text.
    Original(Path),
    /// The JSON text of the document, without system properties.
    Document,
}

impl Source {
    /// The source of a table's column, which follows from its name and type.
    pub(crate) fn of(column: &Field) -> Self {
        match column.name().as_str() {
            name if !is_text(column.data_type()) => Self::Property(Path::top(name)),
            RAW_BODY => Self::RawBody,
            ITEM_IDENTITY => Self::Identity,
            ADDRESS_COLUMN => Self::Address,
            name => match Original::named(name) {
                Some(Original::Property(name)) => Self::Original(Path::top(name)),
                Some(Original::Document) => Self::Document,
                None => Self::Property(Path::top(name)),
            },
        }
    }

    /// Whether the values are JSON text that is copied from the document without decoding.
    pub(crate) fn is_original(&self) -> bool {
        matches!(
            self,
            Self::Original(_) | Self::Document | Self::RawBody | Self::AddressAndDocument
        )
    }

    /// The path of the property that is read, whether it is decoded or copied as JSON.
    pub(crate) fn stored_path(&self) -> Option<&Path> {
        match self {
            Self::Property(path) | Self::Original(path) => Some(path),
            _ => None,
        }
    }

    /// The path of the property that is read, if it is decoded.
    pub(crate) fn path(&self) -> Option<&Path> {
        match self {
            Self::Property(path) => Some(path),
            _ => None,
        }
    }
}

/// One column that the decoder produces.
#[derive(Debug, Clone)]
pub(crate) struct Output {
    pub(crate) source: Source,
    pub(crate) field: FieldRef,
}

impl Output {
    /// The output for a table's column.
    pub(crate) fn column(field: &FieldRef) -> Self {
        Self {
            source: Source::of(field),
            field: Arc::clone(field),
        }
    }
}

/// The smallest set of nested fields that contains every decoded output.
pub(super) fn fields_to_decode(outputs: &[Output]) -> Fields {
    let paths = outputs
        .iter()
        .filter_map(|output| Some((output.source.path()?.0.as_slice(), output.field.data_type())));
    merge_paths(paths.collect())
}

/// Merges typed paths into nested fields. If a struct is requested both whole and by its fields,
/// the whole struct is used.
fn merge_paths(paths: Vec<(&[String], &DataType)>) -> Fields {
    let mut by_name: IndexMap<&String, Vec<(&[String], &DataType)>> = IndexMap::new();
    for (path, data_type) in paths {
        if let Some((name, rest)) = path.split_first() {
            by_name.entry(name).or_default().push((rest, data_type));
        }
    }
    let field = |(name, inner): (&String, Vec<(&[String], &DataType)>)| {
        let whole = inner
            .iter()
            .find(|(rest, _)| rest.is_empty())
            .map(|(_, t)| (*t).clone());
        Field::new(
            name,
            whole.unwrap_or_else(|| DataType::Struct(merge_paths(inner))),
            true,
        )
    };
    by_name.into_iter().map(field).collect()
}

/// For each output, its index at each level of `decoded_fields`. An output that is not decoded has
/// no indices.
pub(super) fn field_indices(outputs: &[Output], decoded_fields: &Fields) -> Vec<Vec<usize>> {
    let top_level: HashMap<&String, usize> = decoded_fields
        .iter()
        .enumerate()
        .map(|(at, field)| (field.name(), at))
        .collect();
    let indices = |path: &Path| {
        let (first, rest) = path.0.split_first()?;
        let mut indices = vec![*top_level.get(first)?];
        let mut field = decoded_fields.get(indices[0])?;
        for name in rest {
            let DataType::Struct(fields) = field.data_type() else {
                return None;
            };
            let (at, inner) = fields.find(name)?;
            indices.push(at);
            field = inner;
        }
        Some(indices)
    };
    outputs
        .iter()
        .map(|output| output.source.path().and_then(indices).unwrap_or_default())
        .collect()
}
