//! The plan node that reads a change feed.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::Fields;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::coop::cooperative;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, SchedulingType};
use datafusion::physical_plan::metrics::{BaselineMetrics, MetricsSet, RecordOutput};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties,
};
use futures::{TryStreamExt, stream};

use super::columns;
use super::read::FeedRead;
use crate::cosmos::Page;
use crate::error::invalid;
use crate::json::DecodeOptions;
use crate::json::decode::{Decoder, Output};
use crate::plan::decode::decode;
use crate::plan::display::fmt_node;
use crate::plan::metrics::{NodeMetrics, READ_COUNTERS};
use crate::plan::prefetch::prefetched;

/// Reads a change feed, and decodes each change into a row.
#[derive(Debug, Clone)]
pub(crate) struct CosmosChangeFeedExec {
    pub(super) read: Arc<FeedRead>,
    /// Other nodes of the statement use the same read, so its pages are held in memory.
    is_shared: bool,
    outputs: Arc<[Output]>,
    decoder: Arc<Decoder>,
    properties: Arc<PlanProperties>,
    metrics: Arc<NodeMetrics>,
}

impl CosmosChangeFeedExec {
    /// Creates a node that outputs the columns `fields`.
    pub(crate) fn new(read: Arc<FeedRead>, fields: &Fields) -> Result<Self> {
        let outputs: Vec<Output> = fields
            .iter()
            .map(|field| columns::output(field, read.settings.mode))
            .collect();
        let decoder = Arc::new(Decoder::new(
            outputs.clone(),
            &read.container.key_paths,
            DecodeOptions::new(&read.account.options),
        )?);
        let properties = PlanProperties::new(
            EquivalenceProperties::new(Arc::clone(decoder.schema())),
            Partitioning::UnknownPartitioning(read.partition_count()),
            EmissionType::Incremental,
            if read.is_following {
                Boundedness::Unbounded {
                    requires_infinite_memory: false,
                }
            } else {
                Boundedness::Bounded
            },
        );
        Ok(Self {
            properties: Arc::new(properties.with_scheduling_type(SchedulingType::Cooperative)),
            metrics: NodeMetrics::new(&read.account),
            is_shared: false,
            outputs: outputs.into(),
            decoder,
            read,
        })
    }

    /// Returns a copy of this node that uses `read`, so that it sees the same changes as the
    /// statement's other nodes for this feed.
    pub(super) fn with_shared_read(&self, read: &Arc<FeedRead>) -> Result<Self> {
        if read.partition_count() != self.read.partition_count() || read.from != self.read.from {
            return Err(invalid!(
                "two tables of this statement have one checkpoint but read it differently: give \
                 each its own"
            )
            .into());
        }
        Ok(Self {
            read: Arc::clone(read),
            is_shared: true,
            ..self.clone()
        })
    }
}

impl DisplayAs for CosmosChangeFeedExec {
    fn fmt_as(&self, kind: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let read = &self.read;
        let from = match (&read.folder, read.from.generation) {
            (Some(folder), 1..) => format!("checkpoint {}", folder.display_path),
            _ => format!("{:?}", read.settings.start),
        };
        let fields = [
            ("container", read.container.location.to_string()),
            ("mode", format!("{:?}", read.settings.mode)),
            ("from", from),
            ("ranges", read.range_count().to_string()),
            ("following", read.is_following.to_string()),
        ];
        fmt_node(self.name(), &fields, kind, f)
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
            let read = Arc::clone(&node.read);
            read.check_folder().await?;
            let client = node
                .metrics
                .client(&read.account, &read.container, &context)
                .await?;
            let memory = MemoryConsumer::new(format!("CosmosChangeFeedExec[{partition}]"))
                .register(context.memory_pool());
            let pages = read
                .pages(
                    partition,
                    Arc::clone(&client),
                    node.is_shared.then(|| memory.new_empty()),
                )
                .await?;
            let decode_memory = memory.new_empty();
            let depth = client.options.read().prefetch_pages;
            let convert = move |page: Page| {
                let _timer = baseline.elapsed_compute().timer();
                let documents =
                    columns::flatten(&page.documents, &node.outputs, &read.container.key_paths)?;
                let page = Page { documents, ..page };
                let batch = decode(&node.decoder, &client, &page, &decode_memory)?;
                Ok(batch.record_output(&baseline))
            };
            Ok::<_, DataFusionError>(prefetched(
                pages,
                depth,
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
