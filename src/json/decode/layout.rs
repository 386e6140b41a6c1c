//! Where each output column comes from, and which part of a document they need together.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields};
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::json::data_type::is_text;
use crate::json::names::{ADDRESS, ITEM_IDENTITY, RAW_BODY};
use crate::json::original::Original;
use crate::json::path::Path;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Source {
    Property(Path),
    RawBody,
    /// `id(...).pk([...])`, as the Spark connector spells it.
    Identity,
    /// The JSON array `[id, etag, key]`, by which UPDATE and DELETE find the document again.
    Address,
    /// A property's JSON text.
    Original(Path),
    /// The JSON text of the document, without system properties.
    Document,
}

impl Source {
    /// What a table's column holds.
    pub(crate) fn of(column: &Field) -> Self {
        match column.name().as_str() {
            name if !is_text(column.data_type()) => Self::Property(Path::top(name)),
            RAW_BODY => Self::RawBody,
            ITEM_IDENTITY => Self::Identity,
            ADDRESS => Self::Address,
            name => match Original::named(name) {
                Some(Original::Property(name)) => Self::Original(Path::top(name)),
                Some(Original::Document) => Self::Document,
                None => Self::Property(Path::top(name)),
            },
        }
    }

    pub(crate) fn is_original(&self) -> bool {
        matches!(self, Self::Original(_) | Self::Document | Self::RawBody)
    }

    /// The property that it gives, decoded or as JSON.
    pub(crate) fn stored_path(&self) -> Option<&Path> {
        match self {
            Self::Property(path) | Self::Original(path) => Some(path),
            _ => None,
        }
    }

    /// The property that it decodes.
    pub(crate) fn path(&self) -> Option<&Path> {
        match self {
            Self::Property(path) => Some(path),
            _ => None,
        }
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Output {
    pub(crate) source: Source,
    pub(crate) field: FieldRef,
}

impl Output {
    pub(crate) fn column(field: &FieldRef) -> Self {
        Self {
            source: Source::of(field),
            field: Arc::clone(field),
        }
    }
}

/// The smallest struct that holds every output.
pub(super) fn fields_to_decode(outputs: &[Output]) -> Fields {
    let paths = outputs
        .iter()
        .filter_map(|output| Some((output.source.path()?.0.as_slice(), output.field.data_type())));
    merge_paths(paths.collect())
}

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
