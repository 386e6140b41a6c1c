//! Opens the Parquet format of a table, and infers its columns from the footers of its files.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::datasource::file_format::parquet::ParquetFormatFactory;
use datafusion::datasource::file_format::{FileFormat, FileFormatFactory};
use datafusion::datasource::physical_plan::parquet::metadata::DFParquetMetadata;
use datafusion::error::Result;
use datafusion::object_store::{ObjectMeta, ObjectStore};
use futures::future::join_all;

use super::file_schema::{FileSchema, UUID, with_text_for_uuids};
use super::merge::{MergedSchema, merge};
use crate::files::listing::read_error;

/// A table's Parquet format and columns.
pub(crate) struct ParquetTable {
    pub(crate) format: Arc<dyn FileFormat>,
    pub(crate) schema: SchemaRef,
    /// The columns that have another type in some file than in the table.
    pub(crate) converted: Vec<String>,
}

/// Returns the Parquet format, and the declared schema or else that of the files.
///
/// INT96 times are read in microseconds unless an option says otherwise. Nanoseconds overflow after
/// the year 2262, and 9999 is a common year for "no end".
pub(crate) async fn open(
    state: &dyn Session,
    mut options: HashMap<String, String>,
    store: &Arc<dyn ObjectStore>,
    declared: Option<&SchemaRef>,
    files: &[ObjectMeta],
) -> Result<ParquetTable> {
    if state
        .default_table_options()
        .parquet
        .global
        .coerce_int96
        .is_none()
    {
        (options.entry("format.coerce_int96".to_owned())).or_insert_with(|| "us".to_owned());
    }
    let format = ParquetFormatFactory::new().create(state, &options)?;
    let cache = state.runtime_env().cache_manager.get_file_metadata_cache();
    let mut schemas = Vec::new();
    // A declared table needs the footers only to tell UUIDs from other bytes.
    let needs_footers = declared.is_none_or(|schema| {
        (schema.flattened_fields().iter()).any(|field| *field.data_type() == UUID)
    });
    let concurrency = state
        .config_options()
        .execution
        .meta_fetch_concurrency
        .get();
    for files in files.chunks(concurrency).filter(|_| needs_footers) {
        let read = files.iter().map(|file| async {
            let stored = (format.infer_schema(state, store, std::slice::from_ref(file))).await?;
            let footer = DFParquetMetadata::new(&**store, file)
                .with_file_metadata_cache(Some(Arc::clone(&cache)));
            Ok(FileSchema::new(stored, &*footer.fetch_metadata().await?))
        });
        for (file, schema) in files.iter().zip(join_all(read).await) {
            schemas.push(schema.map_err(|error| read_error(file, &error))?);
        }
    }
    let (schema, converted) = match declared {
        Some(declared) => declared_schema(declared, &schemas),
        None => {
            let MergedSchema { schema, converted } = merge(files, &schemas)?;
            (schema, converted)
        }
    };
    Ok(ParquetTable {
        format,
        schema: Arc::new(schema),
        converted,
    })
}

/// Returns the declared schema with text for the bytes that are UUIDs, and the names of those
/// columns.
fn declared_schema(declared: &Schema, files: &[FileSchema]) -> (Schema, Vec<String>) {
    let (mut fields, mut converted) = (Vec::new(), Vec::new());
    for field in declared.fields() {
        let mut shown = Arc::clone(field);
        if files
            .iter()
            .any(|file| file.uuid_columns.contains(field.name()))
        {
            shown = with_text_for_uuids(field);
            converted.push(field.name().clone());
        }
        fields.push(shown);
    }
    (
        Schema::new_with_metadata(fields, declared.metadata().clone()),
        converted,
    )
}
