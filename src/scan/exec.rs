//! The plan node that reads a container.

use std::fmt;
use std::sync::{Arc, Mutex};

use datafusion::common::stats::Precision;
use datafusion::common::tree_node::{TreeNodeIterator, TreeNodeRecursion};
use datafusion::common::{Statistics, internal_datafusion_err};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::coop::cooperative;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, SchedulingType};
use datafusion::physical_plan::filter_pushdown::{
    ChildPushdownResult, FilterPushdownPhase, FilterPushdownPropagation,
};
use datafusion::physical_plan::metrics::{BaselineMetrics, MetricsSet, RecordOutput};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::statistics::StatisticsArgs;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties,
};
use futures::{TryStreamExt, future, stream};
use tokio::sync::Semaphore;

use super::projection::{Narrowed, narrow_to};
use super::runtime_filter;
use super::spec::{Scan, ScanMode};
use super::tasks::{Task, tasks_by_hash_range};
use crate::cosmos::{Container, HashRange};
use crate::json::decode::Decoder;
use crate::lock::lock;
use crate::plan::display::display;
use crate::plan::metrics::{NodeMetrics, READ_COUNTERS};
use crate::plan::prefetch::prefetched;
use crate::query::predicate::Predicate;
use crate::scan::read::pages::{Fetched, Reader};
use crate::scan::read::partition::{fetch_all, to_batch};

#[derive(Debug, Clone)]
pub(crate) struct CosmosScanExec {
    pub(crate) scan: Arc<Scan>,
    /// Filters that joins and sorts above fill in as they run.
    pub(crate) runtime_filters: Vec<Arc<dyn PhysicalExpr>>,
    decoder: Arc<Decoder>,
    properties: Arc<PlanProperties>,
    metrics: Arc<NodeMetrics>,
    permits: Arc<Semaphore>,
    routing: Arc<Mutex<Option<Routing>>>,
}

/// The tasks of every span, worked out once for all partitions.
#[derive(Debug)]
struct Routing {
    /// Which state of the runtime filters they are for.
    generation: u64,
    hash_ranges: Vec<HashRange>,
    tasks: Vec<Vec<Task>>,
}

impl CosmosScanExec {
    pub(crate) fn new(scan: Scan, runtime_filters: Vec<Arc<dyn PhysicalExpr>>) -> Result<Self> {
        let decoder = Arc::new(scan.decoder(scan.outputs.clone())?);
        let schema = match &scan.mode {
            ScanMode::Aggregate(aggregation) => &aggregation.schema,
            _ => decoder.schema(),
        };
        let properties = PlanProperties::new(
            EquivalenceProperties::new(Arc::clone(schema)),
            Partitioning::UnknownPartitioning(scan.layout.partitions.len()),
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        Ok(Self {
            properties: Arc::new(properties.with_scheduling_type(SchedulingType::Cooperative)),
            metrics: NodeMetrics::new(&scan.target.account),
            permits: Arc::new(Semaphore::new(scan.options().read().max_concurrency)),
            routing: Arc::default(),
            scan: Arc::new(scan),
            runtime_filters,
            decoder,
        })
    }

    pub(crate) fn plan(scan: Scan) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self::new(scan, Vec::new())?))
    }

    fn tasks(&self, container: &Container, own: &[HashRange]) -> Result<Vec<Task>> {
        let generation = runtime_filter::generation(&self.runtime_filters);
        let mut kept = lock(&self.routing);
        let routing = match kept
            .take()
            .filter(|routing| routing.generation == generation)
        {
            Some(routing) => routing,
            None => {
                let predicate = runtime_filter::narrow(&self.scan, &self.runtime_filters)?;
                let mut hash_ranges = self.scan.layout.partitions.concat();
                hash_ranges.sort();
                let tasks =
                    tasks_by_hash_range(container, &predicate, &hash_ranges, self.scan.options())?;
                Routing {
                    generation,
                    hash_ranges,
                    tasks,
                }
            }
        };
        let routing = kept.insert(routing);
        let of_hash_range = |hash_range: &HashRange| {
            routing
                .hash_ranges
                .binary_search(hash_range)
                .map(|at| routing.tasks[at].clone())
        };
        let tasks = own.iter().map(of_hash_range).collect::<Result<Vec<_>, _>>();
        Ok(tasks
            .map_err(|_| internal_datafusion_err!("a span of the scan has no tasks"))?
            .concat())
    }

    fn description(&self) -> Vec<(&'static str, String)> {
        const SHOWN_RANGES: usize = 8;
        let scan = &self.scan;
        let query = scan.query(&scan.predicate);
        let mut hash_ranges = scan.layout.partitions.concat();
        hash_ranges.sort();
        let mut shown: Vec<String> = hash_ranges
            .iter()
            .take(SHOWN_RANGES)
            .map(HashRange::to_string)
            .collect();
        shown.extend((hash_ranges.len() > SHOWN_RANGES).then(|| "...".to_owned()));
        let mut fields = vec![
            ("container", scan.target.location.to_string()),
            (
                "ranges",
                format!(
                    "{} of {} [{}]",
                    hash_ranges.len(),
                    scan.layout.ranges,
                    shown.join(", ")
                ),
            ),
        ];
        fields.extend(
            (scan.layout.point_reads > 0)
                .then(|| ("point_reads", scan.layout.point_reads.to_string())),
        );
        fields.extend(scan.limit.map(|limit| ("limit", limit.to_string())));
        fields.extend(
            (!self.runtime_filters.is_empty())
                .then(|| ("runtime_filters", self.runtime_filters.len().to_string())),
        );
        fields.extend((*scan.predicate != Predicate::FALSE).then(|| ("query", query.to_string())));
        fields
    }
}

