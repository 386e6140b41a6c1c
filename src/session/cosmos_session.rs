//! [`CosmosSession`]: plans and runs SQL in a session where Cosmos DB is installed.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use datafusion::catalog::CatalogProvider;
use datafusion::common::{ParamValues, TableReference};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{
    DdlStatement, LogicalPlan, LogicalPlanBuilder, Statement as PlanStatement,
};
use datafusion::prelude::{DataFrame, SQLOptions, SessionContext, col, ident, lit};

use super::catalogs::NamedCatalog;
use super::commands::CommandNode;
use super::effects::Effects;
use super::extensions::files;
use super::install::Installation;
use super::parse::{Parsed, parse};
use super::plan_writes::{is_copy_to_container, view_with_loss_warnings};
use super::planned_statement::{PlannedStatement, check_read_only, effects_of};
use super::preview;
use super::rewrite::hints::with_hint;
use super::secrets::{analyzed, explain_without_secrets, without_quoted_secret};
use super::sql_options::verify;
use super::sql_to_plan;
use super::statement_kinds::{is_show, is_show_tables, is_write, lists_all_tables};
use crate::catalog::CosmosCatalog;
use crate::cosmos::{CANCEL_GRACE, CosmosAccount, Meter, Spending, Usage};
use crate::error::Error;
use crate::json::DOCUMENT_COLUMN;
use crate::lock::lock;
use crate::options::{CosmosOptions, key};
use crate::plan::metrics::with_planning_spending;
use crate::table::sources::{as_json_documents, register_view_copy};
use crate::warning::warning;
use crate::write::confirmation::Confirmation;
use crate::write::undo::log::StatementText;

