//! The columns of a mirror's Delta table. They follow from the inferred ones by rules that are part
//! of the stored format.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use datafusion::arrow::array::{ArrayData, ArrayRef, make_array};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, SchemaRef};

use crate::error::Result;
use crate::json::RAW_BODY;
use crate::json::decode::{Output, Source};
use crate::json::infer::Inference;
use crate::json::path::Path;
use crate::options::NestedColumns;

pub(super) const TS: &str = "_ts";
pub(super) const ETAG: &str = "_etag";
pub(super) const TTL: &str = "_ttl";
pub(super) const KEY: &str = "_key";
pub(super) const KEY_HASH: [&str; 2] = ["_keyHashHigh", "_keyHashLow"];
pub(super) const EPK: &str = "_epk";
const MISFITS: &str = "_misfits";

/// The columns that follow those of the properties.
const OWN_COLUMNS: [(&str, DataType); 9] = [
    (RAW_BODY, DataType::Utf8),
    (TS, DataType::Int64),
    (ETAG, DataType::Utf8),
    (TTL, DataType::Int64),
    (KEY, DataType::Utf8),
    (KEY_HASH[0], DataType::Int64),
    (KEY_HASH[1], DataType::Int64),
    (EPK, DataType::Utf8),
    (MISFITS, DataType::Utf8),
];

/// The properties that the service and the SDKs add. They get no column by their names.
const NOT_STORED: [&str; 8] = [
    "_rid",
    "_self",
    ETAG,
    "_attachments",
    TS,
    "_azsdkPatchTracking",
    "_itemIdentity",
    RAW_BODY,
];
/// Later properties are only in `_rawBody`.
const MAX_PROPERTIES: usize = 1000;
/// A struct or a list is stored as JSON text if it would bring the table's fields above this.
const MAX_FIELDS: usize = 2000;

/// The table's schema, and how its first columns are made from documents.
#[derive(Debug)]
pub(super) struct StoredColumns {
    pub(super) schema: SchemaRef,
    /// The properties, under their real names.
    pub(super) properties: Vec<Output>,
    /// The index of each of them by its name.
    indexes: HashMap<String, usize>,
}

impl StoredColumns {
    pub(super) fn new(inference: &Inference, nested: NestedColumns) -> Self {
        let inferred = inference.columns().into_iter();
        let inferred = inferred.filter(|column| !NOT_STORED.contains(&column.name().as_str()));
        let (mut properties, mut field_count) = (Vec::new(), 0);
        for mut column in inferred.take(MAX_PROPERTIES) {
            let fields = Schema::new(vec![column.clone()]).flattened_fields().len();
            if fields > 1 && (nested == NestedColumns::Json || field_count + fields > MAX_FIELDS) {
                column.set_data_type(DataType::Utf8);
            } else {
                field_count += fields;
            }
            properties.push(Output {
                source: Source::Property(Path::top(column.name())),
                field: Arc::new(column.with_nullable(true)),
            });
        }
        let own = OWN_COLUMNS.map(|(name, data_type)| Arc::new(Field::new(name, data_type, true)));
        let taken = own.iter().map(|it| it.name().to_lowercase()).collect();
        let mut fields = with_safe_names(properties.iter().map(|it| &it.field), taken);
        fields.extend(own);
        let names = properties.iter().map(|it| it.field.name().clone());
        Self {
            schema: Arc::new(Schema::new(fields)),
            indexes: names.zip(0..).collect(),
            properties,
        }
    }

    /// Whether the files that were written with `earlier` can stay, since columns and fields were
    /// only added.
    pub(super) fn extends(&self, earlier: &Self) -> bool {
        has_all_fields(self.schema.fields(), earlier.schema.fields())
    }

    /// Returns the index of the column that holds exactly what decoding would give, if one does.
    pub(super) fn index_of(&self, output: &Output) -> Option<usize> {
        let index = match &output.source {
            Source::RawBody => self.schema.index_of(RAW_BODY).ok()?,
            Source::Property(Path(path)) => match &path[..] {
                [name] if name == TS || name == ETAG => self.schema.index_of(name).ok()?,
                [name] => *self.indexes.get(name)?,
                _ => return None,
            },
            _ => return None,
        };
        let wanted = output.field.data_type();
        let decoded = (self.properties.get(index)).map_or(wanted, |it| it.field.data_type());
        (self.schema.field(index).data_type() == wanted && decoded == wanted).then_some(index)
    }
}

/// Renames what Delta's readers refuse: some characters, and names that differ only in case. A
/// name depends only on those before it, so it never changes.
fn with_safe_names<'a>(
    fields: impl Iterator<Item = &'a FieldRef>,
    mut taken: HashSet<String>,
) -> Vec<FieldRef> {
    let rename = |field: &FieldRef| {
        let is_refused = |c: char| " ,;{}()=".contains(c) || c.is_control();
        let stem = field.name().replace(is_refused, "_");
        let (mut name, mut number) = (stem.clone(), 1);
        while name.is_empty() || !taken.insert(name.to_lowercase()) {
            number += 1;
            name = format!("{stem}_{number}");
        }
        Arc::new(Field::new(name, safe_type(field.data_type()), true))
    };
    fields.map(rename).collect()
}

fn safe_type(data_type: &DataType) -> DataType {
    match data_type {
        DataType::Struct(fields) => {
            DataType::Struct(with_safe_names(fields.iter(), HashSet::new()).into())
        }
        DataType::List(item) => DataType::new_list(safe_type(item.data_type()), true),
        other => other.clone(),
    }
}

fn has_all_fields(later: &Fields, earlier: &Fields) -> bool {
    let types: HashMap<_, _> = later.iter().map(|it| (it.name(), it.data_type())).collect();
    earlier.iter().all(|field| {
        (types.get(field.name())).is_some_and(|later| extends_type(later, field.data_type()))
    })
}

fn extends_type(later: &DataType, earlier: &DataType) -> bool {
    match (later, earlier) {
        (DataType::Struct(later), DataType::Struct(earlier)) => has_all_fields(later, earlier),
        (DataType::List(later), DataType::List(earlier)) => {
            extends_type(later.data_type(), earlier.data_type())
        }
        _ => later == earlier,
    }
}

/// Gives the fields in a decoded array the names that they have in `stored`.
pub(super) fn with_stored_names(array: &ArrayRef, stored: &DataType) -> Result<ArrayRef> {
    fn renamed(data: ArrayData, stored: &DataType) -> Result<ArrayData> {
        let fields: &[FieldRef] = match stored {
            _ if data.data_type() == stored => return Ok(data),
            DataType::Struct(fields) => fields,
            DataType::List(item) => std::slice::from_ref(item),
            _ => &[],
        };
        let children = (data.child_data().iter().zip(fields))
            .map(|(child, field)| renamed(child.clone(), field.data_type()))
            .collect::<Result<_>>()?;
        let builder = data.into_builder().data_type(stored.clone());
        Ok(builder.child_data(children).build()?)
    }
    renamed(array.to_data(), stored).map(make_array)
}
