//! Corrects three ways in which DataFusion 55 misreads Parquet files.
//!
//! INT96 times overflow in nanoseconds, UUIDs are read as bytes, and pruning trusts floating-point
//! statistics that leave out NaN.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, StringArray, make_array};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::datasource::file_format::parquet::ParquetFormatFactory;
use datafusion::datasource::file_format::{FileFormat, FileFormatFactory};
use datafusion::datasource::physical_plan::parquet::metadata::DFParquetMetadata;
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::{ColumnarValue, Volatility, create_udf};
use datafusion::object_store::{ObjectMeta, ObjectStore};
use datafusion::parquet::basic::LogicalType;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr};
use datafusion::physical_expr_adapter::{
    DefaultPhysicalExprAdapterFactory, PhysicalExprAdapter, PhysicalExprAdapterFactory,
};

use super::pipe::PipeCopy;
use super::table_format::{may_hold_nan, read_error};

use crate::warning::warning;

/// The Arrow type in which DataFusion reads a UUID.
const UUID: DataType = DataType::FixedSizeBinary(16);

/// Returns the Parquet format, and the declared schema or else that of the files.
///
/// INT96 times are read in microseconds unless an option says otherwise. Nanoseconds overflow after
/// the year 2262, and 9999 is a common year for "no end".
pub(super) async fn open(
    state: &dyn Session,
    options: &HashMap<String, String>,
    store: &Arc<dyn ObjectStore>,
    declared: Option<&SchemaRef>,
    files: &[ObjectMeta],
) -> Result<(Arc<dyn FileFormat>, SchemaRef)> {
    let mut microsecond_options = options.clone();
    if state
        .default_table_options()
        .parquet
        .global
        .coerce_int96
        .is_none()
    {
        microsecond_options
            .entry("format.coerce_int96".to_owned())
            .or_insert_with(|| "us".to_owned());
    }
    let format = ParquetFormatFactory::new().create(state, &microsecond_options)?;
    if let Some(schema) = declared {
        return Ok((format, Arc::clone(schema)));
    }
    if let Ok(schema) = format.infer_schema(state, store, files).await {
        return Ok((format, schema));
    }
    // Either a file is unreadable, or microseconds conflict with another file's schema.
    for file in files {
        DFParquetMetadata::new(&**store, file)
            .fetch_metadata()
            .await
            .map_err(|error| read_error(file, &error))?;
    }
    let format = ParquetFormatFactory::new().create(state, options)?;
    let schema = format.infer_schema(state, store, files).await?;
    warning!(
        "INT96 times are read in nanoseconds, as other files have them, so that those after 2262 \
         come out wrong: read the files apart"
    );
    Ok((format, schema))
}

/// Returns the table's schema, in which UUIDs are text, and the adapter that its scans need.
pub(super) async fn table_schema(
    store: &dyn ObjectStore,
    stored: &Schema,
    files: &[ObjectMeta],
    pipe: Option<Arc<PipeCopy>>,
) -> Result<(SchemaRef, ParquetAdapterFactory)> {
    let uuid_columns = uuid_columns(store, stored, files).await?;
    let shown = |field: &FieldRef| {
        if uuid_columns.contains(field.name()) {
            with_text_for_uuids(field)
        } else {
            Arc::clone(field)
        }
    };
    let fields: Vec<FieldRef> = stored.fields().iter().map(shown).collect();
    Ok((
        Arc::new(Schema::new_with_metadata(fields, stored.metadata().clone())),
        ParquetAdapterFactory {
            uuid_columns,
            _pipe: pipe,
        },
    ))
}

/// Returns the columns that hold UUIDs. The first file that has a column decides.
async fn uuid_columns(
    store: &dyn ObjectStore,
    schema: &Schema,
    files: &[ObjectMeta],
) -> Result<Vec<String>> {
    let candidates = schema
        .fields()
        .iter()
        .filter(|field| with_text_for_uuids(field) != **field);
    let mut undecided: HashSet<&str> = candidates.map(|field| field.name().as_str()).collect();
    let mut found = Vec::new();
    for file in files {
        if undecided.is_empty() {
            break;
        }
        let metadata = DFParquetMetadata::new(store, file).fetch_metadata().await?;
        // A column is converted only if all of its 16-byte leaves are UUIDs, decimals aside.
        let mut is_uuid: HashMap<String, bool> = HashMap::new();
        for leaf in metadata.file_metadata().schema_descr().columns() {
            let is_bytes = leaf.type_length() == 16
                && !matches!(leaf.logical_type_ref(), Some(LogicalType::Decimal { .. }));
            if let Some(name) = leaf.path().parts().first().filter(|_| is_bytes) {
                *is_uuid.entry(name.clone()).or_insert(true) &=
                    leaf.logical_type_ref() == Some(&LogicalType::Uuid);
            }
        }
        found.extend(
            is_uuid
                .into_iter()
                .filter(|(name, is_uuid)| undecided.remove(name.as_str()) && *is_uuid)
                .map(|(name, _)| name),
        );
    }
    Ok(found)
}

