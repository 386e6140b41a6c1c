//! The `FileSource` through which DataFusion scans JSON and CSV files.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::{TreeNodeIterator, TreeNodeRecursion};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{
    FileOpenFuture, FileOpener, FileScanConfig, FileSource,
};
use datafusion::error::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryPool};
use datafusion::object_store::{ObjectMeta, ObjectStore};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::projection::ProjectionExprs;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use datafusion_datasource::TableSchema;
use datafusion_datasource::projection::{ProjectionOpener, SplitProjection};
use futures::stream::BoxStream;

use super::bad_records::OnBadRecord;
use super::chunks::Extent;
use super::csv::CsvReader;
use super::json;
use super::text::Opener;
use crate::json::DecodeOptions;
use crate::plan::rejects::{ORIGIN_COLUMN, Rejects};
use crate::warning::Warnings;

/// The state that all scans of one table of JSON or CSV files share.
#[derive(Debug)]
pub(super) struct TextReader {
    pub(super) opener: Opener,
    pub(super) syntax: TextSyntax,
    pub(super) pool: Arc<dyn MemoryPool>,
    /// The number of cores that the session may use.
    pub(super) cores: usize,
}

/// The format of a table's text files, with the settings for parsing it.
#[derive(Debug)]
pub(super) enum TextSyntax {
    Json {
        decode_options: DecodeOptions,
        /// The maximum number of documents that columns are inferred from.
        sample_size: usize,
        /// Whether each file is written as one array. Any layout is read.
        is_array: bool,
    },
    Csv(Box<CsvReader>),
}

/// One scan of JSON or CSV files, with its projection.
#[derive(Clone)]
pub(super) struct TextSource {
    reader: Arc<TextReader>,
    schema: TableSchema,
    projection: SplitProjection,
    metrics: ExecutionPlanMetricsSet,
    warnings: Warnings,
    on_bad_record: OnBadRecord,
}

impl TextSource {
    pub(super) fn new(reader: Arc<TextReader>, schema: TableSchema) -> Self {
        Self {
            reader,
            projection: SplitProjection::unprojected(&schema),
            schema,
            metrics: ExecutionPlanMetricsSet::new(),
            warnings: Warnings::current(),
            on_bad_record: OnBadRecord::Fail,
        }
    }

    /// Returns this scan with its bad records among a write's rejects, if it gives that write the
    /// origins of its rows.
    pub(super) fn rejecting_to(&self, rejects: Arc<Rejects>) -> Option<Self> {
        self.schema.file_schema().index_of(ORIGIN_COLUMN).ok()?;
        Some(Self {
            on_bad_record: OnBadRecord::Reject(rejects),
            ..self.clone()
        })
    }
}

/// Whether a plan node scans files with one of this module's readers or adapters. These cannot be
/// serialized, so the node cannot be sent to a worker.
#[cfg(feature = "distributed")]
pub(crate) fn uses_custom_file_reader(
    node: &Arc<dyn datafusion::physical_plan::ExecutionPlan>,
) -> bool {
    let scan = node.downcast_ref::<datafusion::datasource::source::DataSourceExec>();
    let files = scan.and_then(|scan| scan.data_source().downcast_ref::<FileScanConfig>());
    files.is_some_and(|files| {
        files.file_source().is::<TextSource>() || files.expr_adapter_factory.is_some()
    })
}

impl FileSource for TextSource {
    fn create_file_opener(
        &self,
        store: Arc<dyn ObjectStore>,
        config: &FileScanConfig,
        _: usize,
    ) -> Result<Arc<dyn FileOpener>> {
        let table = Arc::clone(self.schema.file_schema());
        let projected = Arc::new(table.project(&self.projection.file_indices)?);
        let opener = TextOpener {
            reader: Arc::clone(&self.reader),
            store,
            table,
            projected,
            extent: Extent::all(self.reader.cores, config.file_groups.len()),
            warnings: self.warnings.clone(),
            on_bad_record: self.on_bad_record.clone(),
        };
        ProjectionOpener::try_new(
            self.projection.clone(),
            Arc::new(opener),
            self.schema.file_schema(),
        )
    }

    fn table_schema(&self) -> &TableSchema {
        &self.schema
    }

    /// Ignores the size. Each chunk of a file becomes one batch, which DataFusion then splits.
    fn with_batch_size(&self, _: usize) -> Arc<dyn FileSource> {
        Arc::new(self.clone())
    }

    fn projection(&self) -> Option<&ProjectionExprs> {
        Some(&self.projection.source)
    }

    fn try_pushdown_projection(
        &self,
        projection: &ProjectionExprs,
    ) -> Result<Option<Arc<dyn FileSource>>> {
        let merged = self.projection.source.try_merge(projection)?;
        let projection = SplitProjection::new(self.schema.file_schema(), &merged);
        Ok(Some(Arc::new(Self {
            projection,
            ..self.clone()
        })))
    }

    fn metrics(&self) -> &ExecutionPlanMetricsSet {
        &self.metrics
    }

    fn file_type(&self) -> &'static str {
        match self.reader.syntax {
            TextSyntax::Json { .. } => "json",
            TextSyntax::Csv(_) => "csv",
        }
    }

    /// A file cannot be split into byte ranges, because a line break may be inside a cell or a
    /// document. `chunks` parses it in parallel all the same.
    fn supports_repartitioning(&self) -> bool {
        false
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.projection
            .source
            .iter()
            .apply_until_stop(|item| visit(&item.expr))
    }
}

/// Opens each file of a scan as a stream of batches.
#[derive(Clone)]
struct TextOpener {
    reader: Arc<TextReader>,
    store: Arc<dyn ObjectStore>,
    /// All of the table's columns, except its partition columns.
    table: SchemaRef,
    /// The columns that the scan reads.
    projected: SchemaRef,
    extent: Extent,
    warnings: Warnings,
    on_bad_record: OnBadRecord,
}

impl TextOpener {
    async fn batches(self, file: ObjectMeta) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let TextReader {
            opener,
            syntax,
            pool,
            ..
        } = self.reader.as_ref();
        match syntax {
            TextSyntax::Json { decode_options, .. } => {
                let memory = MemoryConsumer::new("JsonFile").register(pool);
                json::batches(
                    opener.open(&*self.store, &file.location).await?,
                    &self.projected,
                    *decode_options,
                    memory,
                    self.extent,
                    self.on_bad_record,
                )
            }
            TextSyntax::Csv(csv) => {
                csv.batches(
                    opener,
                    &*self.store,
                    &file,
                    (&self.table, self.projected),
                    self.extent,
                    self.on_bad_record,
                )
                .await
            }
        }
    }
}

impl FileOpener for TextOpener {
    fn open(&self, file: PartitionedFile) -> Result<FileOpenFuture> {
        let batches = self.clone().batches(file.object_meta);
        Ok(Box::pin(self.warnings.scope(batches)))
    }
}
