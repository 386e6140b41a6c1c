//! Corrects a footer that gives a total of 0 rows although its row groups have some.
//!
//! Some writers leave the total out. The reader takes it for its batch size, and reads nothing.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{
    FileScanConfigBuilder, ParquetFileReaderFactory, ParquetSource,
};
use datafusion::datasource::source::DataSourceExec;
use datafusion::parquet::arrow::arrow_reader::ArrowReaderOptions;
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::errors::Result;
use datafusion::parquet::file::metadata::{
    FileMetaData, ParquetMetaData, ParquetMetaDataBuilder, RowGroupMetaData,
};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use futures::future::BoxFuture;
use futures::{FutureExt, TryFutureExt};

/// Makes a scan correct its footers, if it reads Parquet.
pub(crate) fn with_corrected_footers(plan: Arc<dyn ExecutionPlan>) -> Arc<dyn ExecutionPlan> {
    let scan = plan.downcast_ref::<DataSourceExec>();
    let Some((config, source)) = scan.and_then(|it| it.downcast_to_file_source::<ParquetSource>())
    else {
        return plan;
    };
    let Some(inner) = source.parquet_file_reader_factory().cloned() else {
        return plan;
    };
    let source = (source.clone()).with_parquet_file_reader_factory(Arc::new(ReaderFactory(inner)));
    let config = FileScanConfigBuilder::from(config.clone()).with_source(Arc::new(source));
    DataSourceExec::from_data_source(config.build())
}

#[derive(Debug)]
struct ReaderFactory(Arc<dyn ParquetFileReaderFactory>);

impl ParquetFileReaderFactory for ReaderFactory {
    fn create_reader(
        &self,
        partition: usize,
        file: PartitionedFile,
        size_hint: Option<usize>,
        metrics: &ExecutionPlanMetricsSet,
    ) -> datafusion::error::Result<Box<dyn AsyncFileReader + Send>> {
        Ok(Box::new(Reader(
            self.0.create_reader(partition, file, size_hint, metrics)?,
        )))
    }
}

struct Reader(Box<dyn AsyncFileReader + Send>);

impl AsyncFileReader for Reader {
    fn get_bytes(&mut self, range: Range<u64>) -> BoxFuture<'_, Result<Bytes>> {
        self.0.get_bytes(range)
    }

    fn get_byte_ranges(&mut self, ranges: Vec<Range<u64>>) -> BoxFuture<'_, Result<Vec<Bytes>>> {
        self.0.get_byte_ranges(ranges)
    }

    fn get_metadata<'a>(
        &'a mut self,
        options: Option<&'a ArrowReaderOptions>,
    ) -> BoxFuture<'a, Result<Arc<ParquetMetaData>>> {
        self.0.get_metadata(options).map_ok(with_true_total).boxed()
    }
}

fn with_true_total(footer: Arc<ParquetMetaData>) -> Arc<ParquetMetaData> {
    let (file, groups) = (footer.file_metadata(), footer.row_groups());
    let rows = (groups.iter().map(RowGroupMetaData::num_rows)).fold(0, i64::saturating_add);
    if file.num_rows() >= rows {
        return footer;
    }
    let file = FileMetaData::new(
        file.version(),
        rows,
        file.created_by().map(str::to_owned),
        file.key_value_metadata().cloned(),
        file.schema_descr_ptr(),
        file.column_orders().cloned(),
    );
    let corrected = ParquetMetaDataBuilder::new(file)
        .set_row_groups(groups.to_vec())
        .set_column_index(footer.column_index().cloned())
        .set_offset_index(footer.offset_index().cloned());
    Arc::new(corrected.build())
}
