//! Arrow data on its way to Python and from it.

use std::sync::Arc;

use arrow::array::{Array, RecordBatch, RecordBatchOptions, StructArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use arrow::error::ArrowError;
use arrow::ffi::{FFI_ArrowArray, FFI_ArrowSchema};
use arrow::ipc::reader::StreamReader;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion_cosmosdb::frontend::json_union_as_text;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::failure::Failure;

/// Rows that pyarrow can take without a copy.
#[pyclass(frozen, module = "datafusion_cosmosdb._native")]
pub struct Batch(RecordBatch);

impl Batch {
    /// Converts rows to types that Python's libraries can work with. Every column is nullable and
    /// has no metadata, so that all batches of a query have one schema.
    pub fn new(rows: &RecordBatch) -> Result<Self, ArrowError> {
        let (mut fields, mut columns) = (Vec::new(), Vec::new());
        for (field, column) in rows.schema_ref().fields().iter().zip(rows.columns()) {
            let column = match json_union_as_text(column) {
                Some(text) => text,
                None => cast(column, &for_pyarrow(column.data_type()))?,
            };
            fields.push(Field::new(field.name(), column.data_type().clone(), true));
            columns.push(column);
        }
        let count = RecordBatchOptions::new().with_row_count(Some(rows.num_rows()));
        RecordBatch::try_new_with_options(Arc::new(Schema::new(fields)), columns, &count).map(Self)
    }
}

#[pymethods]
impl Batch {
    /// The Arrow PyCapsule interface, which allows the requested schema to be ignored.
    #[pyo3(signature = (requested_schema = None))]
    fn __arrow_c_array__<'py>(
        &self,
        py: Python<'py>,
        requested_schema: Option<Bound<'py, PyAny>>,
    ) -> PyResult<(Bound<'py, PyCapsule>, Bound<'py, PyCapsule>)> {
        drop(requested_schema);
        let schema =
            FFI_ArrowSchema::try_from(self.0.schema_ref().as_ref()).map_err(Failure::from)?;
        let array = FFI_ArrowArray::new(&StructArray::from(self.0.clone()).to_data());
        Ok((
            PyCapsule::new_with_value(py, schema, c"arrow_schema")?,
            PyCapsule::new_with_value(py, array, c"arrow_array")?,
        ))
    }

    #[getter]
    fn num_rows(&self) -> usize {
        self.0.num_rows()
    }

    /// Returns the text of each row's values, for display.
    fn cells(&self) -> Result<Vec<Vec<String>>, Failure> {
        let options = FormatOptions::new().with_null("NULL");
        let columns = (self.0.columns().iter())
            .map(|column| ArrayFormatter::try_new(column, &options))
            .collect::<Result<Vec<_>, _>>()?;
        let row = |at: usize| {
            columns
                .iter()
                .map(|column| column.value(at).to_string())
                .collect()
        };
        Ok((0..self.0.num_rows()).map(row).collect())
    }
}

/// Replaces view types at every depth, since pyarrow cannot filter or sort them. It also lets every
/// item and field be NULL, since the optimizer may find that one never is.
fn for_pyarrow(data_type: &DataType) -> DataType {
    let field = |field: &FieldRef| {
        let field = Field::clone(field).with_data_type(for_pyarrow(field.data_type()));
        Arc::new(field.with_nullable(true))
    };
    match data_type {
        DataType::Utf8View => DataType::LargeUtf8,
        DataType::BinaryView => DataType::LargeBinary,
        DataType::List(item) | DataType::ListView(item) => DataType::List(field(item)),
        DataType::LargeList(item) | DataType::LargeListView(item) => {
            DataType::LargeList(field(item))
        }
        DataType::FixedSizeList(item, length) => DataType::FixedSizeList(field(item), *length),
        // A map's entries and keys are never NULL.
        DataType::Map(entry, is_sorted)
            if let DataType::Struct(pair) = entry.data_type()
                && let [key, value] = &pair[..] =>
        {
            let key = Field::clone(&field(key)).with_nullable(false);
            let pair = DataType::Struct(vec![Arc::new(key), field(value)].into());
            DataType::Map(
                Arc::new(Field::clone(entry).with_data_type(pair)),
                *is_sorted,
            )
        }
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(field).collect()),
        DataType::Dictionary(keys, values) => {
            DataType::Dictionary(keys.clone(), Box::new(for_pyarrow(values)))
        }
        other => other.clone(),
    }
}

/// Reads the Arrow IPC stream in which Python sends rows.
///
/// That is a copy, on purpose. Memory that is borrowed from NumPy can change later, and can be
/// freed only with the GIL, which a thread of the runtime must not ask for while Python exits.
pub fn read_ipc(bytes: &[u8]) -> Result<(SchemaRef, Vec<RecordBatch>), ArrowError> {
    let reader = StreamReader::try_new(bytes, None)?;
    Ok((reader.schema(), reader.collect::<Result<_, _>>()?))
}
