//! Makes the logical plan of a parsed statement, keeping what DataFusion's SQL planner would lose.
//!
//! That planner expands wildcards, and casts the values of a write to the table's types. So the
//! wildcards are marked, and a write to a container is planned as a plain query, which is then
//! wrapped in the write again.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::SchemaError;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{ResolvedTableReference, TableReference, internal_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::logical_expr::{DdlStatement, LogicalPlan, PlanType, ToStringifiedPlan};
use datafusion::optimizer::AnalyzerRule;
use datafusion::prelude::SessionContext;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast;

use super::catalogs::Catalogs;
use super::deferred::{self, DeferredTable};
use super::dml::pending_write::{PendingWrite, take_write};
use super::dml::wildcards::WildcardMarker;
#[cfg(feature = "mirror")]
use super::mirrors;
use super::names;
#[cfg(feature = "mirror")]
use super::rewrite::diff::{COSMOS_DIFF, Side};
use super::rewrite::opened_tables::OpenedTables;
use super::rewrite::system_columns::SystemColumns;
use super::rewrite::table_functions::{COSMOS_QUERY, TableCall, take_calls};
use super::rewrite::tree::{Names, Tree};
use super::rewrite::unnest_plan::UnnestPlanner;
use super::rewrite::{self, plain_wildcard, short_names};
use super::rules::comparisons::{MixedComparisons, NumbersWithTimes};
use super::rules::datafusion_55::{CorrectPlan, WiderSums, correct_calls};
use super::rules::values;
use super::syntax;
use super::table_functions::{container_named, open_query, sample_size};
use crate::documents::field_names::with_field_names;
use crate::documents::functions::no_cast_marker;
use crate::error::invalid;
#[cfg(feature = "mirror")]
use crate::table::diff::DiffTable;
use crate::table::summary::{SummarySource, SummaryTable};

/// Returns the logical plan of any statement that is not Cosmos DDL.
pub(super) async fn plan(
    state: &SessionState,
    catalogs: &Catalogs,
    mut statement: Statement,
) -> Result<LogicalPlan> {
    // A column may be named `all`.
    if let Some(by_all) = rewrite::ordered_by_all(&mut statement)? {
        return match Box::pin(plan_as_written(state, catalogs, statement)).await {
            Err(error) if is_about_all(&error) => {
                Box::pin(plan_as_written(state, catalogs, by_all)).await
            }
            planned => planned,
        };
    }
    plan_as_written(state, catalogs, statement).await
}

fn is_about_all(error: &DataFusionError) -> bool {
    matches!(error.find_root(), DataFusionError::SchemaError(error, _)
        if matches!(&**error, SchemaError::FieldNotFound { field, .. } if field.name.eq_ignore_ascii_case("all")))
}

async fn plan_as_written(
    state: &SessionState,
    catalogs: &Catalogs,
    mut statement: Statement,
) -> Result<LogicalPlan> {
    // A view's definition must be the SQL from before any rewrite.
    let definition = match innermost(&mut statement) {
        Some((view @ ast::Statement::CreateView(_), _)) => Some(view.to_string()),
        _ => None,
    };
    syntax::check(&mut statement, state)?;
    short_names::qualify(&mut statement, state, catalogs).await?;
    // Every table in memory and every view lasts only as long as the session.
    match innermost(&mut statement) {
        Some((ast::Statement::CreateTable(table), _)) => table.temporary = false,
        Some((ast::Statement::CreateView(view), _)) => view.temporary = false,
        _ => {}
    }
    if deferred::may_exist(catalogs) {
        Box::pin(make_deferred_tables(&statement, state, catalogs)).await?;
    }
    #[cfg(feature = "mirror")]
    Box::pin(mirrors::update_columns(&statement, state, catalogs)).await?;
    let mut planner = Planner {
        state,
        catalogs,
        tables: OpenedTables::default(),
        definition,
    };
    for call in take_calls(&mut Tree(&mut statement), state)? {
        let (name, table) = Box::pin(planner.open(call)).await?;
        planner.tables.add(TableReference::bare(name), table);
    }
    Box::pin(planner.plan(statement)).await
}

/// A session config extension, with the deferred tables that are being made.
#[derive(Default, Clone)]
struct BeingMade(Vec<ResolvedTableReference>);

