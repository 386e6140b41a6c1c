//! Plans a scan of a mirror's contents.
//!
//! A stored column is read only where it holds exactly what decoding would give. Everything else is
//! decoded from `_rawBody`, so that a mirror's types never change an answer.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::{BinaryArray, RecordBatch, StringArray};
use datafusion::arrow::datatypes::{Fields, Schema};
use datafusion::catalog::Session;
use datafusion::common::DFSchema;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::physical_plan::parquet::{
    CachedParquetFileReaderFactory, ParquetRowSelection,
};
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfigBuilder, ParquetSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::error::Result;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::expr_rewriter::unnormalize_cols;
use datafusion::logical_expr::utils::conjunction;
use datafusion::parquet::arrow::arrow_reader::RowSelection;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::ExecutionPlan;

use super::contents::Contents;
use super::data_file::{BATCH_BYTES, DataFile};
use super::exec::{CosmosMirrorExec, InputKind, Reading};
use crate::cosmos::StatementState;
use crate::json::decode::{Decoder, Output};
use crate::json::{DecodeOptions, RAW_BODY};
use crate::warning::Warnings;

/// The most documents in a batch of the changes.
const BATCH_ROWS: usize = 1024;

/// What a scan of a mirror reads, and why.
pub(crate) struct MirrorScan<'a> {
    pub(crate) contents: &'a Contents,
    pub(crate) options: DecodeOptions,
    pub(crate) table_schema: &'a Schema,
    /// They only skip row groups. The caller applies them to the rows.
    pub(crate) filters: &'a [Expr],
    /// Why these rows are the ones to read, for EXPLAIN.
    pub(crate) reason: &'a str,
}

