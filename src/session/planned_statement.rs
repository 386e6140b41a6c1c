//! [`PlannedStatement`], and how its verb and its effects are read from the nodes of its plan.

use std::sync::Arc;

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::config::ConfigOptions;
use datafusion::datasource::{MemTable, source_as_provider};
use datafusion::error::Result;
use datafusion::logical_expr::{
    DdlStatement, DmlStatement, LogicalPlan, Statement, TableScan, WriteOp,
};
use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::analyzer::type_coercion::TypeCoercion;

use super::commands::CommandNode;
use super::dml::memory::{MemoryChange, verb_of_change};
use super::dml::modify::Change;
use super::effects::Effects;
use super::plan_writes::is_copy_to_container;
use crate::cosmos::Spending;
use crate::options::settings::SessionSettings;
use crate::table::summary::{SummarySource, SummaryTable};
use crate::table::write_target::{is_export, verb_of_write};
use crate::table::{CosmosChangeFeed, CosmosTable};
use crate::write::confirmation::{Confirmation, ProposedWrite};
use crate::write::undo::log::StatementText;

/// A statement that has been planned and checked, and has not run.
///
/// ```
/// use datafusion_cosmosdb::datafusion::prelude::SessionContext;
/// use datafusion_cosmosdb::{CosmosSession, emulator::Emulator};
///
/// # #[tokio::main]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let emulator = Emulator::start(0, 2).await?;
/// # let cosmos = CosmosSession::install(&SessionContext::new(), emulator.options())?;
/// # cosmos.sql("CREATE DATABASE cosmos.shop").await?;
/// # cosmos.sql("CREATE TABLE cosmos.shop.orders AS SELECT 'o1' AS id, 25 AS total").await?;
/// let statement = cosmos.plan("DELETE FROM cosmos.shop.orders WHERE total < 0").await?;
/// assert_eq!(statement.verb(), "DELETE");
/// assert!(statement.effects().writes_documents);
/// if !statement.effects().touches_every_row {
///     cosmos.execute(statement).await?.collect().await?;
/// }
/// # Ok(())
/// # }
/// ```
#[derive(Debug, Clone)]
pub struct PlannedStatement {
    pub(super) plan: LogicalPlan,
    pub(super) verb: &'static str,
    schema: SchemaRef,
    effects: Effects,
    /// What planning has spent, which counts towards the cost cap.
    pub(super) spending: Arc<Spending>,
    pub(super) confirmation: Option<Confirmation>,
    pub(super) text: Option<StatementText>,
}

impl PlannedStatement {
    /// Describes `plan`. `running` is the same plan, or for an EXECUTE, the one that it runs.
    pub(super) fn new(
        plan: LogicalPlan,
        running: &LogicalPlan,
        config: &ConfigOptions,
        spending: Arc<Spending>,
    ) -> Result<Self> {
        let schema = match running {
            // DataFusion gives these the columns of what they create.
            LogicalPlan::Ddl(_) => SchemaRef::new(Schema::empty()),
            _ if verb_of(running) == "SELECT" => coerced_schema(running, config),
            _ => SchemaRef::clone(running.schema().inner()),
        };
        Ok(Self {
            verb: verb_of(running),
            schema,
            effects: effects_of(running, config)?,
            plan,
            spending,
            confirmation: None,
            text: None,
        })
    }

    /// Has the statement's write to a container read all its rows, and then ask `confirm` whether
    /// to go on. If it may not, it fails and has changed nothing.
    ///
    /// It does not ask if it would change no document, if its rows have no end, or if it is an
    /// INSERT or a COPY that neither patches nor deletes.
    #[must_use]
    pub fn with_confirmation<F>(
        mut self,
        confirm: impl Fn(ProposedWrite) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = bool> + Send + 'static,
    {
        self.confirmation = Some(Confirmation(Arc::new(move |write| {
            Box::pin(confirm(write))
        })));
        self
    }

    /// Returns the statement's keywords, such as `SELECT`, `MERGE`, `EXPLAIN` or `DROP TABLE`.
    ///
    /// Any query is a `SELECT`, and an `EXECUTE` has the verb of its prepared statement.
    pub fn verb(&self) -> &'static str {
        self.verb
    }

    /// Returns the columns of the result. A statement without one has none.
    pub fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    /// Returns what running the statement would change.
    pub fn effects(&self) -> &Effects {
        &self.effects
    }

    /// Returns the logical plan.
    pub fn logical_plan(&self) -> &LogicalPlan {
        &self.plan
    }
}

