//! Writes JSON and CSV files. DataFusion does the splitting into files, ordering and compression.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::runtime::SpawnedTask;
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use datafusion::datasource::file_format::write::BatchSerializer;
use datafusion::datasource::file_format::write::demux::DemuxedStreamReceiver;
use datafusion::datasource::file_format::write::orchestration::spawn_writer_tasks_and_join;
use datafusion::datasource::physical_plan::{FileSink, FileSinkConfig};
use datafusion::datasource::sink::DataSink;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::object_store::ObjectStore;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType};

use crate::json::DOCUMENT_COLUMN;
use crate::json::encode::{Encoder, ObjectEncoder};
use crate::json::encoding::Encoding;
use crate::json::path::Path;
use crate::json::text::push_compact;

/// A `FileSink` that writes batches with a JSON or CSV serializer.
pub(super) struct TextSink {
    pub(super) config: FileSinkConfig,
    pub(super) serializer: Arc<dyn BatchSerializer>,
    pub(super) compression: FileCompressionType,
    pub(super) compression_level: Option<u32>,
}

/// Writes one document per line: that in the column [`DOCUMENT_COLUMN`] if there is one, or else an
/// object of all the columns.
pub(super) struct JsonSerializer(pub(super) Encoding);

impl BatchSerializer for JsonSerializer {
    fn serialize(&self, batch: RecordBatch, _: bool) -> Result<Bytes> {
        let mut out = Vec::new();
        if let Some(documents) = batch.column_by_name(DOCUMENT_COLUMN) {
            let (documents, mut line) = (
                Encoder::of(documents, true, Path::default(), &self.0)?,
                Vec::new(),
            );
            for row in 0..batch.num_rows() {
                line.clear();
                documents.write(row, &mut line)?;
                match &line[..] {
                    // An unmatched row of an outer join has no document.
                    b"null" => out.extend_from_slice(b"{}"),
                    line if memchr::memchr2(b'\n', b'\r', line).is_some() => {
                        push_compact(line, &mut out)
                    }
                    line => out.extend_from_slice(line),
                }
                out.push(b'\n');
            }
            return Ok(out.into());
        }
        let names = batch.schema_ref().fields().iter().map(|field| field.name());
        let members = ObjectEncoder::new(names.zip(batch.columns()), &Path::default(), &self.0)?;
        for row in 0..batch.num_rows() {
            members.write(row, &mut out)?;
            out.push(b'\n');
        }
        Ok(out.into())
    }
}

impl fmt::Debug for TextSink {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "FileSink: format={}", self.config.file_extension)
    }
}

impl DisplayAs for TextSink {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

#[async_trait]
impl FileSink for TextSink {
    fn config(&self) -> &FileSinkConfig {
        &self.config
    }

    async fn spawn_writer_tasks_and_join(
        &self,
        context: &Arc<TaskContext>,
        splitter: SpawnedTask<Result<()>>,
        files: DemuxedStreamReceiver,
        store: Arc<dyn ObjectStore>,
    ) -> Result<u64> {
        let serializer = Arc::clone(&self.serializer);
        spawn_writer_tasks_and_join(
            context,
            serializer,
            self.compression,
            self.compression_level,
            store,
            splitter,
            files,
        )
        .await
    }
}

#[async_trait]
impl DataSink for TextSink {
    fn schema(&self) -> &SchemaRef {
        self.config.output_schema()
    }

    async fn write_all(
        &self,
        rows: SendableRecordBatchStream,
        context: &Arc<TaskContext>,
    ) -> Result<u64> {
        FileSink::write_all(self, rows, context).await
    }
}
