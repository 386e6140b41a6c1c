//! Checks a statement about databases and containers, and makes its logical plan.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{Constraints, DFSchema, SchemaReference, TableReference};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{
    CreateCatalogSchema, CreateMemoryTable, DdlStatement, DropCatalogSchema, DropTable,
    EmptyRelation, Extension, LogicalPlan, ResetVariable, SetVariable, Statement as PlanStatement,
};
use datafusion::sql::parser::Statement as SqlStatement;
use datafusion::sql::sqlparser::ast::{self, Query};

use super::node::CosmosDdl;
use super::properties::Properties;
use super::statement::{Name, Statement, catalog_named};
use crate::documents::tracer::Purpose;
use crate::options::{CosmosOptions, WriteStrategy};
use crate::session::catalogs::Catalogs;
use crate::session::sql_to_plan::plan as plan_query;
use crate::table::write_target::{WriteAction, trace_for_container};
use crate::write::check::checked_write_plan;
use crate::write::plan::OmittedColumns;

/// Returns the statement's plan. Mistakes in the statement itself are found here, before anything
/// is created.
pub(in crate::session) async fn plan(
    mut statement: Statement,
    state: &SessionState,
    catalogs: &Catalogs,
) -> Result<LogicalPlan> {
    let mut write = None;
    match &mut statement {
        Statement::Create {
            name,
            properties,
            query,
            ..
        } => {
            properties.new_definition(name.resource())?;
            properties.throughput()?;
            if let Some(query) = query.take() {
                write = Some(plan_write(name, properties, query, state, catalogs).await?);
            }
        }
        Statement::Alter { name, properties } => {
            properties.altered_definition(name.resource(), &serde_json::json!({}))?;
            properties.throughput()?;
        }
        _ => {}
    }
    let node = CosmosDdl {
        equivalent: equivalent(&statement)?,
        write,
        output: empty_relation(statement.columns())?,
        statement,
    };
    Ok(LogicalPlan::Extension(Extension {
        node: Arc::new(node),
    }))
}

/// Plans and checks the write that fills the container of a `CREATE TABLE ... AS`.
async fn plan_write(
    name: &Name,
    properties: &Properties,
    query: Box<Query>,
    state: &SessionState,
    catalogs: &Catalogs,
) -> Result<LogicalPlan> {
    let table_context = catalog_named(catalogs, &name.catalog)?.context();
    // The session's write strategy is ignored, since a new container has nothing to patch or
    // delete.
    let own_options = CosmosOptions::new().for_whole_documents(WriteStrategy::ItemOverwrite);
    let options = table_context.options().merge(&own_options);
    let query = SqlStatement::Statement(Box::new(ast::Statement::Query(query)));
    let query = plan_query(state, catalogs, query).await?;
    let (rows, write_input) = trace_for_container(&query, Purpose::Statement, &options)?;
    checked_write_plan(
        rows.schema().inner(),
        &properties.key_paths(),
        &options,
        &OmittedColumns::default(),
        &write_input,
    )?;
    // This reports the query's own errors before the container is created.
    state.optimize(&rows)?;
    let location = name.location()?.to_string();
    let table_name = TableReference::bare(location.as_str());
    let action = WriteAction::Copy {
        table_context,
        location,
        options: own_options,
    };
    Ok(action.into_statement((rows, write_input), table_name, InsertOp::Append))
}

/// Returns the plan for [`CosmosDdl::equivalent`]. DataFusion has no ALTER, so a CREATE stands for
/// it.
fn equivalent(statement: &Statement) -> Result<Option<LogicalPlan>> {
    let schema = Arc::new(DFSchema::empty());
    let table = |name: &Name| {
        let container = name.container.as_deref()?;
        Some(TableReference::full(
            name.catalog.as_str(),
            name.database.as_str(),
            container,
        ))
    };
    let ddl = match statement {
        Statement::Create { name, .. } | Statement::Alter { name, .. } => {
            let if_not_exists = !matches!(
                statement,
                Statement::Create {
                    if_not_exists: false,
                    ..
                }
            );
            match table(name) {
                Some(name) => DdlStatement::CreateMemoryTable(CreateMemoryTable {
                    name,
                    constraints: Constraints::default(),
                    input: Arc::new(empty_relation(&[])?),
                    if_not_exists,
                    or_replace: false,
                    column_defaults: Vec::new(),
                    temporary: false,
                }),
                None => DdlStatement::CreateCatalogSchema(CreateCatalogSchema {
                    schema_name: name.to_string(),
                    if_not_exists,
                    schema,
                }),
            }
        }
        Statement::Drop {
            name,
            if_exists,
            cascades,
        } => match table(name) {
            Some(name) => DdlStatement::DropTable(DropTable {
                name,
                if_exists: *if_exists,
                schema,
            }),
            None => DdlStatement::DropCatalogSchema(DropCatalogSchema {
                name: SchemaReference::Full {
                    catalog: name.catalog.as_str().into(),
                    schema: name.database.as_str().into(),
                },
                if_exists: *if_exists,
                cascade: *cascades,
                schema,
            }),
        },
        Statement::Reset { option } => {
            let variable = format!("cosmos.{option}");
            return Ok(Some(LogicalPlan::Statement(PlanStatement::ResetVariable(
                ResetVariable { variable },
            ))));
        }
        Statement::Use { parts } => {
            let setting = SetVariable {
                variable: "datafusion.catalog.default_schema".to_owned(),
                value: parts.join("."),
            };
            return Ok(Some(LogicalPlan::Statement(PlanStatement::SetVariable(
                setting,
            ))));
        }
        Statement::ShowDatabases { .. }
        | Statement::ShowTables { .. }
        | Statement::ShowProperties { .. }
        | Statement::Refresh { .. }
        | Statement::RefreshCatalog { .. } => return Ok(None),
    };
    Ok(Some(LogicalPlan::Ddl(ddl)))
}

/// Returns a plan with these text columns and no rows.
fn empty_relation(columns: &[&str]) -> Result<LogicalPlan> {
    let fields: Vec<Field> = columns
        .iter()
        .map(|name| Field::new(*name, DataType::Utf8, false))
        .collect();
    Ok(LogicalPlan::EmptyRelation(EmptyRelation {
        produce_one_row: false,
        schema: Arc::new(Schema::new(fields).try_into()?),
    }))
}
