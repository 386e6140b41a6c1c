//! The table provider that a planned write inserts into.
//!
//! Every write that this crate plans, even an UPDATE or an export, becomes a logical INSERT into a
//! `WriteTarget`. DataFusion optimizes the query below it as usual, and then calls the target's
//! `insert_into`, which creates the sink.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{TableReference, internal_err};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::error::Result;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{DmlStatement, Expr, LogicalPlan, TableType, WriteOp};
use datafusion::physical_plan::ExecutionPlan;
use futures::FutureExt;
use futures::future::{BoxFuture, ready};

use super::insert::plan_insert;
use super::opened::{OpenedContainer, TableContext};
use super::origins::with_origins;
use super::sources::{for_modification_if_deleting, new_tracer};
use crate::documents::field_names::with_field_names;
use crate::documents::output::WriteInput;
use crate::documents::tracer::Purpose;
use crate::error::invalid;
use crate::files::export::Export;
use crate::json::encoding::Encoding;
use crate::options::CosmosOptions;
use crate::plan::rejects::Rejects;
use crate::query::predicate::Predicate;
use crate::warning::warning;
use crate::write::actions::Actions;
use crate::write::plan::OmittedColumns;
use crate::write::sink::CosmosSink;
use crate::write::subqueries::KeepSubqueries;
use crate::write::undo::folder::SavedStatement;

/// Returns the query of an UPDATE or a DELETE again, for only the documents that a predicate
/// matches.
pub(crate) type RebuildQuery = Arc<dyn Fn(Predicate) -> Result<LogicalPlan> + Send + Sync>;

/// What a statement does with the rows of its query.
pub(crate) enum WriteAction {
    /// Writes them to the container of an open table.
    Insert {
        opened: OpenedContainer,
        omitted: OmittedColumns,
    },
    /// Writes them to the container at `location`. It is opened during physical planning, because
    /// an analyzer rule cannot await.
    Copy {
        table_context: TableContext,
        location: String,
        options: CosmosOptions,
    },
    /// Updates or deletes the documents whose addresses they hold, and in a MERGE inserts others.
    Modify {
        opened: OpenedContainer,
        actions: Arc<Actions>,
        rebuild_query: RebuildQuery,
    },
    /// Ignores them, and undoes a statement.
    Undo {
        opened: OpenedContainer,
        statement: Arc<SavedStatement>,
    },
    /// Writes them to files.
    Export(Box<Export>),
}

/// A session config extension, set while a statement plans a query of its own, such as its rows
/// after an etag conflict, or the condition of an ASSERT. Such a plan is only a part of its
/// statement, so it moves no checkpoint.
pub(crate) struct PartialPlanMarker;

/// Returns a copy of the session's state that has the [`PartialPlanMarker`].
pub(crate) fn state_for_partial_plan(state: &dyn Session, keyword: &str) -> Result<SessionState> {
    let mut state = (state.as_any().downcast_ref::<SessionState>().cloned())
        .ok_or_else(|| invalid!("{keyword} needs DataFusion's own SessionState"))?;
    state
        .config_mut()
        .set_extension(Arc::new(PartialPlanMarker));
    Ok(state)
}

/// A table that exists only to receive one statement's rows. It has the schema of those rows.
struct WriteTarget {
    schema: SchemaRef,
    action: WriteAction,
    write_input: WriteInput,
}

impl WriteAction {
    /// Returns the logical INSERT that applies this action to a traced query. `name` is the table's
    /// name in `EXPLAIN`.
    pub(crate) fn into_statement(
        self,
        (rows, write_input): (LogicalPlan, WriteInput),
        name: TableReference,
        kind: InsertOp,
    ) -> LogicalPlan {
        let target = WriteTarget {
            schema: Arc::clone(rows.schema().inner()),
            action: self,
            write_input,
        };
        LogicalPlan::Dml(DmlStatement::new(
            name,
            provider_as_source(Arc::new(target)),
            WriteOp::Insert(kind),
            Arc::new(rows),
        ))
    }
}

/// Returns the verb of the statement that has become this insert into a `WriteTarget`, if it is one.
pub(crate) fn verb_of_write(statement: &DmlStatement) -> Option<&'static str> {
    let target = source_as_provider(&statement.target).ok()?;
    Some(match &target.downcast_ref::<WriteTarget>()?.action {
        WriteAction::Insert { .. } => "INSERT",
        WriteAction::Copy { .. } | WriteAction::Export(_) => "COPY",
        WriteAction::Modify { actions, .. } => actions.verb.keyword(),
        WriteAction::Undo { .. } => "UNDO",
    })
}

/// Whether the statement is an export to files that this crate has planned.
pub(crate) fn is_export(statement: &DmlStatement) -> bool {
    source_as_provider(&statement.target).is_ok_and(|target| {
        (target.downcast_ref::<WriteTarget>())
            .is_some_and(|target| matches!(target.action, WriteAction::Export(_)))
    })
}

