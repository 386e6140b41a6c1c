//! Installing everything in a DataFusion session.

mod by_name;
mod clauses;
mod ddl;
mod dml;
mod factory;
mod files;
mod identity;
mod insert;
mod json_operators;
mod modify;
mod not_in;
mod planner;
mod statement;
mod types;
mod values;
mod wildcards;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use datafusion::common::tree_node::TreeNode;
use datafusion::config::ConfigOptions;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::{DdlStatement, LogicalPlan, PlanType, ToStringifiedPlan};
use datafusion::prelude::{DataFrame, SessionContext, col, lit};

use self::clauses::DmlClauses;
use self::dml::PlanWrites;
use self::factory::{CopyFormat, TableFactory};
pub(crate) use self::identity::item_identity;
use self::not_in::NullAwareIn;
use self::planner::StatementPlanner;
use crate::catalog::CosmosCatalog;
use crate::cosmos::{CosmosAccount, Usage};
use crate::error::invalid;
use crate::files::kind::{COMPRESSIONS, EXTENSIONS, Kind};
use crate::options::settings::SessionSettings;
use crate::options::{CosmosOptions, key};
use crate::scan::rules::{DirectJoin, DropMisdirectedFilters, PushAggregates, PushTopK};
use crate::table::opened::TableContext;
use crate::table::sources::note_view_copy;

const CATALOG: &str = "cosmos";
/// How many keys a join may hand to a scan. DataFusion's own limit is 150.
const MAX_JOIN_KEYS: usize = 200_000;
const MAX_JOIN_KEY_BYTES: usize = 64 * 1024 * 1024;

/// A `SessionContext` with Cosmos DB installed in it.
///
/// ```no_run
/// # use datafusion_cosmosdb::{CosmosOptions, CosmosSession, datafusion::prelude::*};
/// # async fn run() -> datafusion::error::Result<()> {
/// let ctx = SessionContext::new();
/// let cosmos = CosmosSession::install(&ctx, CosmosOptions::from_env()?)?;
/// cosmos.sql("SELECT status, count(*) FROM cosmos.shop.orders GROUP BY 1").await?.show().await
/// # }
/// ```
#[derive(Clone)]
pub struct CosmosSession {
    pub(crate) ctx: SessionContext,
    pub(crate) table_context: TableContext,
    catalog: CosmosCatalog,
    has_files: Arc<AtomicBool>,
}

impl CosmosSession {
    /// Adds to a session: the catalog `cosmos`, `STORED AS COSMOS` and `COSMOS_CHANGE_FEED`,
    /// `COPY TO 'cosmos://...'`, UPDATE and DELETE, aggregates, top-k and large joins in the
    /// service, checkpoints, and `SET cosmos.<option>`.
    ///
    /// `options` name the catalog's account, and are the defaults of every table. They may be
    /// empty if each table names its own. Nothing is sent until a statement needs it.
    pub fn install(ctx: &SessionContext, options: CosmosOptions) -> Result<Self> {
        if SessionSettings::is_installed(ctx.state().config_options()) {
            return Err(invalid!("Cosmos DB is already installed in this session: add another account with CosmosCatalog::open").into());
        }
        let table_context = TableContext::new(Arc::default(), options);
        let session = Self {
            ctx: ctx.clone(),
            catalog: CosmosCatalog::of_session(ctx, table_context.clone()),
            table_context,
            has_files: Arc::default(),
        };
        let shared = ctx.state_ref();
        let installed = session.installed_in(shared.read().clone())?;
        *shared.write() = installed;
        ctx.register_catalog(CATALOG, Arc::new(session.catalog.clone()));
        ctx.register_udf(item_identity());
        Ok(session)
    }

    fn installed_in(&self, mut state: SessionState) -> Result<SessionState> {
        let config = state.config_mut().options_mut();
        config.extensions.insert(SessionSettings::default());
        allow_large_joins(config);
        // With these on, scans take no runtime filters at all: see `filter_guard`.
        config.optimizer.enable_aggregate_dynamic_filter_pushdown = false;
        for (name, is_feed) in [("COSMOS", false), ("COSMOS_CHANGE_FEED", true)] {
            state.table_factories_mut().insert(
                name.to_owned(),
                Arc::new(TableFactory {
                    table_context: self.table_context.clone(),
                    is_feed,
                }),
            );
        }
        state.register_file_format(Arc::new(CopyFormat("cosmos")), true)?;
        let text_formats = EXTENSIONS
            .iter()
            .filter(|(_, kind)| *kind != Kind::Parquet)
            .map(|(name, _)| *name);
        let mut own_formats: Vec<&str> = text_formats
            .chain(COMPRESSIONS.map(|(name, ..)| name))
            .collect();
        own_formats.retain(|name| state.get_file_format_factory(name).is_none());
        for name in &own_formats {
            state.register_file_format(Arc::new(CopyFormat(name)), false)?;
        }

        // Writes are planned before anything can simplify their conditions away.
        let mut analyzers = state.analyzer().rules.clone();
        let (table_context, catalog, has_files) = (
            self.table_context.clone(),
            self.catalog.clone(),
            Arc::clone(&self.has_files),
        );
        let writes = PlanWrites {
            table_context,
            catalog,
            own_formats,
            has_files,
        };
        analyzers.splice(0..0, [Arc::new(writes) as _, Arc::new(NullAwareIn) as _]);
        // These come before DataFusion adds the repartitions that would hide their patterns.
        let mut rules = state.physical_optimizers().to_vec();
        let after_join_sides = rules
            .iter()
            .position(|rule| rule.name() == "join_selection")
            .map_or(0, |at| at + 1);
        rules.insert(after_join_sides, Arc::new(DirectJoin));
        rules.splice(
            0..0,
            [Arc::new(PushAggregates) as _, Arc::new(PushTopK) as _],
        );
        rules.push(Arc::new(DropMisdirectedFilters));

        let (id, planner) = (
            state.session_id().to_owned(),
            Arc::clone(state.query_planner()),
        );
        let mut builder = SessionStateBuilder::new_from_existing(state)
            .with_session_id(id)
            .with_physical_optimizer_rules(rules)
            .with_query_planner(Arc::new(StatementPlanner(planner)));
        builder.analyzer().get_or_insert_default().rules = analyzers;
        let own_types = builder.type_planner().take();
        Ok(builder
            .with_type_planner(Arc::new(types::JsonTypes(own_types)))
            .build())
    }