/// Makes the views and external tables of start-up SQL that a statement names.
async fn make_deferred_tables(
    statement: &Statement,
    state: &SessionState,
    catalogs: &Catalogs,
) -> Result<()> {
    let outer = (state.config().get_extension::<BeingMade>()).unwrap_or_default();
    for name in state.resolve_table_references(statement)? {
        let found = deferred::find(name, state, catalogs).await;
        let Some(table) = found.filter(|table| !outer.0.contains(&table.name)) else {
            continue;
        };
        let (mut state, mut being_made) = (state.clone(), BeingMade::clone(&outer));
        being_made.0.push(table.name.clone());
        state.config_mut().set_extension(Arc::new(being_made));
        let defaults = &mut state.config_mut().options_mut().catalog;
        defaults.default_catalog.clone_from(&table.defaults.catalog);
        defaults.default_schema.clone_from(&table.defaults.schema);
        (make_table(&table, state, catalogs).await).map_err(|error| table.explain(&error))?;
    }
    Ok(())
}

/// Replaces a placeholder with its table. It stays if that cannot be made.
async fn make_table(table: &DeferredTable, state: SessionState, catalogs: &Catalogs) -> Result<()> {
    match Box::pin(plan(&state, catalogs, table.statement.clone())).await? {
        LogicalPlan::Ddl(DdlStatement::CreateExternalTable(command)) => {
            let format = command.file_type.to_uppercase();
            let factory = state.table_factories().get(&format);
            let factory = factory.ok_or_else(|| invalid!("there is no format {format}"))?;
            table.register(factory.create(&state, &command).await?, &state)
        }
        LogicalPlan::Ddl(DdlStatement::CreateView(mut view)) => {
            view.or_replace = true;
            let view = LogicalPlan::Ddl(DdlStatement::CreateView(view));
            let ctx = SessionContext::new_with_state(state);
            Box::pin(ctx.execute_logical_plan(view)).await.map(drop)
        }
        _ => internal_err!("{} is neither a view nor an external table", table.name),
    }
}

/// Plans one statement.
struct Planner<'a> {
    state: &'a SessionState,
    catalogs: &'a Catalogs,
    /// The tables of its table functions.
    tables: OpenedTables,
    /// Its SQL, if it creates a view.
    definition: Option<String>,
}