impl MirrorScan<'_> {
    /// Returns the plan that gives these columns.
    pub(crate) fn plan(
        &self,
        session: &dyn Session,
        fields: &Fields,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let Self {
            contents, options, ..
        } = *self;
        let outputs: Vec<Output> = fields.iter().map(Output::column).collect();
        let stored: Option<Vec<usize>> = outputs
            .iter()
            .map(|it| contents.columns.index_of(it))
            .collect();
        let raw_body = vec![contents.columns.schema.index_of(RAW_BODY)?];
        let live = contents.files.iter().filter(|file| file.live_rows() > 0);
        let (with_misfits, fitting): (Vec<_>, Vec<_>) =
            live.partition(|file| file.summary.has_misfits);
        let mut inputs = Vec::new();
        if !fitting.is_empty() {
            let kind = stored
                .as_ref()
                .map_or(InputKind::Documents, |_| InputKind::Columns);
            let columns = stored.unwrap_or_else(|| raw_body.clone());
            inputs.push((
                self.read_files(session, &fitting, columns, self.predicate(session))?,
                kind,
            ));
        }
        if !with_misfits.is_empty() {
            inputs.push((
                self.read_files(session, &with_misfits, raw_body.clone(), None)?,
                InputKind::Documents,
            ));
        }
        if !contents.new_documents.is_empty() || inputs.is_empty() {
            inputs.push((self.read_new_documents(&raw_body)?, InputKind::Documents));
        }
        let statement = Arc::<StatementState>::default();
        statement.report_to(&Warnings::current());
        let reading = Reading {
            decoder: Decoder::new(outputs, &contents.state.key_paths, options)?,
            location: contents.state.container.clone(),
            options,
            statement,
            rows: contents.rows() as usize,
            description: self.description(),
        };
        Ok(Arc::new(CosmosMirrorExec::new(Arc::new(reading), inputs)))
    }

    fn description(&self) -> Vec<(&'static str, String)> {
        let contents = self.contents;
        let age = Duration::from_secs(contents.state.age().as_secs());
        vec![
            ("container", contents.state.container.to_string()),
            ("location", contents.folder.display_path.clone()),
            ("version", contents.version().to_string()),
            ("written_since", contents.written().to_string()),
            ("deleted_since", contents.deleted.to_string()),
            ("age", humantime::format_duration(age).to_string()),
            ("reason", self.reason.to_owned()),
        ]
    }

    /// Returns the filters that read only stored columns, under their own names.
    fn predicate(&self, session: &dyn Session) -> Option<Arc<dyn PhysicalExpr>> {
        let columns = &self.contents.columns;
        let is_stored = |name: &String| {
            let field = self.table_schema.fields().find(name);
            let index = field.and_then(|(_, field)| columns.index_of(&Output::column(field)));
            index.is_some_and(|index| columns.schema.field(index).name() == name)
        };
        let usable = (self.filters.iter()).filter(|it| {
            it.column_refs()
                .iter()
                .all(|column| is_stored(&column.name))
        });
        let filter = conjunction(unnormalize_cols(usable.cloned()))?;
        let schema = DFSchema::try_from(Arc::clone(&columns.schema)).ok()?;
        session.create_physical_expr(filter, &schema).ok()
    }

    /// Has DataFusion read some columns of the live rows of some files.
    fn read_files(
        &self,
        session: &dyn Session,
        files: &[&DataFile],
        columns: Vec<usize>,
        predicate: Option<Arc<dyn PhysicalExpr>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let Contents {
            folder,
            columns: stored,
            ..
        } = self.contents;
        let footers = session
            .runtime_env()
            .cache_manager
            .get_file_metadata_cache();
        let readers = CachedParquetFileReaderFactory::new(Arc::clone(&folder.store), footers);
        let mut source = ParquetSource::new(Arc::clone(&stored.schema))
            .with_parquet_file_reader_factory(Arc::new(readers));
        if let Some(predicate) = predicate {
            source = source.with_predicate(predicate);
        }
        let group = files.iter().map(|file| match live_rows(file) {
            Some(rows) => file
                .partitioned_file(folder)
                .with_extension(ParquetRowSelection::new(rows)),
            None => file.partitioned_file(folder),
        });
        // The readers have the folder's own store, so the URL only has to be a known one.
        let config =
            FileScanConfigBuilder::new(ObjectStoreUrl::local_filesystem(), Arc::new(source))
                .with_file_group(FileGroup::new(group.collect()))
                .with_projection_indices(Some(columns))?
                .with_batch_size(
                    files
                        .iter()
                        .map(|file| file.summary.batch_rows(BATCH_BYTES))
                        .min(),
                );
        let exec = DataSourceExec::from_data_source(config.build());
        let divided = exec.repartitioned(
            session.config().target_partitions(),
            session.config_options(),
        )?;
        Ok(divided.unwrap_or(exec))
    }

    fn read_new_documents(&self, raw_body: &[usize]) -> Result<Arc<dyn ExecutionPlan>> {
        let schema = Arc::new(self.contents.columns.schema.project(raw_body)?);
        let documents: Vec<_> = self
            .contents
            .new_documents
            .values()
            .map(|it| &it.json)
            .collect();
        let mut batches = Vec::new();
        for documents in documents.chunks(BATCH_ROWS) {
            let texts = StringArray::try_from_binary(BinaryArray::from_iter_values(documents))?;
            batches.push(RecordBatch::try_new(
                Arc::clone(&schema),
                vec![Arc::new(texts)],
            )?);
        }
        Ok(MemorySourceConfig::try_new_exec(&[batches], schema, None)?)
    }
}

/// Returns the rows of a file that are not deleted, if any is.
fn live_rows(file: &DataFile) -> Option<RowSelection> {
    let (rows, mut start) = (file.rows as usize, 0);
    let ends = file
        .deleted
        .iter()
        .map(|row| row as usize)
        .filter(|row| *row < rows);
    let runs = ends
        .chain([rows])
        .map(|end| std::mem::replace(&mut start, end + 1)..end);
    (!file.deleted.is_empty()).then(|| RowSelection::from_consecutive_ranges(runs, rows))
}
