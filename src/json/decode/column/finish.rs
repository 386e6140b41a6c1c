//! Turns filled builders into Arrow arrays.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, BinaryArray, BooleanArray, FixedSizeListArray, Float64Array, Int64Array, ListArray,
    MapArray, NullArray, StructArray,
};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::datatypes::DataType;

use super::{ColumnBuilder, ObjectBuilder, Values};
use crate::error::Result;
use crate::json::decode::findings::Findings;
use crate::json::decode::scalar::cast_if_needed;

impl ObjectBuilder {
    /// Returns an array for each field, and adds the unexpected values to `findings`.
    pub(crate) fn finish(self, findings: &mut Findings) -> Result<Vec<ArrayRef>> {
        self.columns
            .into_iter()
            .map(|column| column.finish(findings))
            .collect()
    }
}

impl ColumnBuilder {
    /// Returns an array of the field's type, and adds the unexpected values to `findings`.
    fn finish(mut self, findings: &mut Findings) -> Result<ArrayRef> {
        findings.misfits.extend(self.misfit);
        findings.suspect_timestamps.extend(self.other_unit);
        let rows = self.rows;
        let nulls = self.valid.finish();
        let data_type = self.field.data_type();
        let array: ArrayRef = match (self.values, data_type) {
            (Values::Text(strings), _) => return strings.into_text(nulls, data_type),
            (Values::Scalar(scalar, values), _) => return scalar.finish(&values, nulls, data_type),
            (Values::Integer { values, .. }, _) => {
                Arc::new(Int64Array::try_new(values.into(), nulls)?)
            }
            (Values::Float { values, .. }, _) => {
                Arc::new(Float64Array::try_new(values.into(), nulls)?)
            }
            (Values::Boolean(mut values), _) => Arc::new(BooleanArray::new(values.finish(), nulls)),
            (Values::Binary(strings, _), _) => {
                let offsets = OffsetBuffer::new(strings.offsets.into());
                Arc::new(BinaryArray::try_new(offsets, strings.bytes.into(), nulls)?)
            }
            (Values::Struct(object), DataType::Struct(fields)) => {
                let columns = object.finish(findings)?;
                Arc::new(StructArray::try_new_with_length(
                    fields.clone(),
                    columns,
                    nulls,
                    rows,
                )?)
            }
            (Values::List { items, .. }, DataType::FixedSizeList(item, size)) => {
                Arc::new(FixedSizeListArray::try_new(
                    Arc::clone(item),
                    *size,
                    items.finish(findings)?,
                    nulls,
                )?)
            }
            (Values::List { offsets, items, .. }, _) => {
                let (item, offsets) = (Arc::clone(&items.field), OffsetBuffer::new(offsets.into()));
                Arc::new(ListArray::try_new(
                    item,
                    offsets,
                    items.finish(findings)?,
                    nulls,
                )?)
            }
            (
                Values::Map {
                    offsets,
                    names,
                    items,
                },
                DataType::Map(entry, is_sorted),
            ) if let DataType::Struct(fields) = entry.data_type() => {
                let columns = vec![
                    names.into_text(None, fields[0].data_type())?,
                    items.finish(findings)?,
                ];
                let entries = StructArray::try_new(fields.clone(), columns, None)?;
                let offsets = OffsetBuffer::new(offsets.into());
                Arc::new(MapArray::try_new(
                    Arc::clone(entry),
                    offsets,
                    entries,
                    nulls,
                    *is_sorted,
                )?)
            }
            _ => Arc::new(NullArray::new(rows)),
        };
        cast_if_needed(array, data_type)
    }
}
