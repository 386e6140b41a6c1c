//! The `DataSink` that runs every statement that writes to a container.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::{Fields, Schema, SchemaRef};
use datafusion::common::tree_node::TreeNode;
use datafusion::datasource::sink::{DataSink, DataSinkExec};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan};
use futures::future::BoxFuture;

use super::action_jobs::ActionJobs;
use super::actions::{Actions, Verb};
use super::buffer::BufferedRows;
use super::cancel::{FinishOnDrop, failing_on_cancel};
use super::check::checked_write_plan;
use super::collisions::warn_of_collisions;
use super::column_check::ColumnCheck;
use super::cost_cap::check_ahead;
use super::dispatch::Dispatcher;
use super::input::{InputError, job_stream};
use super::modify::{Modification, Replan, Rounds};
use super::plan::{OmittedColumns, WritePlan};
use super::progress::WriteProgress;
use super::rows::JobBuilder;
use super::text_keys::choose_text_keys;
use super::transaction::write_transactions;
use crate::cosmos::{Container, CosmosAccount, Counter};
use crate::documents::output::WriteInput;
use crate::error::invalid;
use crate::options::{WriteStrategy, key};
use crate::plan::display::fmt_node;
use crate::plan::metrics::{NodeMetrics, statement_of};
use crate::scan::exec::CosmosScanExec;
use crate::warning::warning;

/// The sink's metrics, by their names in `EXPLAIN ANALYZE`.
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

/// The kind of statement that a sink runs.
#[derive(Debug, Clone)]
enum WriteKind {
    /// An INSERT or a COPY, whose rows are documents.
    Insert(Arc<WritePlan>),
    /// An UPDATE, a DELETE or a MERGE, whose rows are the addresses of documents and their new
    /// values.
    Modify(Arc<Modification>),
}

/// Writes its input to a container, and returns the number of documents changed.
#[derive(Debug, Clone)]
pub(crate) struct CosmosSink {
    pub(crate) account: CosmosAccount,
    pub(crate) container: Arc<Container>,
    schema: SchemaRef,
    write_kind: WriteKind,
    /// Whether the whole input is read before anything is written.
    buffers_input: bool,
    /// Whether the input ends.
    is_bounded: bool,
    metrics: Arc<NodeMetrics>,
}

impl CosmosSink {
    /// Returns the physical plan of an INSERT or a COPY.
    pub(crate) fn insert(
        account: CosmosAccount,
        container: &Arc<Container>,
        input: Arc<dyn ExecutionPlan>,
        omitted: &OmittedColumns,
        write_input: &WriteInput,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        container.protection(&account.options).check_write()?;
        let omitted = OmittedColumns {
            computed: container.cached_details().indexing.computed.clone(),
            ..omitted.clone()
        };
        let plan = checked_write_plan(
            &input.schema(),
            &container.key_paths,
            &account.options,
            &omitted,
            write_input,
        )?;
        // A scan of the same container could find the new documents, so it must finish first.
        let scans_container = |node: &Arc<dyn ExecutionPlan>| {
            Ok(node
                .downcast_ref::<CosmosScanExec>()
                .is_some_and(|node| node.scan.target.rid == container.rid()))
        };
        let buffers_input = plan.creates_documents()
            && !input.properties().boundedness.is_unbounded()
            && input.exists(scans_container)?;
        Ok(Self::new_exec(
            account,
            container,
            input,
            WriteKind::Insert(plan),
            buffers_input,
        ))
    }

    /// Returns the physical plan of an UPDATE, a DELETE or a MERGE.
    pub(crate) fn modify(
        account: CosmosAccount,
        container: &Arc<Container>,
        input: Arc<dyn ExecutionPlan>,
        actions: &Arc<Actions>,
        write_input: &WriteInput,
        replan: Replan,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        container.protection(&account.options).check_write()?;
        if actions.is_joined && input.properties().boundedness.is_unbounded() {
            return Err(invalid!(
                "{} reads all of its source before it writes, so that cannot be unbounded: run it \
                 again and again on a change feed with a checkpoint",
                actions.verb.keyword()
            )
            .into());
        }
        if account.options.write().transactional {
            return Err(
                invalid!("write.bulk.transactional applies to INSERT and COPY only").into(),
            );
        }
        if account.options.is_set(key::TTL)
            && matches!(actions.verb, Verb::Update | Verb::Merge)
            && !actions.inserts()
        {
            warning!(
                "write.ttl applies to INSERT and COPY: to change a document's time to live, \
                 assign a column named ttl"
            );
        }
        let jobs = ActionJobs::new(
            Arc::clone(actions),
            &input.schema(),
            write_input.clone(),
            container,
            &account.options,
        )?;
        let modification = Modification {
            jobs: Arc::new(jobs),
            replan,
        };
        // The check buffers the rows itself.
        let buffers_input = actions.buffers_input && !actions.checks_rows_first();
        Ok(Self::new_exec(
            account,
            container,
            input,
            WriteKind::Modify(Arc::new(modification)),
            buffers_input,
        ))
    }

