//! The sink of every write to files. Its files appear only once all of them have been written.
//!
//! DataFusion finishes its files even when their input fails, so `staging` and `deferred` keep them
//! hidden until then.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::internal_err;
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::datasource::physical_plan::{FileOutputMode, FileSinkConfig};
use datafusion::datasource::sink::{DataSink, DataSinkExec};
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::LexRequirement;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan};
use futures::StreamExt;

use super::deferred;
use super::folders::{FOLDER_NUMBER, Folders, Partitioning};
use super::staging::Staging;
use crate::error::invalid;
use crate::warning::Warnings;

/// Plans the write of `input` to the first of `config.table_paths`.
///
/// `reads_folders_back` says that a reader would have to infer the types of the partition columns
/// from the names of their folders.
pub(super) async fn plan_write(
    format: &dyn FileFormat,
    input: Arc<dyn ExecutionPlan>,
    state: &dyn Session,
    mut config: FileSinkConfig,
    order: Option<LexRequirement>,
    reads_folders_back: bool,
) -> Result<Arc<dyn ExecutionPlan>> {
    let Some(target) = config.table_paths.first().cloned() else {
        return internal_err!("a write to files needs a location");
    };
    let (schema, keys) = (
        Arc::clone(&config.output_schema),
        &config.table_partition_cols,
    );
    let keys: Vec<&str> = keys.iter().map(|(name, _)| name.as_str()).collect();
    let is_file = keys.is_empty() && config.file_output_mode.single_file_output(&target);
    let mut partitioning = None;
    if !keys.is_empty() {
        let keeps_columns = std::mem::take(&mut config.keep_partition_by_columns);
        let planned = Partitioning::new(Arc::clone(&schema), &keys, keeps_columns)?;
        config.output_schema = Arc::clone(&planned.numbered);
        config.table_partition_cols = vec![(FOLDER_NUMBER.to_owned(), DataType::UInt64)];
        partitioning = Some(Arc::new(planned));
    }
    let staging = Staging::for_local(&target, is_file)?;
    config.table_paths = vec![staging.as_ref().map_or(&target, Staging::location).clone()];
    config.original_url = target.to_string();
    config.file_output_mode = if is_file {
        FileOutputMode::SingleFile
    } else {
        FileOutputMode::Directory
    };
    // Only the format's sink is used, so it needs no rows here.
    let no_rows = Arc::new(EmptyExec::new(Arc::clone(&config.output_schema)));
    let order_in_files = order.clone().filter(|_| partitioning.is_none());
    let writer =
        (format.create_writer_physical_plan(no_rows, state, config, order_in_files)).await?;
    let Some(writer) = writer.downcast_ref::<DataSinkExec>().cloned() else {
        let format = format.get_ext();
        return Err(
            invalid!("the format {format} cannot be written under a temporary name").into(),
        );
    };
    let sink = PublishingSink {
        writer,
        schema,
        target,
        staging,
        partitioning,
        reads_folders_back,
        warnings: Warnings::current(),
    };
    Ok(Arc::new(DataSinkExec::new(input, Arc::new(sink), order)))
}

/// Runs a format's sink, and publishes its files if it succeeds.
#[derive(Debug)]
struct PublishingSink {
    writer: DataSinkExec,
    schema: SchemaRef,
    target: ListingTableUrl,
    /// It is `None` for an object store.
    staging: Option<Staging>,
    partitioning: Option<Arc<Partitioning>>,
    reads_folders_back: bool,
    warnings: Warnings,
}

impl DisplayAs for PublishingSink {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Export: to={}", self.target)
    }
}

#[async_trait]
impl DataSink for PublishingSink {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn metrics(&self) -> Option<MetricsSet> {
        self.writer.sink().metrics()
    }

    async fn write_all(
        &self,
        mut rows: SendableRecordBatchStream,
        context: &Arc<TaskContext>,
    ) -> Result<u64> {
        let (sink, folders) = (self.writer.sink(), Arc::new(Folders::default()));
        if let Some(partitioning) = self.partitioning.clone() {
            let (schema, folders) = (Arc::clone(&partitioning.numbered), Arc::clone(&folders));
            let numbered = rows.map(move |batch| partitioning.number(&batch?, &folders));
            rows = Box::pin(RecordBatchStreamAdapter::new(schema, numbered));
        }
        let count = match &self.staging {
            Some(staging) => staging.write(sink, rows, context, &folders).await?,
            None => deferred::write(sink, rows, context, &self.target, &folders).await?,
        };
        if let Some(partitioning) = self
            .partitioning
            .as_ref()
            .filter(|_| self.reads_folders_back)
        {
            (self.warnings).sync_scope(|| partitioning.warn_of_changed_kinds(&folders));
        }
        Ok(count)
    }
}
