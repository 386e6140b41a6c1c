//! Drops the statistics of a file that would give wrong answers.

use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::{ColumnStatistics, ScalarValue};
use datafusion::datasource::file_format::FileMeta;

/// Whether a column of this type has floating-point values. Parquet leaves NaN out of their
/// statistics.
pub(super) fn may_hold_nan(data_type: &DataType) -> bool {
    match data_type {
        DataType::Dictionary(_, values) => values.is_floating(),
        other => other.is_floating(),
    }
}

/// `converted` names the columns whose type in the table differs from that in some file.
pub(super) fn drop_unreliable(file: &mut FileMeta, schema: &Schema, converted: &[String]) {
    for (field, column) in (schema.fields().iter()).zip(&mut file.statistics.column_statistics) {
        // A file that came after the table was made may have another type, which gives NULL here.
        let is_misread = column
            .max_value
            .get_value()
            .is_some_and(ScalarValue::is_null);
        if converted.contains(field.name()) {
            *column = ColumnStatistics::new_unknown();
            // Numbers that become text are in another order.
            file.ordering = None;
        } else if is_misread || may_hold_nan(field.data_type()) {
            (column.min_value, column.max_value) = Default::default();
        }
    }
}
