//! A planned query, and one reading of its rows.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion_cosmosdb::CosmosSession;
use datafusion_cosmosdb::datafusion::datasource::MemTable;
use datafusion_cosmosdb::datafusion::logical_expr::LogicalPlan;
use datafusion_cosmosdb::datafusion::physical_plan::execute_stream;
use datafusion_cosmosdb::datafusion::prelude::DataFrame;
use datafusion_cosmosdb::frontend::is_endless;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use pyo3::prelude::*;
use tokio::sync::Mutex;

use crate::batch::Batch;
use crate::failure::Failure;
use crate::runtime::Shared;
use crate::task::Task;
use crate::tracker::Tracker;

/// A plan that only reads, and so can run any number of times.
#[pyclass(frozen, module = "datafusion_cosmosdb._native")]
pub struct Query {
    pub plan: Shared<LogicalPlan>,
    /// The columns of its rows.
    pub schema: SchemaRef,
    session: Shared<CosmosSession>,
    /// Whether the statement has run, so that its rows are in memory.
    #[pyo3(get)]
    has_run: bool,
}

impl Query {
    /// Keeps a query for later, or with `has_run`, runs the statement now and keeps its rows.
    pub async fn new(
        session: &CosmosSession,
        mut rows: DataFrame,
        has_run: bool,
    ) -> Result<Self, Failure> {
        if has_run {
            let batches = rows.execute_stream().await?;
            let table = MemTable::try_new(batches.schema(), vec![batches.try_collect().await?])?;
            rows = session.context().read_table(Arc::new(table))?;
        }
        Ok(Self {
            schema: SchemaRef::clone(rows.schema().inner()),
            plan: Shared::new(rows.into_unoptimized_plan()),
            session: Shared::new(session.clone()),
            has_run,
        })
    }
}

#[pymethods]
impl Query {
    /// Returns a batch that has the columns and no rows.
    fn empty_batch(&self) -> Result<Batch, Failure> {
        let schema = SchemaRef::clone(&self.schema);
        Ok(Batch::new(&RecordBatch::new_empty(schema))?)
    }

    /// Plans one reading. It starts with the first call of `Reader.next`.
    fn open(&self, tracker: &Tracker, limit: Option<usize>, as_documents: bool) -> PyResult<Task> {
        let (session, plan) = (self.session.get()?, self.plan.get()?);
        Task::start(tracker, async move {
            let mut rows = DataFrame::new(session.context().state(), LogicalPlan::clone(&plan));
            if limit.is_some() {
                rows = rows.limit(0, limit)?;
            }
            if as_documents {
                rows = session.documents(rows)?;
            }
            let commits_checkpoint = session.effects(rows.logical_plan())?.moves_checkpoint;
            let context = Arc::new(rows.task_ctx());
            let plan = rows.create_physical_plan().await?;
            let is_read_once = commits_checkpoint || is_endless(&plan);
            let batches = stream::once(async { execute_stream(plan, context) }).try_flatten();
            let batches = batches.map(|rows| Ok(Batch::new(&rows?)?));
            Ok(Reader {
                batches: Shared::new(Mutex::new(batches.boxed())),
                is_read_once,
                commits_checkpoint,
            })
        })
    }
}

/// The batches of one reading. Closing it stops its requests.
#[pyclass(frozen, module = "datafusion_cosmosdb._native")]
pub struct Reader {
    batches: Shared<Mutex<BoxStream<'static, Result<Batch, Failure>>>>,
    /// Whether reading follows a change feed or moves its checkpoint.
    #[pyo3(get)]
    is_read_once: bool,
    /// Whether a checkpoint moves when the last batch has been read.
    #[pyo3(get)]
    commits_checkpoint: bool,
}

#[pymethods]
impl Reader {
    fn next(&self, tracker: &Tracker) -> PyResult<Task> {
        let batches = self.batches.get()?;
        Task::start(
            tracker,
            async move { batches.lock().await.try_next().await },
        )
    }

    fn close(&self) {
        self.batches.close();
    }
}
