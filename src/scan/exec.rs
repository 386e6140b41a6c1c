//! The plan node that reads a container.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Mutex};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::{TreeNodeIterator, TreeNodeRecursion};
use datafusion::common::{Statistics, internal_datafusion_err};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::expressions::Column;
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
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt, future};
use tokio::sync::Semaphore;

use super::cost::announce_full_read;
use super::projection::{Narrowed, narrow_to};
use super::read::page_size::PageLimits;
use super::read::pages::{Fetched, Reader};
use super::read::partition::{fetch_all, to_batch};
use super::spec::{EarlyStop, Scan, ScanMode};
use super::tasks::{Task, tasks_by_hash_range};
use super::{explain, runtime_filter};
use crate::cosmos::{Container, DocumentClient, HashRange};
use crate::json::decode::Decoder;
use crate::lock::lock;
use crate::plan::decode::report_misfits;
use crate::plan::display::fmt_node;
use crate::plan::metrics::{NodeMetrics, READ_COUNTERS};
use crate::plan::prefetch::prefetched;

/// Runs a [`Scan`]. Each plan partition reads its own hash ranges.
#[derive(Debug, Clone)]
pub(crate) struct CosmosScanExec {
    pub(crate) scan: Arc<Scan>,
    /// The dynamic filters that joins and sorts above this node fill in while they run.
    pub(crate) runtime_filters: Vec<Arc<dyn PhysicalExpr>>,
    decoder: Arc<Decoder>,
    properties: Arc<PlanProperties>,
    metrics: Arc<NodeMetrics>,
    /// Limits the requests in flight, across all partitions, to `read.maxConcurrency`.
    permits: Arc<Semaphore>,
    task_cache: Arc<Mutex<Option<TaskCache>>>,
}

/// The tasks of every hash range, computed once and shared by all partitions.
#[derive(Debug)]
struct TaskCache {
    /// The generation of the runtime filters that the tasks were computed for.
    generation: u64,
    /// All hash ranges of the scan, sorted.
    hash_ranges: Vec<HashRange>,
    /// The tasks for each of `hash_ranges`.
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
            equivalences(&scan, schema)?,
            Partitioning::UnknownPartitioning(scan.layout.partitions.len()),
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        Ok(Self {
            properties: Arc::new(properties.with_scheduling_type(SchedulingType::Cooperative)),
            metrics: NodeMetrics::new(&scan.target.account),
            permits: Arc::new(Semaphore::new(scan.options().read().max_concurrency)),
            task_cache: Arc::default(),
            scan: Arc::new(scan),
            runtime_filters,
            decoder,
        })
    }

    /// Creates a plan node for a scan without runtime filters.
    pub(crate) fn plan(scan: Scan) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self::new(scan, Vec::new())?))
    }

    /// Returns the tasks for one partition's hash ranges, given the current runtime filters.
    fn tasks(&self, container: &Container, partition_ranges: &[HashRange]) -> Result<Vec<Task>> {
        let generation = runtime_filter::generation(&self.runtime_filters);
        let mut guard = lock(&self.task_cache);
        let is_first_partition = guard.is_none();
        let task_cache = match guard
            .take()
            .filter(|task_cache| task_cache.generation == generation)
        {
            Some(task_cache) => task_cache,
            None => {
                let predicate =
                    runtime_filter::narrowed_predicate(&self.scan, &self.runtime_filters)?;
                if is_first_partition {
                    announce_full_read(&self.scan, &predicate);
                }
                let hash_ranges = self.scan.layout.hash_ranges();
                let tasks = tasks_by_hash_range(
                    container,
                    &predicate,
                    &hash_ranges,
                    self.scan.options(),
                    self.scan.computed_column().is_none(),
                )?;
                TaskCache {
                    generation,
                    hash_ranges,
                    tasks,
                }
            }
        };
        let task_cache = guard.insert(task_cache);
        let tasks_of = |hash_range: &HashRange| {
            task_cache
                .hash_ranges
                .binary_search(hash_range)
                .map(|index| task_cache.tasks[index].clone())
        };
        let tasks = partition_ranges
            .iter()
            .map(tasks_of)
            .collect::<Result<Vec<_>, _>>();
        Ok(tasks
            .map_err(|_| internal_datafusion_err!("a hash range of the scan has no tasks"))?
            .concat())
    }

    /// Returns the fields that EXPLAIN shows for this node.
    fn explain_fields(&self) -> Vec<(&'static str, String)> {
        let mut fields = explain::scope_fields(&self.scan);
        if !self.runtime_filters.is_empty() {
            fields.push(("runtime_filters", self.runtime_filters.len().to_string()));
        }
        fields.extend(explain::list_field(
            "index_advice",
            self.metrics.index_advice(),
        ));
        fields.extend(explain::cost_fields(&self.scan));
        fields
    }

    /// Starts to read one partition.
    async fn start(
        self,
        partition: usize,
        hash_ranges: Vec<HashRange>,
        context: Arc<TaskContext>,
    ) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let (scan, container) = (&self.scan, self.scan.target.open().await?);
        let tasks = self.tasks(container, &hash_ranges)?;
        let client = self
            .metrics
            .client(&scan.target.account, container, &context)
            .await?;
        if partition == 0 {
            client.statement.spending.add_charge(scan.planning_charge);
        }
        warn_of_known_misfits(scan, &client);

        let pool = context.memory_pool();
        let memory = MemoryConsumer::new(format!("CosmosScanExec[{partition}]")).register(pool);
        let partitions = scan.layout.partitions.len();
        let concurrency = (scan.options().read().max_concurrency / partitions).max(1);
        let reader = Arc::new(Reader {
            scan: Arc::clone(scan),
            client,
            decoder: Arc::clone(&self.decoder),
            select_list: scan.select_list(),
            memory: memory.new_empty(),
            permits: Arc::clone(&self.permits),
            page_limits: PageLimits::new(scan, pool, partitions * concurrency.min(tasks.len())),
        });
        let fetched = fetch_all(Arc::clone(&reader), tasks, concurrency);
        let baseline = BaselineMetrics::new(&self.metrics.set, partition);
        let convert = move |fetched| {
            let _timer = baseline.elapsed_compute().timer();
            Ok(to_batch(&reader, fetched)?.record_output(&baseline))
        };
        Ok(match scan.early_stop {
            // Any page may be the last one needed, so none is fetched ahead.
            EarlyStop::After(_) => fetched.map(move |item| Ok(convert(item?)?)).boxed(),
            _ => prefetched(
                fetched,
                scan.options().read().prefetch_pages,
                memory,
                Fetched::size,
                convert,
            )
            .boxed(),
        })
    }
}

