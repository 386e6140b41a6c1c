//! The plan node that reads a change feed.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::Fields;
use datafusion::common::internal_datafusion_err;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::coop::cooperative;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, SchedulingType};
use datafusion::physical_plan::metrics::{BaselineMetrics, MetricsSet, RecordOutput};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties,
};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tokio::sync::OnceCell;

use super::checkpoint::{Checkpoint, Folder};
use super::columns;
use super::read::{self, Reached};
use super::settings::FeedSettings;
use crate::cosmos::{Container, CosmosAccount, DocumentClient, Page, Position};
use crate::error::invalid;
use crate::json::DecodeOptions;
use crate::json::decode::{Decoder, Output};
use crate::lock::lock;
use crate::options::key;
use crate::plan::decode::decode;
use crate::plan::display::display;
use crate::plan::metrics::{NodeMetrics, READ_COUNTERS};
use crate::plan::partitions::distribute;
use crate::plan::prefetch::prefetched;

/// One statement's read of one feed.
#[derive(Debug)]
pub(crate) struct FeedRead {
    account: CosmosAccount,
    container: Arc<Container>,
    settings: FeedSettings,
    pub(super) from: Checkpoint,
    pub(super) folder: Option<Folder>,
    pub(super) is_following: bool,
    parts: Vec<Part>,
}

#[derive(Debug)]
struct Part {
    positions: Vec<Position>,
    reached: Reached,
    /// The pages, for a feed that the statement names more than once.
    kept: OnceCell<(Vec<Page>, MemoryReservation)>,
}

impl FeedRead {
    pub(crate) fn new(
        account: CosmosAccount,
        container: &Arc<Container>,
        from: Checkpoint,
        folder: Option<Folder>,
        is_following: bool,
    ) -> crate::error::Result<Arc<Self>> {
        let settings = FeedSettings {
            start: from.start,
            ..FeedSettings::new(&account.options)?
        };
        let mut positions = from.positions_by_range(container);
        // Under a cap, one partition shares it out, and a different range goes first each time.
        let first = from.generation as usize % positions.len().max(1);
        positions.rotate_left(first);
        let partitions = settings.max_changes.map_or(
            positions.len().min(account.options.read().max_concurrency),
            |_| 1,
        );
        let part = |positions| Part {
            positions,
            reached: Reached::default(),
            kept: OnceCell::new(),
        };
        let parts = distribute(positions, partitions)
            .into_iter()
            .map(part)
            .collect();
        Ok(Arc::new(Self {
            account,
            container: Arc::clone(container),
            settings,
            from,
            folder,
            is_following,
            parts,
        }))
    }

    /// Where the read ended, if every range got to its end.
    pub(crate) fn reached(&self) -> Option<Vec<Position>> {
        Some(
            self.parts
                .iter()
                .map(|part| lock(&part.reached).clone())
                .collect::<Option<Vec<_>>>()?
                .concat(),
        )
    }

    /// Whether the two would read the same changes.
    pub(super) fn is_same_feed(&self, other: &Self) -> bool {
        let folder = |run: &Self| run.folder.as_ref().map(|folder| folder.shown.clone());
        let is_same_start =
            self.from == other.from && self.settings.max_changes == other.settings.max_changes;
        !self.is_following
            && !other.is_following
            && folder(self) == folder(other)
            && (self.folder.is_some() || is_same_start)
    }

    async fn pages(
        &self,
        at: usize,
        client: Arc<DocumentClient>,
        shared_memory: Option<MemoryReservation>,
    ) -> Result<BoxStream<'static, crate::error::Result<Page>>> {
        let part = self
            .parts
            .get(at)
            .ok_or_else(|| internal_datafusion_err!("the feed has no partition {at}"))?;
        let (positions, width) = (
            part.positions.clone(),
            read::width(&client, self.parts.len()),
        );
        if self.is_following {
            return Ok(read::following(client, self.settings, positions, width));
        }
        let mut pages = read::bounded(
            client,
            self.settings,
            positions,
            width,
            Arc::clone(&part.reached),
        );
        let Some(memory) = shared_memory else {
            return Ok(pages);
        };
        let keep = || async {
            let mut kept = Vec::new();
            while let Some(page) = pages.try_next().await? {
                memory.try_grow(page.documents.size()).map_err(|_| {
                    invalid!("a feed that is named twice is held in memory, and this one does not fit: set {}", key::FEED_BATCH.name)
                })?;
                kept.push(page);
            }
            Ok::<_, crate::error::Error>((kept, memory))
        };
        Ok(
            stream::iter(part.kept.get_or_try_init(keep).await?.0.clone())
                .map(Ok)
                .boxed(),
        )
    }
}