/// Fails if the session is read-only, and running the plan would change the account or a
/// checkpoint.
pub(super) fn check_read_only(plan: &LogicalPlan, config: &ConfigOptions) -> Result<()> {
    let Some(options) =
        SessionSettings::of(config).filter(|options| options.is_read_only && !options.is_preview)
    else {
        return Ok(());
    };
    let effects = effects_of(plan, config)?;
    let changes = [
        (effects.changes_definitions, "a database or a container"),
        (effects.writes_documents, "stored data"),
        (effects.moves_checkpoint, "a checkpoint"),
    ];
    for (_, what) in changes.into_iter().filter(|(is_changed, _)| *is_changed) {
        options.check_may_change(what)?;
    }
    Ok(())
}

/// Returns the effects of running a plan under these settings.
pub(super) fn effects_of(plan: &LogicalPlan, config: &ConfigOptions) -> Result<Effects> {
    let mut effects = Effects::default();
    add_effects(plan, config, &mut effects)?;
    // EXPLAIN ANALYZE reads a feed, and leaves its checkpoint.
    effects.moves_checkpoint &= !matches!(plan, LogicalPlan::Analyze(_));
    Ok(effects)
}

#[recursive::recursive]
fn add_effects(plan: &LogicalPlan, config: &ConfigOptions, effects: &mut Effects) -> Result<()> {
    plan.apply_with_subqueries(|node| {
        match node {
            LogicalPlan::Explain(_) => return Ok(TreeNodeRecursion::Jump),
            LogicalPlan::Statement(_) | LogicalPlan::Ddl(DdlStatement::CreateView(_)) => {
                effects.changes_session = true;
                return Ok(TreeNodeRecursion::Jump);
            }
            LogicalPlan::Ddl(ddl) => {
                effects.changes_session = true;
                effects.target = dropped_name(ddl);
                effects.touches_every_row = effects.target.is_some();
            }
            LogicalPlan::Dml(write) => add_write(write, config, effects),
            LogicalPlan::Copy(copy) => {
                effects.writes_documents |= is_copy_to_container(node);
                effects.writes_files |= !is_copy_to_container(node);
                effects.target.get_or_insert(copy.output_url.clone());
            }
            LogicalPlan::TableScan(scan) => add_scan(scan, config, effects)?,
            _ => {}
        }
        let Some(node) = CommandNode::of(node) else {
            return Ok(TreeNodeRecursion::Continue);
        };
        // A command is always the root of its plan.
        *effects = node.command.effects();
        if let Some(rows) = &node.rows {
            add_effects(rows, config, effects)?;
            effects.moves_checkpoint &= node.command.may_move_checkpoint();
        }
        Ok(TreeNodeRecursion::Jump)
    })
    .map(drop)
}

/// Adds the effects of a write. One to an unknown kind of table counts as a write of documents.
fn add_write(write: &DmlStatement, config: &ConfigOptions, effects: &mut Effects) {
    let provider = source_as_provider(&write.target).ok();
    if provider
        .as_ref()
        .is_some_and(|table| table.is::<MemTable>() || table.is::<MemoryChange>())
    {
        effects.changes_session = true;
    } else if is_export(write) {
        effects.writes_files = true;
    } else {
        effects.writes_documents = true;
    }
    effects.touches_every_row |= match verb_of_dml(write) {
        "UPDATE" | "DELETE" => !has_condition(&write.input),
        verb => verb == "TRUNCATE",
    };
    let container = match write.target.downcast_ref::<Change>() {
        Some(change) => Some(&change.table),
        None => provider.as_ref().and_then(|table| table.downcast_ref()),
    };
    let (name, defaults) = (write.table_name.clone(), &config.catalog);
    effects.target.get_or_insert_with(|| {
        if container.is_some_and(|table: &CosmosTable| table.is_in_catalog) {
            (name.resolve(&defaults.default_catalog, &defaults.default_schema)).to_string()
        } else {
            name.to_string()
        }
    });
}

/// Whether the rows of an UPDATE or a DELETE pass a WHERE of the statement's own.
fn has_condition(rows: &LogicalPlan) -> bool {
    match rows {
        LogicalPlan::Projection(list) => has_condition(&list.input),
        LogicalPlan::Limit(limit) => has_condition(&limit.input),
        rows => matches!(rows, LogicalPlan::Filter(_)),
    }
}

