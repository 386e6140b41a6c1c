//! Adds this crate's table factories, rules and planners to a session's state.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::prelude::{SQLOptions, SessionContext};

use super::catalogs::{Catalogs, NamedCatalog};
use super::extensions::element_at::ElementAt;
use super::extensions::factory::{CopyFormat, StoredAs, TableFactory};
use super::extensions::identity::item_identity;
use super::extensions::json_operands::JsonOperands;
use super::extensions::types::JsonTypes;
use super::plan_writes::PlanWrites;
use super::query_planner::StatementPlanner;
use super::rewrite::functions::is_registered;
use super::rules::comparisons::MixedComparisons;
use super::rules::datafusion_55::{
    AwaitNullPeers, CorrectPlan, DropNestedKeyFilters, HideOptionalConstants,
    PushUnambiguousFilters, SortAboveOffsets, guard,
};
use super::rules::stored_json::StoredJson;
use super::rules::time_overflow::ExplainConstantOverflow;
use super::rules::values::StoredValues;
use super::syntax::tables::CheckContainers;
use crate::documents::to_json::to_json;
use crate::files::kind::{COMPRESSIONS, EXTENSIONS, FileKind};
use crate::functions;
use crate::options::settings::SessionSettings;
use crate::plan::lambda_variables::RenumberLambdaVariables;
use crate::scan::rules::{
    DirectJoin, DropMisdirectedFilters, MarkEarlyStops, PushAggregates, PushSubqueryFilters,
    PushTopK, RemoveReadAhead,
};
use crate::table::opened::TableContext;

/// How many keys a join may hand to a scan. DataFusion's own limit is 150.
const MAX_JOIN_KEYS: usize = 200_000;
/// The limit on the total size of those keys.
const MAX_JOIN_KEY_BYTES: usize = 64 * 1024 * 1024;

/// What a `CosmosSession` shares with the rules and factories that it has installed.
#[derive(Debug, Clone)]
pub(super) struct Installation {
    /// The context of the main account, without the session's settings.
    pub(super) table_context: TableContext,
    pub(super) catalogs: Catalogs,
    pub(super) sql_options: SQLOptions,
    /// Whether the whole session is read-only. A single account may be so as well.
    pub(super) is_read_only: bool,
    /// Whether `CosmosSession::enable_files` has been called.
    pub(super) files_enabled: Arc<AtomicBool>,
}

/// Replaces the session's state, and registers the catalogs and the SQL functions.
pub(super) fn install(ctx: &SessionContext, installation: &Installation) -> Result<()> {
    let shared = ctx.state_ref();
    let installed = installed_in(shared.read().clone(), installation)?;
    *shared.write() = installed;
    for NamedCatalog { name, catalog } in installation.catalogs.iter() {
        ctx.register_catalog(name, Arc::new(catalog.clone()));
    }
    ctx.register_udf(item_identity());
    for function in functions::all().chain([to_json()]) {
        // An application's own function of the name stays in use.
        if !is_registered(function.name(), &shared.read()) {
            ctx.register_udf(function);
        }
    }
    Ok(())
}

/// Returns `state` with the settings, table factories, rules and planners added.
fn installed_in(mut state: SessionState, installation: &Installation) -> Result<SessionState> {
    let config = state.config_mut().options_mut();
    config.extensions.insert(SessionSettings::new(
        installation.catalogs.iter().count(),
        installation.is_read_only,
    ));
    allow_large_joins(config);
    // While this is on, scans take no runtime filters at all: see `runtime_filter::is_safe_with`.
    // DataFusion 56 corrects these filters (apache/datafusion#24817, #25579).
    config.optimizer.enable_aggregate_dynamic_filter_pushdown = false;
    // This rule follows a sort key down by its name, also past DISTINCT or `-n AS n`, and then drops
    // groups that are needed.
    config.optimizer.enable_topk_aggregation = false;
    // This check fails on a key such as `a IS TRUE` (apache/datafusion#24244, fixed in 56).
    config.execution.skip_physical_aggregate_schema_check = true;
    for (name, stored_as) in [
        ("COSMOS", StoredAs::Container),
        ("COSMOS_CHANGE_FEED", StoredAs::ChangeFeed),
    ] {
        let factory = TableFactory {
            table_context: installation.table_context.clone(),
            stored_as,
        };
        state
            .table_factories_mut()
            .insert(name.to_owned(), Arc::new(factory));
    }
    let writes = PlanWrites {
        table_context: installation.table_context.clone(),
        sql_options: installation.sql_options,
        added_formats: register_copy_formats(&mut state)?,
        files_enabled: Arc::clone(&installation.files_enabled),
    };
    // Writes are planned before anything can simplify their conditions away.
    let mut analyzers = state.analyzer().rules.clone();
    analyzers.splice(
        0..0,
        [
            Arc::new(writes) as _,
            Arc::new(StoredJson) as _,
            Arc::new(StoredValues) as _,
            Arc::new(MixedComparisons) as _,
            Arc::new(CorrectPlan) as _,
        ],
    );

    let rules = with_scan_rules(state.physical_optimizers().to_vec());
    let planner = StatementPlanner(Arc::clone(state.query_planner()));
    let session_id = state.session_id().to_owned();
    let mut builder = SessionStateBuilder::new_from_existing(state)
        .with_session_id(session_id)
        .with_physical_optimizer_rules(rules)
        .with_query_planner(Arc::new(planner));
    builder.analyzer().get_or_insert_default().rules = analyzers;
    let expr_planners = builder.expr_planners().get_or_insert_default();
    expr_planners.insert(0, Arc::new(JsonOperands));
    expr_planners.push(Arc::new(ElementAt));
    expr_planners.push(Arc::new(MixedComparisons));
    for rule in &mut builder.optimizer().get_or_insert_default().rules {
        guard(rule);
        if rule.name() == "simplify_expressions" {
            *rule = Arc::new(ExplainConstantOverflow(Arc::clone(rule)));
        }
    }
    (builder.relation_planners().get_or_insert_default()).push(Arc::new(CheckContainers));
    let host_types = builder.type_planner().take();
    Ok(builder
        .with_type_planner(Arc::new(JsonTypes(host_types)))
        .build())
}