/// Returns the session state for the physical planning of a write to a container, or `None` for any
/// other statement. It preserves the order of rows, has the write's [`Rejects`], and keeps the
/// results of subqueries for an UPDATE or a DELETE.
pub(crate) fn state_for_write(
    plan: &LogicalPlan,
    state: &SessionState,
) -> Result<Option<SessionState>> {
    let target = target_of(plan);
    let Some(WriteTarget { action, .. }) = target.as_ref().and_then(|it| it.downcast_ref()) else {
        return Ok(None);
    };
    let config = state.config_options();
    let options = match action {
        WriteAction::Export(_) | WriteAction::Undo { .. } => return Ok(None),
        WriteAction::Insert { opened, .. } | WriteAction::Modify { opened, .. } => {
            opened.options_for(config)
        }
        WriteAction::Copy {
            table_context,
            options,
            ..
        } => table_context.in_session(config).options().merge(options),
    };
    let mut state = preserve_input_order(state.clone());
    let rejects = Rejects::new(&options, state.runtime_env())?;
    state.config_mut().set_extension(Arc::new(rejects));
    if matches!(action, WriteAction::Modify { .. }) {
        let mut rules = state.physical_optimizers().to_vec();
        rules.insert(0, Arc::new(KeepSubqueries::default()));
        let session_id = state.session_id().to_owned();
        state = SessionStateBuilder::new_from_existing(state)
            .with_session_id(session_id)
            .with_physical_optimizer_rules(rules)
            .build();
    }
    Ok(Some(state))
}

/// Returns the table that a plan writes to.
#[recursive::recursive]
fn target_of(plan: &LogicalPlan) -> Option<Arc<dyn TableProvider>> {
    match plan {
        LogicalPlan::Explain(explain) => target_of(&explain.plan),
        LogicalPlan::Dml(statement) => source_as_provider(&statement.target).ok(),
        // A DataFrame can put a LIMIT or a count above a write.
        other => other.inputs().into_iter().find_map(target_of),
    }
}

/// Traces a query for a write to a container, so that it keeps its original JSON. The result has
/// whole documents, or else properties with the query's column names.
pub(crate) fn trace_for_container(
    rows: &LogicalPlan,
    purpose: Purpose,
    options: &CosmosOptions,
) -> Result<(LogicalPlan, WriteInput)> {
    let rows = with_field_names(rows)?;
    let traced = new_tracer(purpose, Encoding::new(options))
        .trace_for_documents(&for_modification_if_deleting(&rows, options)?)?;
    with_origins(traced.into_documents()?, options)
}

/// Stops DataFusion from spreading one stream or file over several partitions. That would reorder
/// the rows, and their order decides which of several rows for a document is written last.
pub(super) fn preserve_input_order(mut state: SessionState) -> SessionState {
    let optimizer = &mut state.config_mut().options_mut().optimizer;
    optimizer.enable_round_robin_repartition = false;
    optimizer.repartition_file_scans = false;
    state
}

impl fmt::Debug for WriteTarget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("WriteTarget")
    }
}

impl WriteTarget {
    /// Creates the sink for the action.
    fn plan_sink<'a>(
        &'a self,
        state: &'a dyn Session,
        input: Arc<dyn ExecutionPlan>,
        kind: InsertOp,
    ) -> BoxFuture<'a, Result<Arc<dyn ExecutionPlan>>> {
        Box::pin(async move {
            let write_input = &self.write_input;
            for warning in &write_input.warnings {
                warning!("{warning}");
            }
            match &self.action {
                WriteAction::Export(export) => export.plan(state, input).await,
                WriteAction::Undo { opened, statement } => {
                    let account = opened.account_for(state.config_options())?;
                    CosmosSink::undo(account, &opened.container, input, statement)
                }
                WriteAction::Insert { opened, omitted } => {
                    plan_insert(opened, state, input, kind, omitted, write_input)
                }
                WriteAction::Copy {
                    table_context,
                    location,
                    options,
                } => plan_insert(
                    &table_context.open_container(location, options).await?,
                    state,
                    input,
                    kind,
                    &OmittedColumns::default(),
                    write_input,
                ),
                WriteAction::Modify {
                    opened,
                    actions,
                    rebuild_query,
                } => {
                    let session = state_for_partial_plan(state, actions.verb.keyword())?;
                    let (session, rebuild_query) = (Arc::new(session), Arc::clone(rebuild_query));
                    let replan = Box::new(move |only: Predicate| {
                        let (session, rows) = (Arc::clone(&session), rebuild_query(only));
                        async move { session.create_physical_plan(&rows?).await }.boxed()
                    });

                    CosmosSink::modify(
                        opened.account_for(state.config_options())?,
                        &opened.container,
                        input,
                        actions,
                        write_input,
                        replan,
                        state.config().get_extension(),
                    )
                }
            }
        })
    }
}

impl TableProvider for WriteTarget {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    fn scan<'a: 'f, 'b: 'f, 'c: 'f, 'd: 'f, 'f>(
        &'a self,
        _: &'b dyn Session,
        _: Option<&'c Vec<usize>>,
        _: &'d [Expr],
        _: Option<usize>,
    ) -> BoxFuture<'f, Result<Arc<dyn ExecutionPlan>>> {
        Box::pin(ready(internal_err!(
            "the destination of a write is never read"
        )))
    }

    fn insert_into<'a: 'f, 'b: 'f, 'f>(
        &'a self,
        state: &'b dyn Session,
        input: Arc<dyn ExecutionPlan>,
        kind: InsertOp,
    ) -> BoxFuture<'f, Result<Arc<dyn ExecutionPlan>>> {
        self.plan_sink(state, input, kind)
    }
}
