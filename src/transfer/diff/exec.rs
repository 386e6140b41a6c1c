//! The plan node that compares the documents of two plans.

use std::fmt;
use std::sync::{Arc, Mutex};

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::common::internal_datafusion_err;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties,
    execute_stream_partitioned,
};
use futures::future::try_join_all;
use futures::{TryStreamExt, stream};

use super::rows::{Comparison, DIFF_COLUMNS};
use crate::cosmos::{Counter, Meter};
use crate::error::{Error, excerpt, invalid};
use crate::json::encode::json_or_error;
use crate::json::path::Path;
use crate::lock::lock;
use crate::mirror::on_own_thread;
use crate::plan::display::fmt_node;
use crate::scan::cost::{Cost, estimate_cost};
use crate::scan::exec::CosmosScanExec;
use crate::transfer::fingerprints::{Fingerprint, Fingerprints, KeyPaths};
use crate::transfer::spill::Spill;

const SIDE_NAMES: [&str; 2] = ["left", "right"];

/// Gives a row for each document that its two sides do not have in common.
///
/// The sides are finished plans, each with one column of JSON. They are not its children, so that
/// they are not optimized or distributed a second time.
#[derive(Debug, Clone)]
pub(crate) struct CosmosDiffExec {
    sides: [Arc<dyn ExecutionPlan>; 2],
    partition_key: Vec<Path>,
    /// What the scans of containers are expected to cost.
    cost: Cost,
    meter: Arc<Meter>,
    properties: Arc<PlanProperties>,
}

impl CosmosDiffExec {
    /// `meter` is the session's.
    pub(crate) fn new(
        sides: [Arc<dyn ExecutionPlan>; 2],
        partition_key: Vec<Path>,
        meter: &Arc<Meter>,
    ) -> Result<Self> {
        let mut cost = Cost::default();
        for side in &sides {
            if side.properties().boundedness.is_unbounded() {
                return Err(invalid!(
                    "cosmos_diff reads both sides to their end, so neither can be unbounded"
                )
                .into());
            }
            side.apply(|node| {
                let scan = node.downcast_ref::<CosmosScanExec>();
                let own = scan
                    .and_then(|it| estimate_cost(&it.scan))
                    .unwrap_or_default();
                cost.loaded += own.loaded;
                cost.request_units += own.request_units;
                Ok(TreeNodeRecursion::Continue)
            })?;
        }
        let properties = PlanProperties::new(
            EquivalenceProperties::new(Arc::clone(&DIFF_COLUMNS)),
            Partitioning::UnknownPartitioning(1),
            EmissionType::Final,
            Boundedness::Bounded,
        );
        Ok(Self {
            sides,
            partition_key,
            cost,
            meter: Meter::with_parent(meter),
            properties: Arc::new(properties),
        })
    }

    /// Reads both sides at once.
    async fn read(self, context: Arc<TaskContext>) -> Result<Comparison> {
        if self.cost.loaded > 0 {
            tracing::info!("the comparison reads both sides. Estimate: {}", self.cost);
            self.meter.add(Counter::Expected, self.cost.loaded as u64);
        }
        let collector = Arc::new(Collector {
            key_paths: KeyPaths::new(&self.partition_key),
            collected: Mutex::new((
                Fingerprints::new(&context),
                Spill::new(&context.runtime_env().disk_manager),
            )),
        });
        let mut tasks = Vec::new();
        for (plan, side) in self.sides.into_iter().zip(0..) {
            for mut batches in execute_stream_partitioned(plan, Arc::clone(&context))? {
                let collector = Arc::clone(&collector);
                let task = SpawnedTask::spawn(async move {
                    while let Some(batch) = batches.try_next().await? {
                        collector.add(&batch, side)?;
                    }
                    Ok::<_, DataFusionError>(())
                });
                tasks.push(async {
                    task.join_unwind()
                        .await
                        .map_err(|it| DataFusionError::ExecutionJoin(Box::new(it)))?
                });
            }
        }
        try_join_all(tasks).await?;
        let collector = Arc::into_inner(collector)
            .ok_or_else(|| internal_datafusion_err!("a side is still being read"))?;
        let (fingerprints, documents) = collector
            .collected
            .into_inner()
            .unwrap_or_else(|it| it.into_inner());
        let groups = on_own_thread(|| fingerprints.into_groups()).await?;
        Ok(Comparison {
            groups,
            documents,
            key_paths: collector.key_paths,
        })
    }
}

/// Keeps the documents of both sides, and their fingerprints.
struct Collector {
    key_paths: KeyPaths,
    collected: Mutex<(Fingerprints, Spill)>,
}

impl Collector {
    fn add(&self, batch: &RecordBatch, side: u8) -> Result<()> {
        let texts = batch.column(0).as_string_opt::<i32>();
        let texts =
            texts.ok_or_else(|| internal_datafusion_err!("the compared documents are not text"))?;
        let mut documents = Vec::with_capacity(batch.num_rows());
        for text in texts.iter().flatten() {
            let json = json_or_error(text)?;
            let key = self.key_paths.key_of(json);
            if key.starts_with(b"[{}") || key.starts_with(b"[null") {
                let (side, text) = (SIDE_NAMES[usize::from(side)], excerpt(text));
                return Err(Error::Data(format!("cosmos_diff pairs documents by their id, and one on the {side} has none: {text}")).into());
            }
            documents.push((Fingerprint::new(&key, json, side), json));
        }
        let (fingerprints, spill) = &mut *lock(&self.collected);
        for (mut fingerprint, json) in documents {
            fingerprint.place = spill.push(json)?;
            fingerprints.push(fingerprint)?;
        }
        Ok(())
    }
}

impl DisplayAs for CosmosDiffExec {
    fn fmt_as(&self, kind: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let paths = self.partition_key.iter().map(Path::pointer);
        let key: Vec<String> = ["/id".to_owned()].into_iter().chain(paths).collect();
        let fields = [("key", key.join(" ")), ("estimate", self.cost.to_string())];
        fmt_node(self.name(), &fields, kind, f)
    }
}

impl ExecutionPlan for CosmosDiffExec {
    fn name(&self) -> &'static str {
        "CosmosDiffExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn with_new_children(
        self: Arc<Self>,
        _: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let next_batch = |mut comparison: Comparison| async {
            let compare = || Ok(comparison.next_batch()?.map(|batch| (batch, comparison)));
            Ok::<_, DataFusionError>(on_own_thread(compare).await?)
        };
        let batches = stream::once(self.clone().read(context))
            .map_ok(move |comparison| stream::try_unfold(comparison, next_batch))
            .try_flatten();
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            batches,
        )))
    }
}
