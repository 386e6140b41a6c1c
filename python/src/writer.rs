//! Writes rows to a container, as Python sends them.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion_cosmosdb::CosmosSession;
use datafusion_cosmosdb::datafusion::catalog::streaming::StreamingTable;
use datafusion_cosmosdb::datafusion::common::{exec_err, internal_datafusion_err};
use datafusion_cosmosdb::datafusion::datasource::file_format::format_as_file_type;
use datafusion_cosmosdb::datafusion::error::Result;
use datafusion_cosmosdb::datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion_cosmosdb::datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion_cosmosdb::datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion_cosmosdb::datafusion::physical_plan::streaming::PartitionStream;
use futures::stream;
use pyo3::prelude::*;
use tokio::sync::mpsc::{self, Receiver, Sender};

use crate::batch::read_ipc;
use crate::failure::Failure;
use crate::query::Query;
use crate::runtime::{Shared, lock};
use crate::task::Task;
use crate::tracker::Tracker;

/// A larger batch is cut into these, so that its first documents go out before all are encoded.
const MAX_BATCH_ROWS: usize = 8192;

/// Runs `COPY (rows) TO location STORED AS COSMOS`, and returns its result.
pub async fn copy(
    session: &CosmosSession,
    rows: LogicalPlan,
    location: String,
    options: HashMap<String, String>,
) -> Result<Query, Failure> {
    let format = session.context().state().get_file_format_factory("cosmos");
    let format = format.ok_or_else(|| internal_datafusion_err!("COPY has no format COSMOS"))?;
    let file_type = format_as_file_type(format);
    let plan = LogicalPlanBuilder::copy_to(rows, location, file_type, options, Vec::new())?;
    Query::new(
        session,
        session.execute_logical_plan(plan.build()?).await?,
        true,
    )
    .await
}

/// The sending end of a write's rows. `None` ends them.
#[pyclass(frozen, module = "datafusion_cosmosdb._native")]
pub struct Writer(Shared<Sender<Option<RecordBatch>>>);

impl Writer {
    /// Returns a writer, and a plan that reads what is sent to it.
    pub fn new(session: &CosmosSession, schema: SchemaRef) -> Result<(Self, LogicalPlan)> {
        let (sender, receiver) = mpsc::channel(1);
        let rows = SentRows {
            schema: Arc::clone(&schema),
            receiver: Mutex::new(Some(receiver)),
        };
        let table = StreamingTable::try_new(Arc::clone(&schema), vec![Arc::new(rows)])?;
        let mut rows = session.context().read_table(Arc::new(table))?;
        // Text that is cast to JSON is stored as the JSON that it holds.
        for field in schema.fields() {
            if field.extension_type_name() == Some("arrow.json") {
                let cast = format!("CAST(\"{}\" AS JSON)", field.name().replace('"', "\"\""));
                let json = rows.parse_sql_expr(&cast)?;
                rows = rows.with_column(field.name(), json)?;
            }
        }
        Ok((Self(Shared::new(sender)), rows.into_unoptimized_plan()))
    }
}

#[pymethods]
impl Writer {
    /// Sends the rows of an IPC stream. The task gives false if the write has stopped.
    fn send(&self, tracker: &Tracker, rows: &[u8]) -> PyResult<Task> {
        let (sender, rows) = (self.0.get()?, rows.to_vec());
        Task::start(tracker, async move {
            let (_, batches) = read_ipc(&rows)?;
            drop(rows);
            for batch in batches {
                for first in (0..batch.num_rows()).step_by(MAX_BATCH_ROWS) {
                    let part = batch.slice(first, MAX_BATCH_ROWS.min(batch.num_rows() - first));
                    if sender.send(Some(part)).await.is_err() {
                        return Ok(false);
                    }
                }
            }
            Ok(true)
        })
    }

    /// Says that all the rows have been sent.
    fn finish(&self, tracker: &Tracker) -> PyResult<Task> {
        let sender = self.0.get()?;
        Task::start(tracker, async move { Ok(sender.send(None).await.is_ok()) })
    }
}

#[derive(Debug)]
struct SentRows {
    schema: SchemaRef,
    receiver: Mutex<Option<Receiver<Option<RecordBatch>>>>,
}

impl PartitionStream for SentRows {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let batches = stream::try_unfold(lock(&self.receiver).take(), async |mut receiver| {
            let next = match &mut receiver {
                Some(receiver) => receiver.recv().await,
                None => None,
            };
            match next {
                Some(batch) => Ok(batch.map(|batch| (batch, receiver))),
                // A transaction must not take a part of the rows for all of them.
                None => exec_err!("the rows of the write were cut short"),
            }
        });
        Box::pin(RecordBatchStreamAdapter::new(
            Arc::clone(&self.schema),
            batches,
        ))
    }
}