    /// Reads and exports JSON, CSV and Parquet as the shell does: as people save them, with JSON
    /// documents kept whole, and by their path, as in `SELECT * FROM 'orders.csv'`.
    ///
    /// It takes the place of DataFusion's readers in SQL, and turns off its cache of folder
    /// listings. **Any statement can then read any file that the process can.**
    pub fn enable_files(&self) {
        if !self.has_files.swap(true, Ordering::Relaxed) {
            files::install(&self.ctx, &self.table_context);
        }
    }

    /// Runs one statement as `SessionContext::sql` does, and also those that create, alter, drop
    /// and show databases and containers. Before it lists tables, it asks the account for them.
    pub async fn sql(&self, sql: &str) -> Result<DataFrame> {
        Box::pin(self.plan(sql)).await.map_err(|error| match error.find_root() {
            // A parser quotes what it stumbles on.
            DataFusionError::SQL(..) | DataFusionError::NotImplemented(_) if CosmosOptions::mentions_secret(sql) => {
                invalid!("the statement cannot be parsed, and may hold a secret, so it is not quoted: options read OPTIONS ('name' 'value', ...)").into()
            }
            _ => error,
        })
    }

    async fn plan(&self, sql: &str) -> Result<DataFrame> {
        let state = self.ctx.state();
        if let Some(statement) = ddl::parse(sql, state.config_options())? {
            return statement.run(self).await;
        }
        let mut statement = by_name::parse(&state, sql)?;
        json_operators::bind_tightly(&mut statement);
        let clauses = DmlClauses::take(&mut statement);
        let references = state.resolve_table_references(&statement)?;
        let is_listing = references
            .iter()
            .any(|table| table.schema() == Some("information_schema"));
        if is_listing
            && self.table_context.base.is_set(key::ENDPOINT)
            && ddl::lists_tables(&statement)
            && let Err(error) = self.catalog.list().await
        {
            tracing::warn!("the catalog {CATALOG} shows only the containers used so far: {error}");
        }
        let shows_tables = ddl::shows_tables(&statement);
        let plan = clauses.apply(
            statement::plan(&state, &self.catalog, statement).await?,
            &state,
        )?;
        let rows = self.execute(without_secrets(plan, &state)?).await?;
        match shows_tables {
            // DataFusion adds seven views of its own for each catalog.
            true => rows.filter(col("table_schema").not_eq(lit("information_schema"))),
            false => Ok(rows),
        }
    }

    /// A table in memory has fixed columns, so it is remembered if it was filled from documents.
    async fn execute(&self, plan: LogicalPlan) -> Result<DataFrame> {
        let LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(mut table)) = plan else {
            return self.ctx.execute_logical_plan(plan).await;
        };
        let (name, view) = (
            table.name.clone(),
            dml::checked_view(&table.input, &format!("the table {}", table.name))?,
        );
        let has_documents = view.is_some();
        table.input = view.map_or(table.input, Arc::new);
        let done = self
            .ctx
            .execute_logical_plan(LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(table)))
            .await?;
        if has_documents {
            note_view_copy(&self.ctx.table_provider(name).await?);
        }
        Ok(done)
    }

    /// The catalog `cosmos`. Refresh it to have `SessionContext::sql` list its tables.
    pub fn catalog(&self) -> &CosmosCatalog {
        &self.catalog
    }

    /// The session's account, which shares its client and its totals.
    pub fn account(&self) -> crate::error::Result<CosmosAccount> {
        self.catalog.account()
    }

    /// What the session has done so far, on all its accounts.
    pub fn usage(&self) -> Usage {
        self.table_context.pool.meter.usage()
    }
}

impl fmt::Debug for CosmosSession {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CosmosSession")
            .field("options", &self.table_context.base)
            .finish_non_exhaustive()
    }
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

/// EXPLAIN prints a COPY as it was written, options and all, so it gets our plan of it instead.
fn without_secrets(plan: LogicalPlan, state: &SessionState) -> Result<LogicalPlan> {
    let LogicalPlan::Explain(mut explain) = plan else {
        return Ok(plan);
    };
    if explain.plan.exists(|node| Ok(dml::is_our_copy(node)))? {
        let planned = state.analyzer().execute_and_check(
            Arc::unwrap_or_clone(explain.plan),
            state.config_options(),
            |_, _| {},
        )?;
        explain.stringified_plans = vec![planned.to_stringified(PlanType::InitialLogicalPlan)];
        explain.plan = Arc::new(planned);
    }
    Ok(LogicalPlan::Explain(explain))
}
