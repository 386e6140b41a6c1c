//! What the footer of one Parquet file says of its columns.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, SchemaRef};
use datafusion::parquet::basic::LogicalType;
use datafusion::parquet::file::metadata::ParquetMetaData;

/// The Arrow type in which DataFusion reads a UUID.
pub(super) const UUID: DataType = DataType::FixedSizeBinary(16);

/// The columns of one file.
pub(super) struct FileSchema {
    /// The columns as DataFusion reads them.
    pub(super) stored: SchemaRef,
    pub(super) uuid_columns: HashSet<String>,
    /// For each leaf of the schema in order, whether it is known to have only NULLs.
    pub(super) empty_leaves: Vec<bool>,
}

impl FileSchema {
    pub(super) fn new(stored: SchemaRef, footer: &ParquetMetaData) -> Self {
        let leaves = footer.file_metadata().schema_descr().columns();
        // A column is converted only if all of its 16-byte leaves are UUIDs, decimals aside.
        let mut is_uuid: HashMap<&String, bool> = HashMap::new();
        for leaf in leaves {
            let is_bytes = leaf.type_length() == 16
                && !matches!(leaf.logical_type_ref(), Some(LogicalType::Decimal { .. }));
            if let Some(name) = leaf.path().parts().first().filter(|_| is_bytes) {
                *is_uuid.entry(name).or_insert(true) &=
                    leaf.logical_type_ref() == Some(&LogicalType::Uuid);
            }
        }
        is_uuid.retain(|_, is_uuid| *is_uuid);
        let is_empty = |leaf: usize| {
            let mut parts = footer.row_groups().iter().map(|group| group.column(leaf));
            parts.all(|part| {
                let nulls = part.statistics().and_then(|known| known.null_count_opt());
                nulls.unwrap_or(0) == part.num_values().unsigned_abs()
            })
        };
        Self {
            stored,
            uuid_columns: is_uuid.into_keys().cloned().collect(),
            empty_leaves: (0..leaves.len()).map(is_empty).collect(),
        }
    }

    /// Returns one of the file's columns as a table of this file alone would show it.
    pub(super) fn shown(&self, field: &FieldRef) -> FieldRef {
        if self.uuid_columns.contains(field.name()) {
            with_text_for_uuids(field)
        } else {
            Arc::clone(field)
        }
    }
}

/// Returns the field with text in place of each 16-byte binary type, at any depth.
pub(super) fn with_text_for_uuids(field: &FieldRef) -> FieldRef {
    let data_type = match field.data_type() {
        &UUID => {
            return Arc::new(Field::new(
                field.name(),
                DataType::Utf8,
                field.is_nullable(),
            ));
        }
        DataType::Struct(fields) => {
            DataType::Struct(fields.iter().map(with_text_for_uuids).collect())
        }
        DataType::List(item) => DataType::List(with_text_for_uuids(item)),
        DataType::LargeList(item) => DataType::LargeList(with_text_for_uuids(item)),
        DataType::Map(entry, is_sorted) => DataType::Map(with_text_for_uuids(entry), *is_sorted),
        _ => return Arc::clone(field),
    };
    Arc::new(field.as_ref().clone().with_data_type(data_type))
}