#[derive(Debug, Clone)]
pub(crate) struct CosmosChangeFeedExec {
    pub(super) run: Arc<FeedRead>,
    is_shared: bool,
    outputs: Arc<[Output]>,
    decoder: Arc<Decoder>,
    properties: Arc<PlanProperties>,
    metrics: Arc<NodeMetrics>,
}

impl CosmosChangeFeedExec {
    pub(crate) fn new(run: Arc<FeedRead>, fields: &Fields) -> Result<Self> {
        let outputs: Vec<Output> = fields
            .iter()
            .map(|field| columns::output(field, run.settings.mode))
            .collect();
        let decoder = Arc::new(Decoder::new(
            outputs.clone(),
            &run.container.key_paths,
            DecodeOptions::new(&run.account.options),
        )?);
        let properties = PlanProperties::new(
            EquivalenceProperties::new(Arc::clone(decoder.schema())),
            Partitioning::UnknownPartitioning(run.parts.len()),
            EmissionType::Incremental,
            if run.is_following {
                Boundedness::Unbounded {
                    requires_infinite_memory: false,
                }
            } else {
                Boundedness::Bounded
            },
        );
        Ok(Self {
            properties: Arc::new(properties.with_scheduling_type(SchedulingType::Cooperative)),
            metrics: NodeMetrics::new(&run.account),
            is_shared: false,
            outputs: outputs.into(),
            decoder,
            run,
        })
    }

    /// This node, reading the changes that other nodes of its statement read.
    pub(super) fn sharing(&self, run: &Arc<FeedRead>) -> Result<Self> {
        if run.parts.len() != self.run.parts.len() || run.from != self.run.from {
            return Err(invalid!("two tables of this statement have one checkpoint but read it differently: give each its own").into());
        }
        Ok(Self {
            run: Arc::clone(run),
            is_shared: true,
            ..self.clone()
        })
    }
}

impl DisplayAs for CosmosChangeFeedExec {
    fn fmt_as(&self, kind: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let run = &self.run;
        let from = match (&run.folder, run.from.generation) {
            (Some(folder), 1..) => format!("checkpoint {}", folder.shown),
            _ => format!("{:?}", run.settings.start),
        };
        let fields = [
            ("container", run.container.location.to_string()),
            ("mode", format!("{:?}", run.settings.mode)),
            ("from", from),
            (
                "ranges",
                run.parts
                    .iter()
                    .map(|part| part.positions.len())
                    .sum::<usize>()
                    .to_string(),
            ),
            ("following", run.is_following.to_string()),
        ];
        display(self.name(), &fields, kind, f)
    }
}

impl ExecutionPlan for CosmosChangeFeedExec {
    fn name(&self) -> &'static str {
        "CosmosChangeFeedExec"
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

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let baseline = BaselineMetrics::new(&self.metrics.set, partition);
        let node = self.clone();
        let start = async move {
            let run = Arc::clone(&node.run);
            let client = node
                .metrics
                .client(&run.account, &run.container, &context)
                .await?;
            let memory = MemoryConsumer::new(format!("CosmosChangeFeedExec[{partition}]"))
                .register(context.memory_pool());
            let pages = run
                .pages(
                    partition,
                    Arc::clone(&client),
                    node.is_shared.then(|| memory.new_empty()),
                )
                .await?;
            let decoding = memory.new_empty();
            let convert = move |page: Page| {
                let _timer = baseline.elapsed_compute().timer();
                let documents =
                    columns::flatten(&page.documents, &node.outputs, &run.container.key_paths)?;
                Ok(decode(
                    &node.decoder,
                    &client,
                    &Page { documents, ..page },
                    &decoding,
                )?
                .record_output(&baseline))
            };
            Ok::<_, DataFusionError>(prefetched(
                pages,
                memory,
                |page| page.documents.size(),
                convert,
            ))
        };
        Ok(Box::pin(cooperative(RecordBatchStreamAdapter::new(
            self.schema(),
            Box::pin(stream::once(start).try_flatten()),
        ))))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.snapshot(READ_COUNTERS))
    }
}