    /// Returns a `DataSinkExec` that feeds `input` to a new sink.
    fn new_exec(
        account: CosmosAccount,
        container: &Arc<Container>,
        input: Arc<dyn ExecutionPlan>,
        write_kind: WriteKind,
        buffers_input: bool,
    ) -> Arc<dyn ExecutionPlan> {
        // Every column is nullable, so that a misplaced NULL is reported as a bad row instead of
        // being rejected by DataFusion.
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
            write_kind,
            buffers_input,
            is_bounded: !input.properties().boundedness.is_unbounded(),
            metrics,
        };
        Arc::new(DataSinkExec::new(input, Arc::new(sink), None))
    }

    /// Warns if rows may have a time to live that the container would ignore.
    async fn warn_if_ttl_is_off(&self, plan: &WritePlan) -> Result<()> {
        if plan.may_set_ttl && self.container.details().await?.definition["defaultTtl"].is_null() {
            let location = &self.container.location;
            warning!(
                "nothing in {location} expires until its defaultTtlInSeconds is set: -1 lets each \
                 ttl count"
            );
        }
        Ok(())
    }
}

impl DisplayAs for CosmosSink {
    fn fmt_as(&self, kind: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let options = &self.account.options;
        let strategy = match &self.write_kind {
            WriteKind::Insert(_) => options.write().strategy.name(),
            WriteKind::Modify(modification) => modification.jobs.actions.verb.keyword(),
        };
        let mode = match (options.write().transactional, options.write().bulk) {
            (true, _) => "transactional",
            (_, true) => "bulk",
            _ => "point",
        };
        let fields = [
            ("container", self.container.location.to_string()),
            ("strategy", strategy.to_owned()),
            ("mode", mode.to_owned()),
        ];
        fmt_node("CosmosSink", &fields, kind, f)
    }
}

impl DataSink for CosmosSink {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.snapshot(COUNTERS))
    }

    fn write_all<'a: 'f, 'b: 'f, 'f>(
        &'a self,
        input: SendableRecordBatchStream,
        context: &'b Arc<TaskContext>,
    ) -> BoxFuture<'f, Result<u64>> {
        self.write_boxed(input, context)
    }
}

impl CosmosSink {
    fn write_boxed<'a>(
        &'a self,
        input: SendableRecordBatchStream,
        context: &'a Arc<TaskContext>,
    ) -> BoxFuture<'a, Result<u64>> {
        let (sink, context) = (self.clone(), Arc::clone(context));
        let statement = statement_of(&context);
        let input = failing_on_cancel(input, Arc::clone(&statement));
        let running = self.account.pool.running_writes.subscribe();
        let write = self.metrics.warnings.scope(async move {
            let _running = running;
            sink.write(input, &context).await
        });
        Box::pin(FinishOnDrop {
            write: Some(Box::pin(write)),
            statement,
        })
    }

    /// Writes all the rows, and returns the number of documents changed.
    async fn write(
        &self,
        mut input: SendableRecordBatchStream,
        context: &Arc<TaskContext>,
    ) -> Result<u64> {
        self.account.options.check_may_change("stored data")?;
        let client = self
            .metrics
            .client(&self.account, &self.container, context)
            .await?;
        if let Some(cap) = client.cost_cap() {
            client.statement.spending.limit_to_write_cap(cap);
        }
        let memory = MemoryConsumer::new("CosmosSink").register(context.memory_pool());
        if self.buffers_input {
            input = BufferedRows::new(input, memory.new_empty(), &self.metrics.set, context)
                .await?
                .into_stream()?;
        }
        self.container.check_not_recreated().await?;
        self.container.sync_ranges().await?;
        let column_check = ColumnCheck::new(&self.account, &self.container.location);
        let (mut progress, input_error) = (
            WriteProgress::new(&client, column_check),
            InputError::default(),
        );
        match &self.write_kind {
            WriteKind::Modify(modification) => {
                for plan in modification.jobs.insert_plans.values() {
                    self.warn_if_ttl_is_off(plan).await?;
                    choose_text_keys(&client, plan).await?;
                }
                let rounds = Rounds {
                    modification,
                    client: &client,
                    progress: &mut progress,
                    memory: &memory,
                    metrics: &self.metrics.set,
                    input_error: &input_error,
                    context,
                    is_bounded: self.is_bounded,
                };
                rounds.run(input).await
            }
            WriteKind::Insert(plan) => {
                self.warn_if_ttl_is_off(plan).await?;
                choose_text_keys(&client, plan).await?;
                let may_collide = plan.strategy == WriteStrategy::ItemOverwrite
                    && self
                        .container
                        .details()
                        .await?
                        .documents
                        .is_none_or(|count| count == 0);
                let (plan, container) = (Arc::clone(plan), Arc::clone(&self.container));
                let mut jobs = job_stream(input, &input_error, move |batch| {
                    let (mut rows, container) =
                        (JobBuilder::new(&plan, batch)?, Arc::clone(&container));
                    Ok(move |row| Some(rows.job(row, &container)))
                });
                if self.account.options.write().transactional {
                    write_transactions(&client, &mut progress, memory, jobs).await;
                } else {
                    if self.is_bounded {
                        jobs = check_ahead(&client, &mut progress, memory.new_empty(), jobs).await;
                    }
                    let dispatcher = Dispatcher::new(&client, &mut progress, memory).await?;
                    dispatcher.run(jobs).await;
                }
                if may_collide {
                    warn_of_collisions(&client, &progress).await;
                }
            }
        }
        self.container.expire_details();
        // If the input failed before anything was written, its error is returned unchanged.
        match input_error.take().filter(|_| progress.written == 0) {
            Some(error) => {
                // `progress` holds the only other reference to the error.
                drop(progress);
                Err(Arc::try_unwrap(error).unwrap_or_else(DataFusionError::Shared))
            }
            None => Ok(progress.finish()?),
        }
    }
}
