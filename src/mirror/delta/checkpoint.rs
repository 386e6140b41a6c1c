//! Converts between a snapshot and a classic checkpoint, which is one Parquet file of its actions.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::datatypes::{DataType, Field, Fields, Schema};
use datafusion::arrow::json::{LineDelimitedWriter, ReaderBuilder};
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::arrow::arrow_reader::ParquetRecordBatchReader;
use datafusion::parquet::errors::Result;

use super::actions::Action;
use super::snapshot::Snapshot;

const BATCH_ROWS: usize = 8192;

/// Returns the file's contents, and its number of rows.
pub(super) fn encode(snapshot: &Snapshot) -> Result<(Bytes, usize)> {
    let schema = Arc::new(schema());
    let mut writer = ArrowWriter::try_new(Vec::new(), Arc::clone(&schema), None)?;
    let mut decoder = ReaderBuilder::new(schema).build_decoder()?;
    let actions: Vec<Action> = snapshot.actions().collect();
    for actions in actions.chunks(BATCH_ROWS) {
        decoder.serialize(actions)?;
        if let Some(batch) = decoder.flush()? {
            writer.write(&batch)?;
        }
    }
    Ok((writer.into_inner()?.into(), actions.len()))
}

/// Returns a checkpoint's actions as lines of JSON, as a commit has them.
pub(super) fn to_json_lines(contents: Bytes) -> Result<Vec<u8>> {
    let mut lines = LineDelimitedWriter::new(Vec::new());
    for batch in ParquetRecordBatchReader::try_new(contents, BATCH_ROWS)? {
        lines.write(&batch?)?;
    }
    Ok(lines.into_inner())
}

fn schema() -> Schema {
    let field = |name, data_type| Field::new(name, data_type, true);
    let text = |name| field(name, DataType::Utf8);
    let long = |name| field(name, DataType::Int64);
    let int = |name| field(name, DataType::Int32);
    let flag = |name| field(name, DataType::Boolean);
    let list = |name| Field::new_list(name, text("element"), true);
    let key = Field::new("key", DataType::Utf8, false);
    let map = |name| Field::new_map(name, "key_value", key.clone(), text("value"), false, true);
    let group = |name, fields: Vec<Field>| field(name, DataType::Struct(Fields::from(fields)));
    let deletion_vector = group(
        "deletionVector",
        vec![
            text("storageType"),
            text("pathOrInlineDv"),
            int("offset"),
            int("sizeInBytes"),
            long("cardinality"),
        ],
    );
    Schema::new(vec![
        group(
            "protocol",
            vec![
                int("minReaderVersion"),
                int("minWriterVersion"),
                list("readerFeatures"),
                list("writerFeatures"),
            ],
        ),
        group(
            "metaData",
            vec![
                text("id"),
                group("format", vec![text("provider"), map("options")]),
                text("schemaString"),
                list("partitionColumns"),
                map("configuration"),
                long("createdTime"),
            ],
        ),
        group(
            "domainMetadata",
            vec![text("domain"), text("configuration"), flag("removed")],
        ),
        group(
            "add",
            vec![
                text("path"),
                map("partitionValues"),
                long("size"),
                long("modificationTime"),
                flag("dataChange"),
                text("stats"),
                map("tags"),
                deletion_vector.clone(),
            ],
        ),
        group(
            "remove",
            vec![
                text("path"),
                long("deletionTimestamp"),
                flag("dataChange"),
                deletion_vector,
            ],
        ),
    ])
}
