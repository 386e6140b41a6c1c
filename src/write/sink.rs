//! The `DataSink` that runs every statement that writes to a container.

use std::fmt;
use std::sync::{Arc, Mutex};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Fields, Schema, SchemaRef};
use datafusion::common::tree_node::TreeNode;
use datafusion::datasource::sink::{DataSink, DataSinkExec};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, StatisticsArgs, StatisticsContext,
};
use futures::StreamExt;
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};

use super::action_jobs::ActionJobs;
use super::actions::{Actions, Verb};
use super::cancel::{FinishOnDrop, failing_on_cancel};
use super::check::checked_write_plan;
use super::column_check::ColumnCheck;
use super::dry_run::{self, DryRun, Purpose, UnsentSender};
use super::estimate::WriteModel;
#[cfg(feature = "mirror")]
use super::from_backup::{BackupChanges, write_from_backup};
use super::input::InputError;
use super::insert::insert;
use super::kind::WriteKind;
use super::modify::{Modification, Replan};
use super::plan::{OmittedColumns, WritePlan};
use super::preview;
use super::progress::WriteProgress;
use super::restore::restore;
use super::run::Run;
use super::text_keys::choose_text_keys;
use super::undo::folder::{SavedStatement, UndoFolder};
use super::undo::log::{StatementText, UndoLog};
use crate::cosmos::{Container, CosmosAccount, Counter};
use crate::documents::output::WriteInput;
use crate::error::invalid;
use crate::lock::lock;
use crate::options::{OnBadRow, key};
use crate::plan::display::fmt_node;
use crate::plan::metrics::{NodeMetrics, statement_of};
use crate::plan::rejects::Rejects;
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

/// Writes its input to a container, and returns the number of documents changed.
#[derive(Debug, Clone)]
pub(crate) struct CosmosSink {
    pub(crate) account: CosmosAccount,
    pub(crate) container: Arc<Container>,
    schema: SchemaRef,
    write_kind: WriteKind,
    /// Whether the input ends.
    is_bounded: bool,
    /// The number of rows that the planner expects.
    expected_rows: Option<usize>,
    metrics: Arc<NodeMetrics>,
    /// The bad rows, if the scans of the input share them.
    rejects: Option<Arc<Rejects>>,
    /// Where the writes of a preview go, once it has been opened.
    preview: Arc<Mutex<Option<UnsentSender>>>,
}

impl CosmosSink {
    /// Returns the physical plan of an INSERT or a COPY.
    pub(crate) fn insert(
        account: CosmosAccount,
        container: &Arc<Container>,
        input: Arc<dyn ExecutionPlan>,
        omitted: &OmittedColumns,
        write_input: &WriteInput,
        rejects: Option<Arc<Rejects>>,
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
        let reads_all_first = plan.creates_documents()
            && !input.properties().boundedness.is_unbounded()
            && input.exists(scans_container)?;
        Self::new_exec(
            account,
            container,
            input,
            WriteKind::Insert {
                plan,
                reads_all_first,
            },
            rejects,
        )
    }

    /// Returns the physical plan of an UPDATE, a DELETE or a MERGE.
    pub(crate) fn modify(
        account: CosmosAccount,
        container: &Arc<Container>,
        input: Arc<dyn ExecutionPlan>,
        actions: &Arc<Actions>,
        write_input: &WriteInput,
        replan: Replan,
        rejects: Option<Arc<Rejects>>,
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
        Self::new_exec(
            account,
            container,
            input,
            WriteKind::Modify(Arc::new(modification)),
            rejects,
        )
    }

    /// Returns the physical plan of an UNDO.
    pub(crate) fn undo(
        account: CosmosAccount,
        container: &Arc<Container>,
        input: Arc<dyn ExecutionPlan>,
        statement: &Arc<SavedStatement>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        container.protection(&account.options).check_write()?;
        let write_kind = WriteKind::Undo(Arc::clone(statement));
        Self::new_exec(account, container, input, write_kind, None)
    }

    /// Returns the physical plan of one container's RESTORE.
    #[cfg(feature = "mirror")]
    pub(crate) fn from_backup(
        account: CosmosAccount,
        container: &Arc<Container>,
        changes: BackupChanges,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let input = Arc::new(datafusion::physical_plan::empty::EmptyExec::new(Arc::new(
            Schema::empty(),
        )));
        Self::new_exec(
            account,
            container,
            input,
            WriteKind::FromBackup(Arc::new(changes)),
            None,
        )
    }