/// Lets `COPY` name a container or one of this crate's file extensions. Returns the extensions
/// that DataFusion did not know.
fn register_copy_formats(state: &mut SessionState) -> Result<Vec<&'static str>> {
    state.register_file_format(Arc::new(CopyFormat("cosmos")), true)?;
    let text_formats = EXTENSIONS
        .iter()
        .filter(|(_, kind)| *kind != FileKind::Parquet)
        .map(|(name, _)| *name);
    let mut added_formats: Vec<&str> = text_formats
        .chain(COMPRESSIONS.map(|(name, ..)| name))
        .collect();
    added_formats.retain(|name| state.get_file_format_factory(name).is_none());
    for name in &added_formats {
        state.register_file_format(Arc::new(CopyFormat(name)), false)?;
    }
    Ok(added_formats)
}

/// A session's physical optimizer rules, in the order in which they run.
type PhysicalRules = Vec<Arc<dyn PhysicalOptimizerRule + Send + Sync>>;

/// Adds the physical optimizer rules for scans, each at the position that it needs.
fn with_scan_rules(mut rules: PhysicalRules) -> PhysicalRules {
    let join_selection = rules
        .iter()
        .position(|rule| rule.name() == "join_selection");
    let after_joins = join_selection.map_or(0, |at| at + 1);
    rules.splice(
        after_joins..after_joins,
        [Arc::new(DirectJoin) as _, Arc::new(MarkEarlyStops) as _],
    );
    if let Some(at) = rules
        .iter()
        .position(|rule| rule.name() == "EnsureRequirements")
    {
        rules.insert(at + 1, Arc::new(RemoveReadAhead));
        rules.insert(at, Arc::new(SortAboveOffsets));
        rules.insert(at, Arc::new(HideOptionalConstants));
    }
    for rule in (rules.iter_mut()).filter(|rule| rule.name().starts_with("FilterPushdown")) {
        *rule = Arc::new(PushUnambiguousFilters(Arc::clone(rule)));
    }
    // These two come before DataFusion adds the repartitions that would hide their patterns.
    rules.splice(
        0..0,
        [Arc::new(PushAggregates) as _, Arc::new(PushTopK) as _],
    );
    rules.insert(0, Arc::new(RenumberLambdaVariables));
    rules.push(Arc::new(DropMisdirectedFilters));
    rules.push(Arc::new(PushSubqueryFilters));
    rules.push(Arc::new(DropNestedKeyFilters));
    rules.push(Arc::new(AwaitNullPeers));
    rules
}

/// Lets a join hand many keys to a scan, unless the application has chosen limits of its own.
pub(crate) fn allow_large_joins(config: &mut ConfigOptions) {
    let (joins, defaults) = (&mut config.optimizer, ConfigOptions::new().optimizer);
    if joins.hash_join_inlist_pushdown_max_distinct_values
        == defaults.hash_join_inlist_pushdown_max_distinct_values
    {
        joins.hash_join_inlist_pushdown_max_distinct_values = MAX_JOIN_KEYS;
    }
    if joins.hash_join_inlist_pushdown_max_size == defaults.hash_join_inlist_pushdown_max_size {
        joins.hash_join_inlist_pushdown_max_size = MAX_JOIN_KEY_BYTES;
    }
}
