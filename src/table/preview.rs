//! The table that `PREVIEW` returns. It runs the write's own plan, with a sink that sends no write.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::datasource::sink::DataSinkExec;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, LogicalPlan, TableType};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use datafusion::physical_plan::{ExecutionPlan, collect};
use futures::future::BoxFuture;
use futures::{StreamExt, stream};

use super::write_target::state_for_partial_plan;
use crate::error::invalid;
use crate::options::settings::SessionSettings;
use crate::write::preview::COLUMNS;
use crate::write::sink::CosmosSink;

/// A table with a row for each change that a write would make.
pub(crate) struct PreviewTable {
    pub(crate) write: LogicalPlan,
}

impl fmt::Debug for PreviewTable {
    /// The plan of a COPY would print its options, which may hold a key.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("PreviewTable")
    }
}

/// Returns the error for a statement that cannot be previewed.
pub(crate) fn not_a_write_error() -> DataFusionError {
    invalid!(
        "PREVIEW goes before an INSERT, COPY, UPDATE, DELETE, MERGE, TRUNCATE or UNDO on a container \
         that exists"
    )
    .into()
}

impl PreviewTable {
    fn scan_boxed<'a>(
        &'a self,
        state: &'a dyn Session,
        projection: Option<&'a Vec<usize>>,
        limit: Option<usize>,
    ) -> BoxFuture<'a, Result<Arc<dyn ExecutionPlan>>> {
        Box::pin(async move {
            let mut state = state_for_partial_plan(state, "PREVIEW")?;
            SessionSettings::start_preview(state.config_mut().options_mut());
            let plan = state.create_physical_plan(&self.write).await?;
            let sink = previewing_sink(&plan)?;
            let partitions = vec![Arc::new(Preview { plan, sink }) as _];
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

/// Returns the plan's sink. It fails unless that is the only one, and sends no write.
fn previewing_sink(plan: &Arc<dyn ExecutionPlan>) -> Result<CosmosSink> {
    let mut sinks = Vec::new();
    plan.apply(|node| {
        if let Some(exec) = node.downcast_ref::<DataSinkExec>() {
            sinks.push(exec.sink().downcast_ref::<CosmosSink>().cloned());
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    match (sinks.pop().flatten(), sinks.is_empty()) {
        (Some(sink), true) if sink.account.options.is_preview => Ok(sink),
        _ => Err(not_a_write_error()),
    }
}

impl TableProvider for PreviewTable {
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

/// The physical plan of a write, and the sink within it.
#[derive(Debug)]
struct Preview {
    plan: Arc<dyn ExecutionPlan>,
    sink: CosmosSink,
}

impl PartitionStream for Preview {
    fn schema(&self) -> &SchemaRef {
        &COLUMNS
    }

    fn execute(&self, context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let (rows, sink) = (self.sink.open_preview(), self.sink.clone());
        let write = collect(Arc::clone(&self.plan), context);
        let failure = stream::once(write).filter_map(move |outcome| {
            sink.close_preview();
            std::future::ready(outcome.err().map(Err))
        });
        let rows = stream::select(rows, failure);
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&COLUMNS), rows))
    }
}
