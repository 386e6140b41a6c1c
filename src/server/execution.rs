//! Runs a query so that it can always be cancelled, and does not keep others from running.
//!
//! DataFusion has only a plan's sources yield. A join can make rows for hours without asking one, and
//! can test pairs for minutes without making a row.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::exec_err;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::ColumnarValue;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::joins::utils::JoinFilter;
use datafusion::physical_plan::joins::{
    HashJoinExec, NestedLoopJoinExec, NestedLoopJoinExecBuilder,
};
use datafusion::physical_plan::{ExecutionPlan, PhysicalExpr, execute_stream};
use datafusion::prelude::DataFrame;
use futures::stream::{self, LocalBoxStream};
use futures::{StreamExt, TryStreamExt};

use crate::UsageMeter;
use crate::frontend::lock::lock;

/// How long a join's condition keeps a thread before the runtime's other tasks get another.
const TURN: Duration = Duration::from_millis(50);

/// Returns the rows of a query, which starts when they are asked for, and stops when they are dropped.
pub(super) fn batches(
    rows: impl Future<Output = Result<DataFrame>> + 'static,
    meter: UsageMeter,
) -> LocalBoxStream<'static, Result<RecordBatch>> {
    let start = async move {
        let (rows, is_wanted) = (rows.await?, Arc::new(()));
        let (context, plan) = (
            Arc::new(rows.task_ctx()),
            rows.create_physical_plan().await?,
        );
        let has_join = plan.exists(|node| Ok(is_join(node)))?;
        let plan = plan
            .transform_up(|node| interruptible(node, &is_wanted))?
            .data;
        let batches = execute_stream(plan, context)?;
        if !has_join {
            return Ok::<_, DataFusionError>(batches.boxed_local());
        }
        // The connection's own thread must stay free to notice a cancellation.
        let next = move |(batches, is_wanted)| {
            let task = SpawnedTask::spawn(meter.measure(StreamExt::into_future(batches)));
            async move {
                let (batch, rest) = task
                    .join_unwind()
                    .await
                    .map_err(|error| DataFusionError::ExecutionJoin(error.into()))?;
                Ok(batch.transpose()?.map(|batch| (batch, (rest, is_wanted))))
            }
        };
        Ok(stream::try_unfold((batches, is_wanted), next).boxed_local())
    };
    stream::once(start).try_flatten().boxed_local()
}

fn is_join(node: &Arc<dyn ExecutionPlan>) -> bool {
    node.name().ends_with("JoinExec")
}

fn interruptible(
    mut node: Arc<dyn ExecutionPlan>,
    is_wanted: &Arc<()>,
) -> Result<Transformed<Arc<dyn ExecutionPlan>>> {
    if !is_join(&node) {
        return Ok(Transformed::no(node));
    }
    let wrap = |filter: &JoinFilter| {
        let condition = Condition {
            inner: Arc::clone(filter.expression()),
            is_wanted: Arc::downgrade(is_wanted),
            turn_began: Mutex::new(Instant::now()),
        };
        Some(JoinFilter::new(
            Arc::new(condition),
            filter.column_indices().to_vec(),
            Arc::clone(filter.schema()),
        ))
    };
    if let Some(join) = node.downcast_ref::<HashJoinExec>()
        && let Some(filter) = join.filter()
    {
        node = join.builder().with_filter(wrap(filter)).build_exec()?;
    } else if let Some(join) = node.downcast_ref::<NestedLoopJoinExec>()
        && let Some(filter) = join.filter()
    {
        node = Arc::new(
            NestedLoopJoinExecBuilder::from(join)
                .with_filter(wrap(filter))
                .build()?,
        );
    }
    Ok(Transformed::yes(Arc::new(CooperativeExec::new(node))))
}

/// A join's condition, which is the only code of ours that a join calls while it tests pairs.
#[derive(Debug)]
struct Condition {
    inner: Arc<dyn PhysicalExpr>,
    is_wanted: Weak<()>,
    turn_began: Mutex<Instant>,
}

impl PhysicalExpr for Condition {
    fn evaluate(&self, pairs: &RecordBatch) -> Result<ColumnarValue> {
        if self.is_wanted.strong_count() == 0 {
            return exec_err!("the statement is cancelled");
        }
        if lock(&self.turn_began).elapsed() > TURN {
            *lock(&self.turn_began) = Instant::now();
            // This hands the thread's other tasks to a new one, which needs a moment to take them.
            tokio::task::block_in_place(|| std::thread::sleep(Duration::from_millis(1)));
        }
        self.inner.evaluate(pairs)
    }

    fn data_type(&self, schema: &Schema) -> Result<DataType> {
        self.inner.data_type(schema)
    }

    fn nullable(&self, schema: &Schema) -> Result<bool> {
        self.inner.nullable(schema)
    }

    fn children(&self) -> Vec<&Arc<dyn PhysicalExpr>> {
        vec![&self.inner]
    }

    fn with_new_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn PhysicalExpr>>,
    ) -> Result<Arc<dyn PhysicalExpr>> {
        let inner = children.pop().unwrap_or_else(|| Arc::clone(&self.inner));
        Ok(Arc::new(Self {
            inner,
            is_wanted: Weak::clone(&self.is_wanted),
            turn_began: Mutex::new(Instant::now()),
        }))
    }

    fn fmt_sql(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.fmt_sql(f)
    }
}

impl fmt::Display for Condition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.inner, f)
    }
}

impl PartialEq for Condition {
    fn eq(&self, other: &Self) -> bool {
        self.inner.eq(&other.inner)
    }
}

impl Eq for Condition {}

impl Hash for Condition {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.inner.hash(state);
    }
}
