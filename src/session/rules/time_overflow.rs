//! Adds the cure to the error for a time that nanoseconds cannot hold, such as .NET's first and last
//! dates.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;

use crate::error::Error;
use crate::json::time::MICROSECONDS_CURE;
use crate::plan::on_completion::{OnCompletion, with_on_completion};
use crate::table::sources::reads_documents;

/// What Arrow's and DataFusion's messages say of such a time.
const SYMPTOMS: [&str; 3] = [
    "represented as nanoseconds",
    "to Timestamp(ns",
    "out of range for nanosecond",
];

/// Wraps the physical plan of a statement that converts values of documents to nanoseconds.
pub(in crate::session) fn explain_overflows(
    logical: &LogicalPlan,
    mut physical: Arc<dyn ExecutionPlan>,
) -> Result<Arc<dyn ExecutionPlan>> {
    let mut converts = false;
    logical.apply_with_subqueries(|node| {
        node.apply_expressions(|expr| {
            converts |= expr.exists(|part| Ok(converts_to_nanoseconds(part)))?;
            Ok(TreeNodeRecursion::Continue)
        })
    })?;
    if !converts || !reads_documents(logical)? {
        return Ok(physical);
    }
    if physical.properties().partitioning.partition_count() > 1 {
        physical = Arc::new(CoalescePartitionsExec::new(physical));
    }
    Ok(with_on_completion(physical, Arc::new(ExplainOverflow)))
}

fn converts_to_nanoseconds(expr: &Expr) -> bool {
    match expr {
        Expr::Cast(cast) => matches!(
            cast.field.data_type(),
            DataType::Timestamp(TimeUnit::Nanosecond, _)
        ),
        Expr::ScalarFunction(call) => ["to_timestamp", "to_timestamp_nanos"].contains(&call.name()),
        _ => false,
    }
}

#[derive(Debug)]
struct ExplainOverflow;

#[async_trait]
impl OnCompletion for ExplainOverflow {
    fn name(&self) -> &'static str {
        "CosmosTimeOverflowExec"
    }

    fn on_error(&self, error: DataFusionError) -> DataFusionError {
        with_cure(error)
    }
}

/// Wraps the optimizer rule that evaluates constants, where a literal overflows.
#[derive(Debug)]
pub(in crate::session) struct ExplainConstantOverflow(
    pub(in crate::session) Arc<dyn OptimizerRule + Send + Sync>,
);

impl OptimizerRule for ExplainConstantOverflow {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.0.apply_order()
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        self.0.rewrite(plan, config).map_err(with_cure)
    }
}

/// Adds the cure to the error for an overflow, and returns any other as it is.
fn with_cure(error: DataFusionError) -> DataFusionError {
    let message = error.find_root().message().into_owned();
    if !SYMPTOMS.iter().any(|symptom| message.contains(symptom))
        || message.contains(MICROSECONDS_CURE)
    {
        return error;
    }
    let cure =
        format!("{MICROSECONDS_CURE}. For date_bin, which has only those years, use date_trunc");
    match Error::find(&error) {
        Some(own) => own.clone().with_hint(&cure).into(),
        None => DataFusionError::Execution(format!("{message}. {cure}")),
    }
}
