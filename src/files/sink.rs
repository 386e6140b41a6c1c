//! Writes JSON and CSV files. DataFusion divides the rows among the files, and compresses them.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::runtime::SpawnedTask;
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use datafusion::datasource::file_format::write::demux::DemuxedStreamReceiver;
use datafusion::datasource::file_format::write::{ObjectWriterBuilder, get_writer_schema};
use datafusion::datasource::physical_plan::{FileSink, FileSinkConfig};
use datafusion::datasource::sink::DataSink;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::object_store::ObjectStore;
use datafusion::object_store::path::Path;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::io::AsyncWriteExt;
use tokio::sync::mpsc::Receiver;

use crate::error::Error;

/// Turns rows into the text of a file.
pub(super) trait Serializer: Send + Sync {
    /// The text before a file's rows.
    fn header(&self, schema: &Schema) -> Vec<u8>;

    /// `is_first` says that the file has no row yet.
    fn rows(&self, batch: &RecordBatch, is_first: bool) -> Result<Vec<u8>>;

    /// The text after a file's rows.
    fn footer(&self) -> &'static [u8] {
        b""
    }

    /// Gives any warning about all the files, once they have been written.
    fn finish(&self, _schema: &Schema) {}
}

/// A `FileSink` that writes batches with a JSON or CSV serializer.
#[derive(Clone)]
pub(super) struct TextSink {
    pub(super) config: Arc<FileSinkConfig>,
    pub(super) serializer: Arc<dyn Serializer>,
    pub(super) compression: FileCompressionType,
    pub(super) compression_level: Option<u32>,
}

impl TextSink {
    /// Writes one file, and returns the number of its rows. DataFusion's own function for this
    /// drops the reason why a file could not be finished.
    async fn write_file(
        self,
        path: Path,
        mut batches: Receiver<RecordBatch>,
        store: Arc<dyn ObjectStore>,
        context: Arc<TaskContext>,
    ) -> Result<u64> {
        let config = context.session_config();
        let mut writer = ObjectWriterBuilder::new(self.compression, &path, store)
            .with_buffer_size(Some(
                config.options().execution.objectstore_writer_buffer_size,
            ))
            .with_compression_level(self.compression_level)
            .build()?;
        let unwritable = |error| {
            Error::Data(format!(
                "cannot write {}: {error}",
                self.config.original_url
            ))
        };
        let header = self.serializer.header(&get_writer_schema(&self.config));
        writer.write_all(&header).await.map_err(unwritable)?;
        let mut rows = 0;
        let serialize = |batch: RecordBatch| {
            let (serializer, is_first) = (Arc::clone(&self.serializer), rows == 0);
            rows += batch.num_rows() as u64;
            joined(SpawnedTask::spawn(async move {
                serializer.rows(&batch, is_first)
            }))
        };
        let mut texts = stream::poll_fn(|waker| batches.poll_recv(waker))
            .map(serialize)
            .buffered(config.target_partitions() + 1);
        while let Some(text) = texts.try_next().await? {
            writer.write_all(&text).await.map_err(unwritable)?;
        }
        drop(texts);
        (writer.write_all(self.serializer.footer()).await).map_err(unwritable)?;
        writer.shutdown().await.map_err(unwritable)?;
        Ok(rows)
    }
}

async fn joined<T: 'static>(task: SpawnedTask<Result<T>>) -> Result<T> {
    (task.join_unwind().await).map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))?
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
        mut files: DemuxedStreamReceiver,
        store: Arc<dyn ObjectStore>,
    ) -> Result<u64> {
        let write = |(path, batches)| {
            let (store, context) = (Arc::clone(&store), Arc::clone(context));
            joined(SpawnedTask::spawn(
                self.clone().write_file(path, batches, store, context),
            ))
        };
        let mut counts = stream::poll_fn(|waker| files.poll_recv(waker))
            .map(write)
            .buffer_unordered(usize::MAX);
        let mut rows = 0;
        while let Some(count) = counts.try_next().await? {
            rows += count;
        }
        joined(splitter).await?;
        self.serializer.finish(&get_writer_schema(&self.config));
        Ok(rows)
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