/// Returns the field with text in place of each 16-byte binary type, at any depth.
fn with_text_for_uuids(field: &FieldRef) -> FieldRef {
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

/// Converts the UUIDs in an array to text, at any depth.
fn uuids_as_text(array: &ArrayRef) -> Result<ArrayRef> {
    if *array.data_type() == UUID {
        let text = |bytes: Option<&[u8]>| Some(uuid::Uuid::from_slice(bytes?).ok()?.to_string());
        return Ok(Arc::new(
            array
                .as_fixed_size_binary()
                .iter()
                .map(text)
                .collect::<StringArray>(),
        ));
    }
    let converted = with_text_for_uuids(&Arc::new(Field::new("", array.data_type().clone(), true)));
    if converted.data_type() == array.data_type() {
        return Ok(Arc::clone(array));
    }
    let data = array.to_data();
    let children = data
        .child_data()
        .iter()
        .map(|child| Ok(uuids_as_text(&make_array(child.clone()))?.to_data()));
    let children = children.collect::<Result<_>>()?;
    Ok(make_array(
        data.into_builder()
            .data_type(converted.data_type().clone())
            .child_data(children)
            .build()?,
    ))
}

/// Creates the [`ParquetAdapter`] for each file of a scan.
#[derive(Debug)]
pub(super) struct ParquetAdapterFactory {
    pub(super) uuid_columns: Vec<String>,
    /// Keeps a pipe's temporary copy alive. This is the only part of a Parquet scan that this crate
    /// owns.
    _pipe: Option<Arc<PipeCopy>>,
}

/// Adapts the filters and the projection of a scan to one file.
#[derive(Debug)]
struct ParquetAdapter {
    /// DataFusion's default adapter, which sees UUID columns with the type that they have in the
    /// file.
    inner: Arc<dyn PhysicalExprAdapter>,
    /// The columns that are read through a function, by name, each with its field in the file and
    /// its field in the table.
    wrapped: HashMap<String, (FieldRef, FieldRef)>,
}

impl PhysicalExprAdapterFactory for ParquetAdapterFactory {
    fn create(&self, table: SchemaRef, file: SchemaRef) -> Result<Arc<dyn PhysicalExprAdapter>> {
        let (mut fields, mut wrapped) = (Vec::new(), HashMap::new());
        for field in table.fields() {
            let stored = self
                .uuid_columns
                .contains(field.name())
                .then(|| file.fields().find(field.name()))
                .flatten();
            let read = stored.map_or(field, |(_, stored)| stored);
            if stored.is_some() || may_hold_nan(field.data_type()) {
                wrapped.insert(field.name().clone(), (Arc::clone(read), Arc::clone(field)));
            }
            fields.push(Arc::clone(read));
        }
        let inner =
            DefaultPhysicalExprAdapterFactory.create(Arc::new(Schema::new(fields)), file)?;
        Ok(Arc::new(ParquetAdapter { inner, wrapped }))
    }
}

impl PhysicalExprAdapter for ParquetAdapter {
    /// Wraps UUID and floating-point columns in a function, which converts UUIDs to text. It leaves
    /// floating-point values alone, but stops row groups and pages from being pruned by statistics
    /// that leave out NaN.
    fn rewrite(&self, expr: Arc<dyn PhysicalExpr>) -> Result<Arc<dyn PhysicalExpr>> {
        let wrapped = expr.transform_up(|expr| {
            let Some((read, shown)) = expr
                .downcast_ref::<Column>()
                .and_then(|column| self.wrapped.get(column.name()))
            else {
                return Ok(Transformed::no(expr));
            };
            let data_type = shown.data_type().clone();
            let convert = move |arguments: &[ColumnarValue]| {
                let convert = |array: &ArrayRef| {
                    Ok::<_, DataFusionError>(cast(&uuids_as_text(array)?, &data_type)?)
                };
                Ok(match &arguments[0] {
                    ColumnarValue::Array(array) => ColumnarValue::Array(convert(array)?),
                    ColumnarValue::Scalar(value) => ColumnarValue::Scalar(
                        ScalarValue::try_from_array(&convert(&value.to_array()?)?, 0)?,
                    ),
                })
            };
            let name = format!("__cosmos_read_{}", shown.name());
            let function = create_udf(
                &name,
                vec![read.data_type().clone()],
                shown.data_type().clone(),
                Volatility::Immutable,
                Arc::new(convert),
            );
            let call = ScalarFunctionExpr::new(
                &name,
                Arc::new(function),
                vec![expr],
                Arc::clone(shown),
                Arc::new(ConfigOptions::default()),
            );
            Ok(Transformed::yes(Arc::new(call) as _))
        });
        self.inner.rewrite(wrapped.data()?)
    }
}