impl DisplayAs for CosmosScanExec {
    fn fmt_as(&self, kind: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        display(self.name(), &self.description(), kind, f)
    }
}

impl ExecutionPlan for CosmosScanExec {
    fn name(&self) -> &'static str {
        "CosmosScanExec"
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

    /// A join fills its filter only if it finds it here.
    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.runtime_filters.iter().apply_until_stop(visit)
    }

    /// A recursive query runs the node again, when the filters of the last round no longer hold.
    fn reset_state(self: Arc<Self>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self {
            runtime_filters: Vec::new(),
            routing: Arc::default(),
            ..Self::clone(&self)
        }))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let hash_ranges = self.scan.layout.partitions.get(partition).cloned();
        let hash_ranges = hash_ranges
            .ok_or_else(|| internal_datafusion_err!("the scan has no partition {partition}"))?;
        let baseline = BaselineMetrics::new(&self.metrics.set, partition);
        let node = self.clone();
        // Nothing happens until the first poll, by when a join has filled in its filter.
        let start = async move {
            let (scan, container) = (&node.scan, node.scan.target.open().await?);
            let tasks = node.tasks(container, &hash_ranges)?;
            let memory = MemoryConsumer::new(format!("CosmosScanExec[{partition}]"))
                .register(context.memory_pool());
            let reader = Arc::new(Reader {
                scan: Arc::clone(scan),
                client: node
                    .metrics
                    .client(&scan.target.account, container, &context)
                    .await?,
                decoder: Arc::clone(&node.decoder),
                select_list: scan.select_list(),
                memory: memory.new_empty(),
                permits: Arc::clone(&node.permits),
            });
            let width =
                (scan.options().read().max_concurrency / scan.layout.partitions.len()).max(1);
            let fetched = fetch_all(Arc::clone(&reader), tasks, width);
            let batches = prefetched(fetched, memory, Fetched::size, move |fetched| {
                let _timer = baseline.elapsed_compute().timer();
                Ok(to_batch(&reader, fetched)?.record_output(&baseline))
            });
            Ok::<_, datafusion::error::DataFusionError>(batches)
        };
        let batches = stream::once(start)
            .try_flatten()
            .try_filter(|batch| future::ready(batch.num_rows() > 0));
        Ok(Box::pin(cooperative(RecordBatchStreamAdapter::new(
            self.schema(),
            Box::pin(batches),
        ))))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.snapshot(READ_COUNTERS))
    }

    /// Never exact: DataFusion would answer `count(*)` from an exact count.
    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let parts = args
            .partition()
            .map_or(1, |_| self.scan.layout.partitions.len());
        let inexact = |total: Option<usize>| {
            total.map_or(Precision::Absent, |n| Precision::Inexact(n.div_ceil(parts)))
        };
        let unknown = Statistics::new_unknown(&self.schema());
        let estimate = self.scan.estimate;
        Ok(Arc::new(
            unknown
                .with_num_rows(inexact(estimate.rows))
                .with_total_byte_size(inexact(estimate.bytes)),
        ))
    }

    fn try_swapping_with_projection(
        &self,
        projection: &ProjectionExec,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        if !self.runtime_filters.is_empty() {
            return Ok(None);
        }
        let Some(Narrowed { scan, remainder }) = narrow_to(&self.scan, projection)? else {
            return Ok(None);
        };
        let Some(remainder) = remainder else {
            return Self::plan(scan).map(Some);
        };
        let narrowed = ProjectionExec::try_new(remainder, Self::plan(scan)?)?;
        Ok((narrowed.schema() == projection.schema()).then(|| Arc::new(narrowed) as _))
    }

    fn handle_child_pushdown_result(
        &self,
        phase: FilterPushdownPhase,
        offered: ChildPushdownResult,
        config: &ConfigOptions,
    ) -> Result<FilterPushdownPropagation<Arc<dyn ExecutionPlan>>> {
        let is_wanted = phase == FilterPushdownPhase::Post
            && runtime_filter::is_wanted(&self.scan)
            && runtime_filter::are_safe(config);
        let mut filters = self.runtime_filters.clone();
        for offer in offered
            .parent_filters
            .iter()
            .filter(|offer| is_wanted && runtime_filter::is_dynamic(&offer.filter))
        {
            if !filters.contains(&offer.filter) {
                filters.push(Arc::clone(&offer.filter));
            }
        }
        // The filters only narrow the scan: whoever made them still does the exact work.
        let answer = FilterPushdownPropagation::all_unsupported(offered);
        Ok(match filters.len() > self.runtime_filters.len() {
            true => answer
                .with_updated_node(Arc::new(Self::new(Scan::clone(&self.scan), filters)?) as _),
            false => answer,
        })
    }
}