/// A logical plan, with its verb if the plan does not show that.
type PlanAndVerb = (LogicalPlan, Option<&'static str>);

/// A `SessionContext` with Cosmos DB installed in it.
///
/// Start with [`CosmosSession::install`], or with [`CosmosSession::builder`] for more choices.
///
/// ```
/// use datafusion_cosmosdb::datafusion::prelude::SessionContext;
/// use datafusion_cosmosdb::{CosmosSession, emulator::Emulator};
///
/// # #[tokio::main]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let emulator = Emulator::start(0, 2).await?;
/// let cosmos = CosmosSession::install(&SessionContext::new(), emulator.options())?;
/// cosmos.sql("CREATE DATABASE cosmos.shop").await?;
/// cosmos.sql("CREATE TABLE cosmos.shop.orders AS SELECT 'o1' AS id, 25 AS total").await?;
///
/// let orders = cosmos.sql("SELECT * FROM cosmos.shop.orders WHERE total > 10").await?;
/// assert_eq!(orders.count().await?, 1);
/// println!("{:.1} RU so far", cosmos.usage().request_charge);
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct CosmosSession {
    pub(super) ctx: SessionContext,
    pub(super) installation: Installation,
}

impl CosmosSession {
    /// Reads and exports JSON, CSV and Parquet files as the shell does. Files are accepted as other
    /// programs commonly save them, JSON documents are kept whole, and a path can stand for a
    /// table, as in `SELECT * FROM 'orders.csv'`.
    ///
    /// This replaces DataFusion's readers in SQL, and turns off its cache of folder listings. **Any
    /// statement can then read any file that the process can.** With the feature `azure-storage`,
    /// that includes whatever the session's Entra ID identity can read in Azure Storage.
    pub fn enable_files(&self) {
        if !self
            .installation
            .files_enabled
            .swap(true, Ordering::Relaxed)
        {
            files::install(&self.ctx, &self.installation.table_context);
        }
    }

    /// Runs one statement as `SessionContext::sql` does. It also takes MERGE, USE, SUMMARIZE, joins
    /// to arrays, lambdas, and the statements that create, alter, drop and show databases and
    /// containers. Before it lists tables, it asks the account for them.
    pub async fn sql(&self, sql: &str) -> Result<DataFrame> {
        self.sql_with_options(sql, SQLOptions::new()).await
    }

    /// Like [`Self::sql`], but refuses a statement that `options` do not allow.
    ///
    /// Creating, altering or dropping a database or a container is DDL. `CREATE TABLE ... AS` is
    /// both DDL and DML.
    pub async fn sql_with_options(&self, sql: &str, options: SQLOptions) -> Result<DataFrame> {
        let spending = Arc::<Spending>::default();
        let plan = spending.during(self.create_logical_plan(sql)).await?;
        verify(options, &plan)?;
        let rows = self.execute_after(&spending, plan, None).await;
        let rows = rows.map_err(|error| without_quoted_secret(error, sql))?;
        Ok(with_extension(rows, StatementText::of(sql)))
    }

    /// Plans one statement with the checks of [`Self::sql`], and does not run it. The result says
    /// what it would do, and [`Self::execute`] runs it.
    ///
    /// No document is changed, though a container that the statement names may be sampled to infer
    /// its columns. Under global throughput control, sampling writes that feature's control
    /// documents.
    pub async fn plan(&self, sql: &str) -> Result<PlannedStatement> {
        self.planned(sql, None).await
    }

    /// Like [`Self::plan`], with a list of values for `$1` or `?`, or a map for `$name`. A
    /// parameter can stand wherever a literal can, and is never read as SQL.
    ///
    /// A list can follow `IN`. Text with Arrow's extension type `arrow.json` is cast to `JSON`.
    pub async fn plan_with_params(
        &self,
        sql: &str,
        params: &ParamValues,
    ) -> Result<PlannedStatement> {
        self.planned(sql, Some(params)).await
    }

    /// Runs a planned statement, as [`Self::execute_logical_plan`] does.
    pub async fn execute(&self, statement: PlannedStatement) -> Result<DataFrame> {
        let rows = self.execute_after(
            &statement.spending,
            statement.plan,
            statement.confirmation.clone(),
        );
        let rows = with_extension(rows.await?, statement.confirmation);
        Ok(with_extension(rows, statement.text))
    }

    /// Waits a few seconds at most, until none of the session's writes is running.
    ///
    /// Dropping a write cancels it, but what it has sent may still be applied. It waits for those
    /// replies in the background, so after this call [`Self::usage`] has its final counts.
    pub async fn wait_for_writes(&self) {
        let running = &self.installation.table_context.pool.running_writes;
        // A write that was not cancelled may run for much longer.
        let _ = tokio::time::timeout(CANCEL_GRACE.mul_f64(1.1), running.closed()).await;
    }

    /// Returns what running a plan, such as a DataFrame's, would change under the present settings.
    pub fn effects(&self, plan: &LogicalPlan) -> Result<Effects> {
        effects_of(plan, self.ctx.copied_config().options())
    }

    /// Returns only the logical plan of [`Self::plan`]. Run it with [`Self::execute_logical_plan`].
    ///
    /// A statement about a database or a container is an extension node named `CosmosDdl`. Its
    /// first input is the nearest DataFusion statement, so `SQLOptions::verify_plan` judges it.
    pub async fn create_logical_plan(&self, sql: &str) -> Result<LogicalPlan> {
        Ok(self.checked_plan(sql, None).await?.0)
    }

    /// Returns only the logical plan of [`Self::plan_with_params`].
    pub async fn create_logical_plan_with_params(
        &self,
        sql: &str,
        params: &ParamValues,
    ) -> Result<LogicalPlan> {
        Ok(self.checked_plan(sql, Some(params)).await?.0)
    }

    async fn planned(&self, sql: &str, params: Option<&ParamValues>) -> Result<PlannedStatement> {
        let spending = Arc::<Spending>::default();
        let (plan, verb) = spending.during(self.checked_plan(sql, params)).await?;
        let config = self.ctx.copied_config();
        let running = match &plan {
            // This only puts the parameters into the prepared plan.
            LogicalPlan::Statement(PlanStatement::Execute(_)) => {
                let rows = Box::pin(self.ctx.execute_logical_plan(plan.clone())).await?;
                check_read_only(rows.logical_plan(), config.options())?;
                rows.into_unoptimized_plan()
            }
            plan => plan.clone(),
        };
        let mut statement = PlannedStatement::new(plan, &running, config.options(), spending)?;
        statement.verb = verb.unwrap_or(statement.verb);
        statement.text = StatementText::of(sql);
        Ok(statement)
    }

    /// Plans a statement that the session allows, so that neither plan nor error shows a secret.
    async fn checked_plan(&self, sql: &str, params: Option<&ParamValues>) -> Result<PlanAndVerb> {
        let planned = Box::pin(self.parse_and_plan(sql, params)).await;
        let (plan, verb) =
            planned.map_err(|error| without_quoted_secret(with_hint(error, sql), sql))?;
        self.check_is_allowed(&plan)?;
        // The plan of a COPY prints its options, so one that may hold a secret is analyzed now.
        if is_copy_to_container(&plan) && CosmosOptions::mentions_secret(sql) {
            return Ok((analyzed(plan, &self.ctx.state())?, verb));
        }
        Ok((plan, verb))
    }

    fn check_is_allowed(&self, plan: &LogicalPlan) -> Result<()> {
        verify(self.installation.sql_options, plan)?;
        check_read_only(plan, self.ctx.copied_config().options())
    }

    /// Runs a plan from [`Self::create_logical_plan`].
    ///
    /// As in DataFusion, DDL takes effect now, and a query or a write when its rows are collected.
    pub async fn execute_logical_plan(&self, plan: LogicalPlan) -> Result<DataFrame> {
        self.execute_after(&Arc::default(), plan, None).await
    }

    /// Runs a plan, whose cost cap also covers what `planning` has spent.
    async fn execute_after(
        &self,
        planning: &Arc<Spending>,
        plan: LogicalPlan,
        confirmation: Option<Confirmation>,
    ) -> Result<DataFrame> {
        if matches!(plan, LogicalPlan::Dml(_) | LogicalPlan::Copy(_))
            && self.effects(&plan)?.writes_documents
        {
            self.note_unfinished_write();
        }
        self.check_is_allowed(&plan)?;
        let run = async {
            let rows = match CommandNode::of(&plan) {
                Some(node) => {
                    Box::pin(node.run(&self.ctx, &self.installation.catalogs, confirmation)).await
                }
                None => Box::pin(self.execute_in_datafusion(plan)).await,
            };
            let (state, plan) = rows?.into_parts();
            Ok(DataFrame::new(with_planning_spending(state), plan))
        };
        planning.during(run).await
    }

    /// Returns a query's rows as JSON text, in the one column `document`.
    ///
    /// Each is what an export to JSON would write. So `SELECT *` gives whole documents, with the
    /// properties that have no column, and a list of columns gives objects of their stored values.
    /// An unmatched row of an outer join may have no document, and is then NULL.
    pub fn documents(&self, rows: DataFrame) -> Result<DataFrame> {
        let (state, rows) = rows.into_parts();
        let context = &self.installation.table_context;
        let options = context.in_session(state.config_options()).options();
        DataFrame::new(state, as_json_documents(&rows, &options)?)
            .select([ident(DOCUMENT_COLUMN).alias("document")])
    }

    /// Returns the session that this is installed in.
    pub fn context(&self) -> &SessionContext {
        &self.ctx
    }

    /// Returns the main account's catalog. Refresh it to have `SessionContext::sql` list its
    /// tables.
    pub fn catalog(&self) -> &CosmosCatalog {
        &self.installation.catalogs.main.catalog
    }

    /// Returns the Cosmos catalog that was installed under this name.
    pub fn catalog_named(&self, name: &str) -> Option<&CosmosCatalog> {
        self.installation.catalogs.get(name)
    }

    /// Returns the main account, which shares the session's client and usage totals.
    pub fn account(&self) -> Result<CosmosAccount, Error> {
        self.catalog().account()
    }

    /// Returns the session's usage so far, over all its accounts.
    pub fn usage(&self) -> Usage {
        self.meter().usage()
    }

    /// Returns the indexes that the service has suggested so far, over all the session's accounts:
    /// see [`CosmosAccount::index_advice`].
    pub fn index_advice(&self) -> Vec<String> {
        self.meter().index_advice()
    }

    /// Returns the names of the functions that [`Self::sql`] takes, and the context does not list.
    #[cfg(feature = "cli")]
    pub(crate) fn spelled_functions() -> impl Iterator<Item = &'static str> {
        super::rewrite::functions::spelled_functions()
    }

    /// Returns the counters behind [`Self::usage`].
    pub(crate) fn meter(&self) -> &Arc<Meter> {
        &self.installation.table_context.pool.meter
    }

    /// Parses one statement, and makes its logical plan.
    async fn parse_and_plan(&self, sql: &str, params: Option<&ParamValues>) -> Result<PlanAndVerb> {
        let (state, catalogs) = (self.ctx.state(), &self.installation.catalogs);
        let parsed = parse(sql, params, &state, catalogs)?;
        let is_write = matches!(&parsed, Parsed::Sql(statement) if is_write(statement));
        let planned = self.plan_parsed(parsed, state).await;
        if is_write && planned.is_err() {
            self.note_unfinished_write();
        }
        planned
    }

    /// Lets `UNDO` warn that it is of an earlier write, in case this one fails before it starts.
    fn note_unfinished_write(&self) {
        lock(&self.installation.table_context.pool.write_history).is_last_write_empty = true;
    }

    pub(super) async fn plan_parsed(
        &self,
        parsed: Parsed,
        state: SessionState,
    ) -> Result<PlanAndVerb> {
        let catalogs = &self.installation.catalogs;
        let statement = match parsed {
            Parsed::Preview(write) => {
                let (write, _) = Box::pin(self.plan_parsed(*write, state)).await?;
                return Ok((preview::plan(write, &self.ctx).await?, Some("PREVIEW")));
            }
            Parsed::Command(command) => {
                return Ok((CommandNode::plan(command, &state, catalogs).await?, None));
            }
            Parsed::Sql(statement) => statement,
        };
        if lists_all_tables(&statement, &state)? {
            self.list_containers().await;
        }
        let is_show_tables = is_show_tables(&statement);
        let verb = is_show(&statement).then_some("SHOW");
        let plan = sql_to_plan::plan(&state, catalogs, statement).await?;
        let plan = explain_without_secrets(plan, &state)?;
        if !is_show_tables {
            return Ok((plan, verb));
        }
        // SHOW TABLES leaves out the `information_schema` views that DataFusion adds to each
        // catalog.
        let tables = LogicalPlanBuilder::from(plan)
            .filter(col("table_schema").not_eq(lit("information_schema")))?;
        Ok((tables.build()?, verb))
    }

    /// Lists the containers of each catalog that has an endpoint. A failure is only a warning.
    async fn list_containers(&self) {
        for NamedCatalog { name, catalog } in self.installation.catalogs.iter() {
            let options = catalog.context().base;
            let is_unused = options.is_profile_catalog && catalog.schema_names().is_empty();
            if options.is_set(key::ENDPOINT)
                && !is_unused
                && let Err(error) = catalog.list().await
            {
                warning!("the catalog {name} shows only the containers used so far: {error}");
            }
        }
    }

    /// Runs a plan that is not Cosmos DDL.
    ///
    /// An in-memory table that is created from documents holds only their columns. It is
    /// registered, so that a later write from it can warn of that.
    async fn execute_in_datafusion(&self, mut plan: LogicalPlan) -> Result<DataFrame> {
        // DataFusion would take a folder of that name for an existing table.
        let is_new = |name: &TableReference| self.ctx.table_exist(name.clone()).is_ok_and(|it| !it);
        match &mut plan {
            LogicalPlan::Ddl(DdlStatement::CreateView(view)) => {
                view.or_replace |= is_new(&view.name)
            }
            LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(table))
                if !table.or_replace && is_new(&table.name) =>
            {
                (table.or_replace, table.if_not_exists) = (true, false);
            }
            _ => {}
        }
        let LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(mut table)) = plan else {
            return self.ctx.execute_logical_plan(plan).await;
        };
        let name = table.name.clone();
        let view = view_with_loss_warnings(&table.input, &format!("the table {name}"))?;
        let has_documents = view.is_some();
        table.input = view.map_or(table.input, Arc::new);
        let plan = LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(table));
        let ctx = SessionContext::new_with_state(with_planning_spending(self.ctx.state()));
        let result = ctx.execute_logical_plan(plan).await?;
        if has_documents {
            register_view_copy(&self.ctx.table_provider(name).await?);
        }
        Ok(result)
    }
}

impl fmt::Debug for CosmosSession {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CosmosSession")
            .field("options", &self.installation.table_context.base)
            .finish_non_exhaustive()
    }
}

/// Returns the same rows, with a value that their plan can find in its session config.
fn with_extension<T: Send + Sync + 'static>(rows: DataFrame, extension: Option<T>) -> DataFrame {
    let Some(extension) = extension else {
        return rows;
    };
    let (mut state, plan) = rows.into_parts();
    state.config_mut().set_extension(Arc::new(extension));
    DataFrame::new(state, plan)
}