    /// Returns a `DataSinkExec` that feeds `input` to a new sink.
    fn new_exec(
        account: CosmosAccount,
        container: &Arc<Container>,
        input: Arc<dyn ExecutionPlan>,
        write_kind: WriteKind,
        rejects: Option<Arc<Rejects>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        if account.options.is_set(key::MAX_REJECTS)
            && account.options.write().on_bad_row != OnBadRow::Continue
        {
            warning!("write.maxRejects has no effect unless write.onBadRow is Continue");
        }
        let is_bounded = !input.properties().boundedness.is_unbounded();
        if account.options.is_preview && !is_bounded {
            return Err(invalid!(
                "PREVIEW reads all of its source, so that cannot be unbounded: use a change feed that ends"
            )
            .into());
        }
        if account.options.is_set(key::MAX_DOCUMENTS) && !is_bounded {
            return Err(invalid!(
                "write.maxDocuments counts all the rows before one is written, so they cannot be \
                 unbounded: use a change feed that ends, or leave the limit out"
            )
            .into());
        }
        let statistics = StatisticsContext::new().compute(input.as_ref(), &StatisticsArgs::new());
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
            is_bounded,
            expected_rows: statistics
                .ok()
                .and_then(|it| it.num_rows.get_value().copied()),
            metrics,
            rejects,
            preview: Arc::default(),
        };
        Ok(Arc::new(DataSinkExec::new(input, Arc::new(sink), None)))
    }

    /// Returns the rows of a preview, which come while the sink runs.
    pub(crate) fn open_preview(&self) -> BoxStream<'static, Result<RecordBatch>> {
        let (sender, mut receiver) = dry_run::channel();
        *lock(&self.preview) = Some(sender);
        (stream::poll_fn(move |context| receiver.poll_recv(context)))
            .map(|writes| preview::to_batch(&writes))
            .boxed()
    }

    /// Ends the rows of a preview whose plan has failed before the sink could run.
    pub(crate) fn close_preview(&self) {
        lock(&self.preview).take();
    }

    /// Says what the writes will cost, if the planner's number of rows is right.
    fn estimate(&self) -> String {
        let is_change = self.write_kind.changes_stored_documents();
        let each = WriteModel::new(&self.container.cached_details()).average_charge(is_change);
        match self.expected_rows {
            Some(rows) => format!(
                "about {rows} documents written and {:.0} RU",
                rows as f64 * each
            ),
            None => format!("about {each:.0} RU for each document written"),
        }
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
            WriteKind::Insert { .. } => options.write().strategy.name(),
            WriteKind::Modify(modification) => modification.jobs.actions.verb.keyword(),
            WriteKind::Undo(_) => "UNDO",
            #[cfg(feature = "mirror")]
            WriteKind::FromBackup(_) => "RESTORE",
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
            ("estimate", self.estimate()),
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

    /// Returns what the undo folder is to say of the statement, unless it is itself an UNDO.
    fn text_for_undo(&self, context: &TaskContext) -> Option<String> {
        let verb = match &self.write_kind {
            WriteKind::Insert { .. } => "INSERT or COPY",
            WriteKind::Modify(modification) => modification.jobs.actions.verb.keyword(),
            WriteKind::Undo(_) => return None,
            #[cfg(feature = "mirror")]
            WriteKind::FromBackup(_) => "RESTORE",
        };
        let text = context.session_config().get_extension::<StatementText>();
        Some(text.map_or(verb.to_owned(), |text| text.0.clone()))
    }

    /// Writes all the rows, and returns the number of documents changed.
    async fn write(
        &self,
        input: SendableRecordBatchStream,
        context: &Arc<TaskContext>,
    ) -> Result<u64> {
        let preview = lock(&self.preview).take();
        if preview.is_none() {
            self.account.options.check_may_change("stored data")?;
        }
        let client = self
            .metrics
            .client(&self.account, &self.container, context)
            .await?;
        if let Some(cap) = client.cost_cap() {
            client.statement.spending.limit_to_write_cap(cap);
        }
        self.container.check_not_recreated().await?;
        self.container.sync_ranges().await?;
        for plan in self.write_kind.insert_plans() {
            self.warn_if_ttl_is_off(plan).await?;
            choose_text_keys(&client, plan).await?;
        }
        let column_check = ColumnCheck::new(&self.account, &self.container.location);
        let rejects = match &self.rejects {
            Some(rejects) => Arc::clone(rejects),
            None => Arc::new(Rejects::new(&client.options, &context.runtime_env())?),
        };
        let mut progress = WriteProgress::new(&client, column_check, rejects);
        progress.dry_run = preview.map(|it| DryRun::new(Purpose::Preview(it), &self.container));
        let is_real = progress.dry_run.is_none();
        let is_confirmed = is_real && self.is_bounded && !self.write_kind.is_load();
        let undo_folder = UndoFolder::from_options(&client.options, &context.runtime_env())?;
        let undo_path = undo_folder.as_ref().map(|it| it.display_path().to_owned());
        if let Some(folder) = undo_folder.filter(|_| is_real)
            && let Some(text) = self.text_for_undo(context)
        {
            let endpoint = self.account.endpoint();
            progress.undo_log = Some(UndoLog::new(folder, text, endpoint, &self.container));
        }
        let input_error = InputError::default();
        let mut run = Run {
            client: &client,
            progress: &mut progress,
            memory: &MemoryConsumer::new("CosmosSink").register(context.memory_pool()),
            metrics: &self.metrics.set,
            input_error: &input_error,
            context,
            is_bounded: self.is_bounded,
            is_count_exact: self.write_kind.is_count_exact(),
            max_documents: client.options.write().max_documents.filter(|_| is_real),
            confirmation: (context.session_config().get_extension()).filter(|_| is_confirmed),
        };
        let outcome = match &self.write_kind {
            WriteKind::Modify(modification) => modification.run(&mut run, input).await,
            WriteKind::Undo(statement) => restore(&mut run, statement).await,
            #[cfg(feature = "mirror")]
            WriteKind::FromBackup(changes) => write_from_backup(&mut run, changes).await,
            WriteKind::Insert {
                plan,
                reads_all_first,
            } => insert(&mut run, plan, input, *reads_all_first).await,
        };
        if let Err(cause) = outcome {
            progress.stop(None, cause);
        }
        if is_real && !matches!(self.write_kind, WriteKind::Undo(_)) {
            let number = progress.undo_log.as_ref().and_then(UndoLog::number);
            lock(&self.account.pool.write_history).add_write(progress.written, undo_path, number);
        }
        progress.finish_files().await;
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
