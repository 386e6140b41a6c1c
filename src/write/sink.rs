//! The `DataSink` behind every statement that writes.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;

use datafusion::arrow::datatypes::{Fields, Schema, SchemaRef};
use datafusion::common::tree_node::TreeNode;
use datafusion::datasource::sink::{DataSink, DataSinkExec};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan};

use super::check::checked_plan;
use super::collisions::warn_of_collisions;
use super::dispatch::Dispatcher;
use super::drain::Drained;
use super::input::{InputError, jobs_of};
use super::modify::{Modification, ModificationKind};
use super::plan::{Omitted, WritePlan};
use crate::options::WriteStrategy;
use crate::plan::display::display;
use crate::plan::metrics::NodeMetrics;
use crate::scan::exec::CosmosScanExec;

use super::progress::WriteProgress;
use super::rows::Rows;
use super::transaction;
use crate::cosmos::{Container, CosmosAccount, Counter};
use crate::documents::output::WriteInput;

use crate::options::key;

const COUNTERS: &[(&str, Counter)] = &[
    ("requests", Counter::Requests),
    ("written", Counter::Written),
    ("created", Counter::Created),
    ("replaced", Counter::Replaced),
    ("unconfirmed", Counter::Unconfirmed),
    ("skipped", Counter::Skipped),
    ("failed", Counter::Failed),
    ("retried", Counter::Retried),
];

#[derive(Debug)]
enum Work {
    Rows(Arc<WritePlan>),
    Modify(Modification),
}

#[derive(Debug)]
pub(crate) struct CosmosSink {
    pub(crate) account: CosmosAccount,
    pub(crate) container: Arc<Container>,
    schema: SchemaRef,
    work: Work,
    /// The whole input is read before anything is written.
    must_drain: bool,
    metrics: Arc<NodeMetrics>,
}

impl CosmosSink {
    /// The plan of an INSERT or a COPY.
    pub(crate) fn insert(
        account: CosmosAccount,
        container: &Arc<Container>,
        input: Arc<dyn ExecutionPlan>,
        omitted: &Omitted,
        description: &WriteInput,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let plan = checked_plan(
            &input.schema(),
            &container.key_paths,
            &account.options,
            omitted,
            description,
        )?;
        let reads_it = |node: &Arc<dyn ExecutionPlan>| {
            Ok(node
                .downcast_ref::<CosmosScanExec>()
                .is_some_and(|node| node.scan.target.rid == container.rid()))
        };
        let must_drain = plan.creates_documents()
            && !input.properties().boundedness.is_unbounded()
            && input.exists(reads_it)?;
        Ok(Self::plan(
            account,
            container,
            input,
            Work::Rows(plan),
            must_drain,
        ))
    }

    /// The plan of an UPDATE or a DELETE.
    pub(crate) fn modify(
        account: CosmosAccount,
        container: &Arc<Container>,
        input: Arc<dyn ExecutionPlan>,
        modification: Modification,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        if account.options.write().transactional {
            return Err(crate::error::invalid!(
                "write.bulk.transactional applies to INSERT and COPY only"
            )
            .into());
        }
        if account.options.is_set(key::TTL)
            && matches!(modification.kind, ModificationKind::Update(_))
        {
            tracing::warn!(
                "write.ttl applies to INSERT and COPY: to change a document's time to live, assign a column named ttl"
            );
        }
        let must_drain = modification.reads_first;
        Ok(Self::plan(
            account,
            container,
            input,
            Work::Modify(modification),
            must_drain,
        ))
    }

    fn plan(
        account: CosmosAccount,
        container: &Arc<Container>,
        input: Arc<dyn ExecutionPlan>,
        work: Work,
        must_drain: bool,
    ) -> Arc<dyn ExecutionPlan> {
        // A NULL where none belongs is reported here, as a bad row, and not by DataFusion.
        let fields: Fields = input
            .schema()
            .fields()
            .iter()
            .map(|f| f.as_ref().clone().with_nullable(true))
            .collect();
        let (schema, metrics) = (Arc::new(Schema::new(fields)), NodeMetrics::new(&account));
        let sink = Self {
            account,
            container: Arc::clone(container),
            schema,
            work,
            must_drain,
            metrics,
        };
        Arc::new(DataSinkExec::new(input, Arc::new(sink), None))
    }

    async fn warn_if_ttl_is_off(&self, plan: &WritePlan) -> Result<()> {
        if plan.has_ttl && self.container.details().await?.definition["defaultTtl"].is_null() {
            let location = &self.container.location;
            tracing::warn!(
                "nothing in {location} expires until its defaultTtlInSeconds is set: -1 lets each ttl count"
            );
        }
        Ok(())
    }
}

impl DisplayAs for CosmosSink {
    fn fmt_as(&self, kind: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let options = &self.account.options;
        let strategy = match &self.work {
            Work::Rows(_) => options.write().strategy.name(),
            Work::Modify(modification) => modification.name(),
        };
        let requests = match (options.write().transactional, options.write().bulk) {
            (true, _) => "transactional",
            (_, true) => "bulk",
            _ => "point",
        };
        let fields = [
            ("container", self.container.location.to_string()),
            ("strategy", strategy.to_owned()),
            ("mode", requests.to_owned()),
        ];
        display("CosmosSink", &fields, kind, f)
    }
}

#[async_trait]
impl DataSink for CosmosSink {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.snapshot(COUNTERS))
    }

    async fn write_all(
        &self,
        mut input: SendableRecordBatchStream,
        context: &Arc<TaskContext>,
    ) -> Result<u64> {
        let client = self
            .metrics
            .client(&self.account, &self.container, context)
            .await?;
        let memory = MemoryConsumer::new("CosmosSink").register(context.memory_pool());
        if self.must_drain {
            input = Drained::new(input, memory.new_empty(), &self.metrics.set, context)
                .await?
                .into_stream()?;
        }
        self.container.check_not_replaced().await?;
        self.container.load_ranges(false).await?;
        let (mut progress, input_error) = (WriteProgress::new(&client), InputError::default());
        match &self.work {
            Work::Modify(modification) => {
                modification
                    .run(
                        &client,
                        &mut progress,
                        &memory,
                        input,
                        &input_error,
                        context,
                    )
                    .await
            }
            Work::Rows(plan) => {
                self.warn_if_ttl_is_off(plan).await?;
                let may_collide = plan.strategy == WriteStrategy::ItemOverwrite
                    && self
                        .container
                        .details()
                        .await?
                        .documents
                        .is_none_or(|count| count == 0);
                let (plan, container) = (Arc::clone(plan), Arc::clone(&self.container));
                let jobs = jobs_of(input, &input_error, move |batch| {
                    let (mut rows, container) = (Rows::new(&plan, batch)?, Arc::clone(&container));
                    Ok(move |row| Some(rows.job(row, &container)))
                });
                match self.account.options.write().transactional {
                    true => transaction::write(&client, &mut progress, memory, jobs).await,
                    false => drop(
                        Dispatcher::new(&client, &mut progress, memory)
                            .await?
                            .run(jobs)
                            .await,
                    ),
                }
                if may_collide {
                    warn_of_collisions(&client, &progress).await;
                }
            }
        }
        self.container.forget_details();
        match input_error.take().filter(|_| progress.written == 0) {
            Some(error) => {
                // `progress` holds the only other reference to it.
                drop(progress);
                Err(Arc::try_unwrap(error).unwrap_or_else(DataFusionError::Shared))
            }
            None => Ok(progress.finish()?),
        }
    }
}