/// Adds the effects of reading a table, which may be a feed or hold a plan of its own.
fn add_scan(scan: &TableScan, config: &ConfigOptions, effects: &mut Effects) -> Result<()> {
    if let Some(view) = scan.source.get_logical_plan() {
        return add_effects(&view, config, effects);
    }
    let Ok(table) = source_as_provider(&scan.source) else {
        return Ok(());
    };
    if let Some(feed) = table.downcast_ref::<CosmosChangeFeed>() {
        effects.moves_checkpoint |= feed.moves_checkpoint(config);
    }
    // These queries are only parts of the statement, so they move no checkpoint.
    let moves_checkpoint = effects.moves_checkpoint;
    if let Some(summary) = table.downcast_ref::<SummaryTable>()
        && let SummarySource::Query(query) = &summary.source
    {
        add_effects(query, config, effects)?;
    }
    #[cfg(feature = "mirror")]
    for side in table
        .downcast_ref::<crate::table::diff::DiffTable>()
        .iter()
        .flat_map(|it| &it.sides)
    {
        add_effects(side, config, effects)?;
    }
    effects.moves_checkpoint = moves_checkpoint;
    Ok(())
}

fn dropped_name(ddl: &DdlStatement) -> Option<String> {
    match ddl {
        DdlStatement::DropTable(table) => Some(table.name.to_string()),
        DdlStatement::DropView(view) => Some(view.name.to_string()),
        DdlStatement::DropCatalogSchema(schema) => Some(schema.name.to_string()),
        DdlStatement::DropFunction(function) => Some(function.name.clone()),
        _ => None,
    }
}

fn verb_of(plan: &LogicalPlan) -> &'static str {
    match plan {
        LogicalPlan::Explain(_) | LogicalPlan::Analyze(_) => "EXPLAIN",
        LogicalPlan::DescribeTable(_) => "DESCRIBE",
        LogicalPlan::Copy(_) => "COPY",
        LogicalPlan::Dml(write) => verb_of_dml(write),
        LogicalPlan::Ddl(ddl) => match ddl {
            DdlStatement::CreateExternalTable(_) => "CREATE EXTERNAL TABLE",
            DdlStatement::CreateMemoryTable(_) => "CREATE TABLE",
            DdlStatement::CreateView(_) => "CREATE VIEW",
            DdlStatement::CreateCatalogSchema(_) => "CREATE SCHEMA",
            DdlStatement::CreateCatalog(_) => "CREATE DATABASE",
            DdlStatement::CreateIndex(_) => "CREATE INDEX",
            DdlStatement::CreateFunction(_) => "CREATE FUNCTION",
            DdlStatement::DropTable(_) => "DROP TABLE",
            DdlStatement::DropView(_) => "DROP VIEW",
            DdlStatement::DropCatalogSchema(_) => "DROP SCHEMA",
            DdlStatement::DropFunction(_) => "DROP FUNCTION",
        },
        LogicalPlan::Statement(statement) => match statement {
            Statement::TransactionStart(_) => "BEGIN",
            Statement::TransactionEnd(_) => "END",
            Statement::SetVariable(_) => "SET",
            Statement::ResetVariable(_) => "RESET",
            Statement::Prepare(_) => "PREPARE",
            Statement::Execute(_) => "EXECUTE",
            Statement::Deallocate(_) => "DEALLOCATE",
        },
        _ if let Some(node) = CommandNode::of(plan) => node.command.verb(),
        _ if is_summary(plan) => "SUMMARIZE",
        _ => "SELECT",
    }
}

/// Returns the verb of a write, before or after the analyzer has made it an insert into its sink.
fn verb_of_dml(write: &DmlStatement) -> &'static str {
    if let Some(change) = write.target.downcast_ref::<Change>() {
        return change.verb.keyword();
    }
    (verb_of_write(write).or_else(|| verb_of_change(write))).unwrap_or(match write.op {
        WriteOp::Delete => "DELETE",
        WriteOp::Update => "UPDATE",
        WriteOp::Truncate => "TRUNCATE",
        WriteOp::MergeInto(_) => "MERGE",
        _ => "INSERT",
    })
}

/// Whether the plan only reads the table that SUMMARIZE returns.
fn is_summary(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Projection(list) => is_summary(&list.input),
        LogicalPlan::SubqueryAlias(alias) => is_summary(&alias.input),
        LogicalPlan::TableScan(scan) => {
            source_as_provider(&scan.source).is_ok_and(|table| table.is::<SummaryTable>())
        }
        _ => false,
    }
}

/// Returns the columns that a query will have. Until its types are coerced, a UNION has those of its
/// first side. If that fails, running the query gives the error.
fn coerced_schema(query: &LogicalPlan, config: &ConfigOptions) -> SchemaRef {
    let coerced = TypeCoercion::new().analyze(query.clone(), config);
    SchemaRef::clone(coerced.as_ref().unwrap_or(query).schema().inner())
}