impl Planner<'_> {
    /// Opens the table of a call, and returns it with its name in the plan.
    async fn open(&self, call: TableCall) -> Result<(&'static str, Arc<dyn TableProvider>)> {
        let Self {
            state, catalogs, ..
        } = self;
        match call {
            TableCall::CosmosQuery { location, text } => {
                let table = open_query(&location, &text, state, catalogs).await?;
                Ok((COSMOS_QUERY, Arc::new(table)))
            }
            #[cfg(feature = "mirror")]
            TableCall::MirrorAt { name, version } => {
                let table = mirrors::open_version(&name, &version, state, catalogs).await?;
                Ok((super::rewrite::table_functions::MIRROR_AT, table))
            }
            #[cfg(feature = "mirror")]
            TableCall::Diff {
                sides: [left, right],
                partition_key,
            } => {
                let table = DiffTable {
                    sides: [self.plan_side(left).await?, self.plan_side(right).await?],
                    partition_key,
                    meter: Arc::clone(&catalogs.main.catalog.context().pool.meter),
                };
                Ok((COSMOS_DIFF, Arc::new(table)))
            }
            TableCall::Summarize {
                query,
                table,
                sample_size: given,
            } => {
                let container = match table {
                    Some(name) => container_named(name, state, catalogs).await?,
                    None => None,
                };
                let sample_size = sample_size(given, container.as_ref(), state, catalogs)?;
                let source = match container {
                    Some(opened) => SummarySource::Container(Box::new(opened)),
                    None => {
                        let query = Statement::Statement(Box::new(ast::Statement::Query(query)));
                        SummarySource::Query(Box::new(self.plan(query).await?))
                    }
                };
                Ok((
                    "summary",
                    Arc::new(SummaryTable {
                        source,
                        sample_size,
                    }),
                ))
            }
        }
    }

    /// Plans one side of a `cosmos_diff`.
    #[cfg(feature = "mirror")]
    async fn plan_side(&self, side: Side) -> Result<LogicalPlan> {
        let statement = |query| Statement::Statement(Box::new(ast::Statement::Query(query)));
        match side {
            Side::Table(query) => Box::pin(plan(self.state, self.catalogs, statement(query))).await,
            Side::Subquery(query) => Box::pin(self.plan(statement(query))).await,
        }
    }

    /// Plans a statement whose table functions are open.
    async fn plan(&self, mut statement: Statement) -> Result<LogicalPlan> {
        rewrite::expressions(&mut statement, self.state)?;
        let system = SystemColumns::named_in(&mut Tree(&mut statement), Names::of(self.state))?;
        if system.is_empty() {
            return Box::pin(self.plan_with(statement, &system)).await;
        }
        // A name such as `_ts` may mean a column of another table, and become ambiguous once a
        // container has it too.
        match Box::pin(self.plan_with(statement.clone(), &system)).await {
            Err(error)
                if matches!(
                    error.find_root(),
                    DataFusionError::SchemaError(..) | DataFusionError::Plan(_)
                ) =>
            {
                let without = Box::pin(self.plan_with(statement, &SystemColumns::default())).await;
                without.or(Err(error))
            }
            planned => planned,
        }
    }

    /// Plans a statement in which containers have these system columns.
    async fn plan_with(
        &self,
        mut statement: Statement,
        system: &SystemColumns,
    ) -> Result<LogicalPlan> {
        let (mut state, mut tables) = (self.state.clone(), self.tables.clone());
        let write = match innermost(&mut statement) {
            Some((sql, is_prepared)) => {
                take_write(sql, is_prepared, &mut tables, system, &state).await?
            }
            None => None,
        };
        system
            .add_to_tables(&mut Tree(&mut statement), &mut tables, &state)
            .await?;
        rewrite::queries(&mut statement)?;
        if write.is_some() {
            state.register_udf(Arc::new(no_cast_marker()))?;
        }
        state.register_relation_planner(Arc::new(UnnestPlanner))?;
        state.register_expr_planner(Arc::new(NumbersWithTimes))?;
        state.register_expr_planner(Arc::new(WiderSums))?;
        let has_typed_parameters = has_typed_parameters(&statement);
        names::resolve(&mut statement, write.as_ref(), tables, &mut state).await?;
        let mut wildcard_marker = WildcardMarker::new();
        wildcard_marker.number_selects(&mut Tree(&mut statement));
        let is_deferred = plain_wildcard::defer(&mut statement);
        let mut plan = state.statement_to_plan(statement).await?;
        if is_deferred {
            plan = plain_wildcard::expand(plan)?;
        }
        // The types of a view and of a planned statement are settled before the analyzer runs.
        let plan = correct_calls(plan)?;
        let plan = values::correct_early(plan, has_typed_parameters, state.config_options())?;
        self.finish(wildcard_marker.mark(plan)?, write)
    }

    /// Undoes the rewriting in a planned statement. It wraps the query in its write again, and
    /// restores a view's definition.
    fn finish(&self, plan: LogicalPlan, mut write: Option<PendingWrite>) -> Result<LogicalPlan> {
        let config = self.state.config_options();
        match plan {
            LogicalPlan::Explain(mut explain) => {
                explain.plan = Arc::new(self.finish(Arc::unwrap_or_clone(explain.plan), write)?);
                explain.stringified_plans =
                    vec![explain.plan.to_stringified(PlanType::InitialLogicalPlan)];
                Ok(LogicalPlan::Explain(explain))
            }
            // A prepared statement is optimized before the analyzer sees it, so two rules run now.
            LogicalPlan::Statement(_) => {
                let finish_inner = |inner| {
                    let inner =
                        MixedComparisons.analyze(self.finish(inner, write.take())?, config)?;
                    CorrectPlan.analyze(inner, config).map(Transformed::yes)
                };
                plan.map_children(finish_inner).data()
            }
            LogicalPlan::Analyze(_) => plan
                .map_children(|inner| self.finish(inner, write.take()).map(Transformed::yes))
                .data(),
            // DataFusion adds its own casts to a view as it creates it.
            LogicalPlan::Ddl(DdlStatement::CreateView(mut view)) => {
                view.input =
                    Arc::new(MixedComparisons.analyze(Arc::unwrap_or_clone(view.input), config)?);
                view.definition.clone_from(&self.definition);
                Ok(LogicalPlan::Ddl(DdlStatement::CreateView(view)))
            }
            LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(mut table)) => {
                let query = with_field_names(&table.input)?;
                table.input = Arc::new(values::with_exact_cast_nullability(query)?);
                Ok(LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(table)))
            }
            query => match write {
                Some(write) => write.wrap_query(query, self.state),
                None => Ok(query),
            },
        }
    }
}

/// Whether a statement is a PREPARE that declares the types of its parameters.
fn has_typed_parameters(statement: &Statement) -> bool {
    matches!(statement, Statement::Statement(sql)
        if matches!(&**sql, ast::Statement::Prepare { data_types, .. } if !data_types.is_empty()))
}

/// Returns the standard SQL statement under any EXPLAIN and PREPARE, and whether it is prepared.
fn innermost(statement: &mut Statement) -> Option<(&mut ast::Statement, bool)> {
    match statement {
        Statement::Explain(explain) => innermost(&mut explain.statement),
        Statement::Statement(sql) => Some(match sql.as_mut() {
            ast::Statement::Prepare { statement, .. } => (statement, true),
            sql => (sql, false),
        }),
        _ => None,
    }
}
