//! The `FileFormat` that wraps the format of every table of files.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::Statistics;
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use datafusion::datasource::file_format::{FileFormat, FileMeta};
use datafusion::datasource::physical_plan::{
    FileGroup, FileScanConfig, FileSinkConfig, FileSource,
};
use datafusion::error::Result;
use datafusion::object_store::{ObjectMeta, ObjectStore};
use datafusion::physical_expr::LexRequirement;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_datasource::TableSchema;

use super::listing::{Listing, read_error};
use super::publish::plan_write;
use super::statistics::drop_unreliable;

/// Wraps a table's format, to skip the files that do not belong to the table and to drop unreliable
/// statistics.
#[derive(Debug)]
pub(super) struct TableFormat {
    pub(super) inner: Arc<dyn FileFormat>,
    pub(super) listing: Listing,
    /// The columns whose type in the table differs from their type in the files.
    pub(super) converted: Vec<String>,
}

#[async_trait]
impl FileFormat for TableFormat {
    fn get_ext(&self) -> String {
        self.inner.get_ext()
    }

    fn get_ext_with_compression(&self, compression: &FileCompressionType) -> Result<String> {
        self.inner.get_ext_with_compression(compression)
    }

    fn compression_type(&self) -> Option<FileCompressionType> {
        self.inner.compression_type()
    }

    async fn infer_schema(
        &self,
        state: &dyn Session,
        store: &Arc<dyn ObjectStore>,
        files: &[ObjectMeta],
    ) -> Result<SchemaRef> {
        self.inner.infer_schema(state, store, files).await
    }

    async fn infer_stats(
        &self,
        state: &dyn Session,
        store: &Arc<dyn ObjectStore>,
        schema: SchemaRef,
        file: &ObjectMeta,
    ) -> Result<Statistics> {
        Ok(self
            .infer_stats_and_ordering(state, store, schema, file)
            .await?
            .statistics)
    }

    async fn infer_stats_and_ordering(
        &self,
        state: &dyn Session,
        store: &Arc<dyn ObjectStore>,
        schema: SchemaRef,
        file: &ObjectMeta,
    ) -> Result<FileMeta> {
        if !self.listing.includes(&file.location) {
            return Ok(FileMeta::new(Statistics::new_unknown(&schema)));
        }
        let mut found = self
            .inner
            .infer_stats_and_ordering(state, store, Arc::clone(&schema), file)
            .await
            .map_err(|error| read_error(file, &error))?;
        drop_unreliable(&mut found, &schema, &self.converted);
        Ok(found)
    }

    async fn create_physical_plan(
        &self,
        state: &dyn Session,
        mut config: FileScanConfig,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        for group in &mut config.file_groups {
            if !group
                .iter()
                .all(|file| self.listing.includes(&file.object_meta.location))
            {
                let included = group
                    .iter()
                    .filter(|file| self.listing.includes(&file.object_meta.location));
                *group = FileGroup::new(included.cloned().collect());
            }
        }
        let plan = self.inner.create_physical_plan(state, config).await;
        #[cfg(feature = "parquet")]
        let plan = plan.map(super::parquet::with_corrected_footers);
        plan
    }

    async fn create_writer_physical_plan(
        &self,
        input: Arc<dyn ExecutionPlan>,
        state: &dyn Session,
        config: FileSinkConfig,
        order: Option<LexRequirement>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        // The table's own folders have given these columns their types, unless they are declared.
        plan_write(&*self.inner, input, state, config, order, false).await
    }

    fn file_source(&self, schema: TableSchema) -> Arc<dyn FileSource> {
        self.inner.file_source(schema)
    }
}
