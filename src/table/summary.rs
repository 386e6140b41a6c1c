//! The table that SUMMARIZE returns. It reads its sample each time that it is scanned.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{
    ArrayRef, AsArray, Float64Array, Int64Array, RecordBatch, StringArray,
};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, TableType};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::future::BoxFuture;
use futures::{TryStreamExt, stream};

use super::opened::OpenedContainer;
use super::sources::as_json_documents;
use super::write_target::state_for_partial_plan;
use crate::cosmos::{Container, CosmosAccount};
use crate::json::encode::json_or_error;
use crate::json::summary::{Row, Summary};
use crate::options::{CosmosOptions, key};
use crate::plan::metrics::NodeMetrics;
use crate::query::custom::CustomQuery;
use crate::scan::sample::read_sample;

static COLUMNS: LazyLock<SchemaRef> = LazyLock::new(|| {
    Arc::new(Schema::new(vec![
        Field::new("path", DataType::Utf8, false),
        Field::new("share", DataType::Float64, false),
        Field::new("kinds", DataType::Utf8, false),
        Field::new("min", DataType::Utf8, true),
        Field::new("max", DataType::Utf8, true),
        Field::new("example", DataType::Utf8, true),
        Field::new("sample_size", DataType::Int64, false),
    ]))
});

/// What is summarized.
#[derive(Debug)]
pub(crate) enum SummarySource {
    /// The documents of a container, drawn from all its ranges.
    Container(Box<OpenedContainer>),
    /// The first rows of a query, as the documents that an export to JSON would write.
    Query(Box<LogicalPlan>),
}

/// A table with a row for each path in a sample of documents.
#[derive(Debug)]
pub(crate) struct SummaryTable {
    pub(crate) source: SummarySource,
    pub(crate) sample_size: usize,
}

impl SummaryTable {
    /// Plans the reading of the sample.
    fn scan_boxed<'a>(
        &'a self,
        state: &'a dyn Session,
        projection: Option<&'a Vec<usize>>,
        limit: Option<usize>,
    ) -> BoxFuture<'a, Result<Arc<dyn ExecutionPlan>>> {
        Box::pin(async move {
            let sample = match &self.source {
                SummarySource::Container(opened) => {
                    let mut account = opened.account_for(state.config_options())?;
                    account
                        .options
                        .store(key::SAMPLE_SIZE, &self.sample_size.to_string())?;
                    let metrics = NodeMetrics::new(&account);
                    Sample::Container(Box::new(account), Arc::clone(&opened.container), metrics)
                }
                SummarySource::Query(query) => {
                    Sample::Rows(self.plan_documents(query, state).await?)
                }
            };
            let partitions = vec![Arc::new(sample) as _];
            let exec = StreamingTableExec::try_new(
                self.schema(),
                partitions,
                projection,
                [],
                false,
                limit,
            );
            Ok(Arc::new(exec?) as _)
        })
    }
}

impl TableProvider for SummaryTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&COLUMNS)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    fn scan<'a: 'f, 'b: 'f, 'c: 'f, 'd: 'f, 'f>(
        &'a self,
        state: &'b dyn Session,
        projection: Option<&'c Vec<usize>>,
        _: &'d [Expr],
        limit: Option<usize>,
    ) -> BoxFuture<'f, Result<Arc<dyn ExecutionPlan>>> {
        self.scan_boxed(state, projection, limit)
    }
}

impl SummaryTable {
    /// Plans the first rows of a query as one column of JSON objects.
    async fn plan_documents(
        &self,
        query: &LogicalPlan,
        state: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let rows = LogicalPlanBuilder::from(query.clone())
            .limit(0, Some(self.sample_size))?
            .build()?;
        let documents = as_json_documents(&rows, &CosmosOptions::new())?;
        let state = state_for_partial_plan(state, "SUMMARIZE")?;
        state.create_physical_plan(&documents).await
    }
}

/// The documents to read when the table's one partition runs.
#[derive(Debug, Clone)]
enum Sample {
    Container(Box<CosmosAccount>, Arc<Container>, Arc<NodeMetrics>),
    Rows(Arc<dyn ExecutionPlan>),
}

impl PartitionStream for Sample {
    fn schema(&self) -> &SchemaRef {
        &COLUMNS
    }

    fn execute(&self, context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let sample = self.clone();
        let batch = async move { to_batch(&sample.summarize(context).await?) };
        Box::pin(RecordBatchStreamAdapter::new(
            Arc::clone(&COLUMNS),
            stream::once(batch),
        ))
    }
}

impl Sample {
    async fn summarize(self, context: Arc<TaskContext>) -> Result<Summary> {
        match self {
            Self::Container(account, container, metrics) => {
                container.sync_ranges().await?;
                let client = metrics.client(&account, &container, &context).await?;
                let all = Arc::new(CustomQuery::parse(
                    key::INFER_QUERY.name,
                    "SELECT * FROM c",
                )?);
                Ok(read_sample(&client, &all).await?.reader)
            }
            Self::Rows(plan) => {
                let (mut summary, mut batches) =
                    (Summary::default(), execute_stream(plan, context)?);
                while let Some(batch) = batches.try_next().await? {
                    let documents = batch.column(0).as_string_opt::<i32>();
                    for document in documents.into_iter().flatten() {
                        summary.add(json_or_error(document.unwrap_or_default())?);
                    }
                }
                Ok(summary)
            }
        }
    }
}

fn to_batch(summary: &Summary) -> Result<RecordBatch> {
    let rows = summary.rows();
    let texts = |text: fn(&Row) -> Option<&String>| -> ArrayRef {
        Arc::new(rows.iter().map(text).collect::<StringArray>())
    };
    let shares = rows.iter().map(|row| {
        // Rounding must not hide that a few documents differ from the rest.
        let share = (row.documents as f64 / summary.documents as f64 * 1e4).round() / 1e4;
        share.clamp(
            1e-4,
            if row.documents < summary.documents {
                0.9999
            } else {
                1.0
            },
        )
    });
    let columns = vec![
        texts(|row| Some(&row.path)),
        Arc::new(Float64Array::from_iter_values(shares)),
        texts(|row| Some(&row.kinds)),
        texts(|row| Some(&row.range.as_ref()?[0])),
        texts(|row| Some(&row.range.as_ref()?[1])),
        texts(|row| row.example.as_ref()),
        Arc::new(Int64Array::from_value(summary.documents as i64, rows.len())),
    ];
    Ok(RecordBatch::try_new(Arc::clone(&COLUMNS), columns)?)
}
