//! The plan node that reads a mirror.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, RecordBatch, RecordBatchOptions};
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Statistics, internal_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::metrics::{
    BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet, RecordOutput,
};
use datafusion::physical_plan::statistics::StatisticsArgs;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning,
    PlanProperties,
};
use futures::StreamExt;

use super::data_file::shared_texts;
use crate::cosmos::{Location, Meter, Page, StatementState};
use crate::error::invalid;
use crate::json::DecodeOptions;
use crate::json::decode::Decoder;
use crate::json::documents::Documents;
use crate::plan::decode::{DecodeContext, decode_in};
use crate::plan::display::fmt_node;

/// What an input of the node gives.
#[derive(Debug, Clone, Copy)]
pub(super) enum InputKind {
    /// The node's columns, perhaps under other names.
    Columns,
    /// One column of whole documents, which are decoded as a container's would be.
    Documents,
}

/// What the partitions of the node share.
#[derive(Debug)]
pub(super) struct Reading {
    pub(super) decoder: Decoder,
    pub(super) location: Location,
    pub(super) options: DecodeOptions,
    pub(super) statement: Arc<StatementState>,
    pub(super) rows: usize,
    /// What EXPLAIN shows.
    pub(super) description: Vec<(&'static str, String)>,
}

/// Gives the rows of its inputs, which read a mirror's files and its changes in memory. It has a
/// partition for each of theirs.
#[derive(Debug)]
pub(crate) struct CosmosMirrorExec {
    reading: Arc<Reading>,
    inputs: Vec<(Arc<dyn ExecutionPlan>, InputKind)>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl CosmosMirrorExec {
    pub(super) fn new(
        reading: Arc<Reading>,
        inputs: Vec<(Arc<dyn ExecutionPlan>, InputKind)>,
    ) -> Self {
        let partitions = inputs
            .iter()
            .map(|(input, _)| input.output_partitioning().partition_count());
        let properties = PlanProperties::new(
            EquivalenceProperties::new(Arc::clone(reading.decoder.schema())),
            Partitioning::UnknownPartitioning(partitions.sum()),
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        Self {
            reading,
            inputs,
            properties: Arc::new(properties),
            metrics: ExecutionPlanMetricsSet::new(),
        }
    }

    /// Starts the partition of an input that is this one of the node's.
    fn execute_input(
        &self,
        mut partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<(SendableRecordBatchStream, InputKind)> {
        for (input, kind) in &self.inputs {
            match partition.checked_sub(input.output_partitioning().partition_count()) {
                Some(later) => partition = later,
                None => return Ok((input.execute(partition, context)?, *kind)),
            }
        }
        internal_err!("the scan of a mirror has no such partition")
    }
}

/// Says what to do about a data file that cannot be read.
fn with_cure(error: DataFusionError) -> DataFusionError {
    match error.find_root() {
        DataFusionError::ParquetError(cause) => invalid!(
            "cannot read the mirror: {cause}. If a VACUUM has run meanwhile, try again. \
             REFRESH MIRROR ... FULL mends a damaged mirror"
        )
        .into(),
        _ => error,
    }
}

impl DisplayAs for CosmosMirrorExec {
    fn fmt_as(&self, kind: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt_node(self.name(), &self.reading.description, kind, f)
    }
}

impl ExecutionPlan for CosmosMirrorExec {
    fn name(&self) -> &'static str {
        "CosmosMirrorExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.inputs.iter().map(|(input, _)| input).collect()
    }

    /// The files are already divided among the partitions.
    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; self.inputs.len()]
    }

    fn with_new_children(
        self: Arc<Self>,
        children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let inputs = children
            .into_iter()
            .zip(self.inputs.iter().map(|(_, kind)| *kind));
        Ok(Arc::new(Self::new(
            Arc::clone(&self.reading),
            inputs.collect(),
        )))
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let memory = MemoryConsumer::new(format!("CosmosMirrorExec[{partition}]"))
            .register(context.memory_pool());
        let (batches, kind) = self.execute_input(partition, context)?;
        let (reading, baseline) = (
            Arc::clone(&self.reading),
            BaselineMetrics::new(&self.metrics, partition),
        );
        let convert = move |batch: Result<RecordBatch>| {
            let (batch, _timer) = (
                batch.map_err(with_cure)?,
                baseline.elapsed_compute().timer(),
            );
            let converted = match kind {
                InputKind::Columns => {
                    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
                    let schema = Arc::clone(reading.decoder.schema());
                    RecordBatch::try_new_with_options(schema, batch.columns().to_vec(), &options)?
                }
                InputKind::Documents => {
                    let Some(texts) = batch.column(0).as_string_opt() else {
                        return internal_err!("a mirror's documents are not text");
                    };
                    let page = Page::new(Documents::Items(shared_texts(texts)), batch.num_rows());
                    let context = DecodeContext {
                        location: &reading.location,
                        options: reading.options,
                        statement: &reading.statement,
                        meter: &Meter::default(),
                    };
                    decode_in(context, &reading.decoder, &page, &memory)?
                }
            };
            Ok(converted.record_output(&baseline))
        };
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            batches.map(convert),
        )))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    /// The number of rows is inexact, since filters may skip row groups.
    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let partitions = args
            .partition()
            .map_or(1, |_| self.properties.partitioning.partition_count());
        let rows = Precision::Inexact(self.reading.rows.div_ceil(partitions));
        Ok(Arc::new(
            Statistics::new_unknown(&self.schema()).with_num_rows(rows),
        ))
    }
}
