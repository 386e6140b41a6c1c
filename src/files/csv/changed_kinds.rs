//! Finds the columns of a CSV export that will be read back as another kind of value.

use std::sync::Mutex;

use datafusion::arrow::datatypes::{DataType, Schema};

use super::cells::ColumnStats;
use super::options::Options;
use crate::files::folders::JsonKind;
use crate::lock::lock;
use crate::warning::warning;

/// What a reader would infer from the cells that have been written.
#[derive(Debug, Default)]
pub(super) struct WrittenCells(Mutex<Vec<ColumnStats>>);

/// Whether the kind that is inferred for a column of this type depends on its values.
pub(super) fn may_change_kind(data_type: &DataType) -> bool {
    let is_safe = data_type.is_signed_integer() || data_type.is_floating();
    !is_safe && !data_type.is_temporal() && *data_type != DataType::Boolean
}

impl WrittenCells {
    /// Adds the statistics of one batch, which has an entry for each column.
    pub(super) fn add(&self, batch: Vec<ColumnStats>) {
        let mut all = lock(&self.0);
        all.resize_with(batch.len(), ColumnStats::default);
        for (column, later) in all.iter_mut().zip(batch) {
            column.merge(later);
        }
    }

    /// Gives one warning for all the columns that change.
    pub(super) fn warn(&self, schema: &Schema, options: &Options) {
        const MAX_NAMED: usize = 20;
        let mut changes = Vec::new();
        for (field, stats) in schema.fields().iter().zip(lock(&self.0).iter()) {
            let has_other_delimiter =
                options.delimiter.unwrap_or(options.default_delimiter) != b',';
            let has_commas = has_other_delimiter && stats.requires_decimal_comma();
            let read = (stats.column_format(options.decimal_separator, has_commas)).data_type;
            if let Some(kind) = JsonKind::of(&read).filter(|_| !read.is_null())
                && Some(kind) != JsonKind::of(field.data_type())
            {
                changes.push(format!("{} as {kind}", field.name()));
            }
        }
        if changes.len() > MAX_NAMED {
            changes.splice(MAX_NAMED.., ["and more".to_owned()]);
        }
        if !changes.is_empty() {
            warning!(
                "CSV has no types, and these columns will be read back as another: {}. To keep \
                 them, export to JSON or Parquet, or declare the columns when you read",
                changes.join(", ")
            );
        }
    }
}