/// Tells DataFusion which columns read the same property. It knew that of the projection that the
/// scan absorbed, and may have dropped a sort key for it.
fn equivalences(scan: &Scan, schema: &SchemaRef) -> Result<EquivalenceProperties> {
    let mut equivalences = EquivalenceProperties::new(Arc::clone(schema));
    if matches!(scan.mode, ScanMode::Aggregate(_)) {
        return Ok(equivalences);
    }
    let column = |at: usize| Arc::new(Column::new(schema.field(at).name(), at));
    let mut first_columns = HashMap::new();
    for (at, output) in scan.outputs.iter().enumerate() {
        if let Some(path) = output.source.path() {
            let first = *first_columns
                .entry((path, output.field.data_type()))
                .or_insert(at);
            if first != at {
                equivalences.add_equal_conditions(column(first), column(at))?;
            }
        }
    }
    Ok(equivalences)
}

/// Warns of the misfits that were found when the table was opened, in the columns that are used.
fn warn_of_known_misfits(scan: &Scan, client: &DocumentClient) {
    for misfit in &scan.known_misfits {
        let mut decoded = scan
            .outputs
            .iter()
            .filter_map(|output| output.source.path());
        if misfit.is_filtered || decoded.any(|path| misfit.is_read_by(path)) {
            report_misfits(client.into(), &misfit.path.column_name(), 0, || {
                misfit.description.clone()
            });
        }
    }
}

impl DisplayAs for CosmosScanExec {
    fn fmt_as(&self, kind: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt_node(self.name(), &self.explain_fields(), kind, f)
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

    /// Exposes the runtime filters. A join fills in its filter only if it finds the filter here.
    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.runtime_filters.iter().apply_until_stop(visit)
    }

    /// Drops the runtime filters. A recursive query runs the node again, and the filters of the
    /// previous iteration no longer apply.
    fn reset_state(self: Arc<Self>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self {
            runtime_filters: Vec::new(),
            task_cache: Arc::default(),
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
        // This runs on the first poll, by which time a join has filled in its filter.
        let start = self.clone().start(partition, hash_ranges, context);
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

    /// Returns the estimates as inexact, because DataFusion would answer `count(*)` from an exact
    /// row count.
    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let partition_count = args
            .partition()
            .map_or(1, |_| self.scan.layout.partitions.len());
        let inexact = |total: Option<usize>| {
            total.map_or(Precision::Absent, |n| {
                Precision::Inexact(n.div_ceil(partition_count))
            })
        };
        let unknown = Statistics::new_unknown(&self.schema());
        let estimate = self.scan.estimate;
        Ok(Arc::new(
            unknown
                .with_num_rows(inexact(estimate.rows))
                .with_total_byte_size(inexact(estimate.bytes)),
        ))
    }

    /// Absorbs a projection, so that the scan fetches only the fields that the projection reads.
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

    /// Accepts the dynamic filters that the nodes above offer, as runtime filters.
    fn handle_child_pushdown_result(
        &self,
        phase: FilterPushdownPhase,
        offered: ChildPushdownResult,
        config: &ConfigOptions,
    ) -> Result<FilterPushdownPropagation<Arc<dyn ExecutionPlan>>> {
        let accepts_filters = phase == FilterPushdownPhase::Post
            && runtime_filter::is_enabled_for(&self.scan)
            && runtime_filter::is_safe_with(config);
        let mut filters = self.runtime_filters.clone();
        for offer in offered
            .parent_filters
            .iter()
            .filter(|offer| accepts_filters && runtime_filter::is_dynamic(&offer.filter))
        {
            if !filters.contains(&offer.filter) {
                filters.push(Arc::clone(&offer.filter));
            }
        }
        // The filters only reduce what is fetched. The nodes that made them must still apply them.
        let propagation = FilterPushdownPropagation::all_unsupported(offered);
        if filters.len() == self.runtime_filters.len() {
            return Ok(propagation);
        }
        let node = Self::new(Scan::clone(&self.scan), filters)?;
        Ok(propagation.with_updated_node(Arc::new(node) as _))
    }
}
