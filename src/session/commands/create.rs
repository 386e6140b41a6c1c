//! `CREATE DATABASE`, and `CREATE TABLE` with or without LIKE and a query.

use std::fmt;
use std::sync::Arc;

use datafusion::common::{Constraints, DFSchema, TableReference};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{
    CreateCatalogSchema, CreateMemoryTable, DdlStatement, LogicalPlan, LogicalPlanBuilder,
};
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion::sql::parser::Statement as SqlStatement;
use datafusion::sql::sqlparser::ast::{self, Query};
use datafusion::sql::sqlparser::tokenizer::Token;
use futures::future::BoxFuture;
use serde_json::Value;

use super::command::{Command, Parsed, RunContext, catalog_named, parsed};
use super::name::Name;
use super::parser::{CommandParser, ObjectKind};
use super::properties::Properties;
use super::stored::{definition, readable_throughput};
use crate::catalog::CosmosCatalog;
use crate::cosmos::{Throughput, copy_definition, key_paths};
use crate::documents::tracer::Purpose;
use crate::error::{Error, ErrorKind, invalid};
use crate::json::path::Path;
use crate::options::{CosmosOptions, WriteStrategy};
use crate::plan::metrics::with_planning_spending;
use crate::session::catalogs::Catalogs;
use crate::session::effects::Effects;
use crate::session::sql_to_plan::plan as plan_query;
use crate::table::write_target::{WriteAction, trace_for_container};
use crate::warning::warning;
use crate::write::check::checked_write_plan;
use crate::write::plan::OmittedColumns;

#[derive(Debug)]
struct Create {
    name: Name,
    if_not_exists: bool,
    has_columns: bool,
    /// The container whose settings it starts from.
    like: Option<Name>,
    properties: Properties,
    /// The query of a `CREATE TABLE ... AS`.
    query: Option<Box<Query>>,
}

pub(super) fn parse(parser: &mut CommandParser<'_>) -> Parsed {
    let replaces = parser.take_keywords(&["OR", "REPLACE"]);
    let Some(kind) = parser.kind() else {
        return Ok(None);
    };
    let if_not_exists = parser.take_keywords(&["IF", "NOT", "EXISTS"]);
    let Some(name) = parser.name(kind)? else {
        return Ok(None);
    };
    if replaces {
        return Err(invalid!(
            "OR REPLACE would delete {}: DROP it first if you mean that",
            name.resource()
        )
        .into());
    }
    let like = match kind {
        ObjectKind::Table => parse_like(parser)?,
        ObjectKind::Database => None,
    };
    let has_columns = kind == ObjectKind::Table && parser.sql.peek_token() == Token::LParen;
    if has_columns {
        parser.sql.parse_columns()?;
    }
    if kind == ObjectKind::Table
        && parser.take_keywords(&["USING"])
        && !parser
            .name_parts()
            .join(".")
            .eq_ignore_ascii_case("cosmos.oltp")
    {
        return Err(invalid!("a container can only be created USING cosmos.oltp").into());
    }
    if kind == ObjectKind::Table && parser.take_keywords(&["OPTIONS"]) {
        // Spark's examples repeat the database here.
        parser.sql.expect_token(&Token::LParen)?;
        let is_database = parser
            .name_parts()
            .join(".")
            .eq_ignore_ascii_case("spark.cosmos.database")
            && parser.sql.consume_token(&Token::Eq);
        if !is_database || parser.sql.parse_literal_string()? != name.database {
            return Err(invalid!(
                "the OPTIONS of a new container can only repeat its database: give its \
                     settings in TBLPROPERTIES, and a table's in CREATE EXTERNAL TABLE"
            )
            .into());
        }
        parser.sql.expect_token(&Token::RParen)?;
    }
    let has_properties = parser.take_keyword(&["WITH"]).is_some()
        | parser.take_keyword(&[kind.properties_keyword()]).is_some();
    let properties = if has_properties {
        parser.properties()?
    } else {
        Properties::default()
    };
    let query = (kind == ObjectKind::Table && parser.take_keywords(&["AS"]))
        .then(|| parser.sql.parse_query())
        .transpose()?;

    // Mistakes in the properties are found before anything is created.
    if like.is_none() {
        properties.new_definition(name.resource())?;
    }
    properties.throughput()?;
    parsed(Create {
        name,
        if_not_exists,
        has_columns,
        like,
        properties,
        query,
    })
}

/// Parses `LIKE container`, or PostgreSQL's `(LIKE container [INCLUDING ALL])`, if that comes next.
fn parse_like(parser: &mut CommandParser<'_>) -> Result<Option<Name>> {
    let is_enclosed = parser.sql.consume_token(&Token::LParen);
    if !parser.take_keywords(&["LIKE"]) {
        if is_enclosed {
            parser.sql.prev_token();
        }
        return Ok(None);
    }
    let like = parser.required_name(ObjectKind::Table)?;
    if is_enclosed {
        parser.take_keywords(&["INCLUDING", "ALL"]);
        parser.sql.expect_token(&Token::RParen)?;
    }
    Ok(Some(like))
}

impl Create {
    /// Returns the definition of the new database or container.
    async fn definition(&self, catalogs: &Catalogs) -> Result<Value, Error> {
        let Some(like) = &self.like else {
            return self.properties.new_definition(self.name.resource());
        };
        let account = catalog_named(catalogs, &like.catalog)?.account()?;
        let stored = definition(&account, like).await?;
        (self.properties).applied_to(copy_definition(&stored, &self.name.location()?))
    }

    async fn throughput(&self, catalogs: &Catalogs) -> Result<Option<Throughput>, Error> {
        match (self.properties.throughput()?, &self.like) {
            (None, Some(like)) => {
                let account = catalog_named(catalogs, &like.catalog)?.account()?;
                Ok(readable_throughput(&account, like, "copied").await)
            }
            (given, _) => Ok(given),
        }
    }
}

impl fmt::Display for Create {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "CREATE {}", self.name)
    }
}

impl Command for Create {
    fn verb(&self) -> &'static str {
        match self.name.container {
            Some(_) => "CREATE TABLE",
            None => "CREATE DATABASE",
        }
    }

    fn effects(&self) -> Effects {
        Effects::on_definition(&self.name)
    }

    fn equivalent(&self) -> Result<Option<LogicalPlan>> {
        datafusion_create(&self.name, self.if_not_exists).map(Some)
    }

    fn plan_rows<'a>(
        &'a self,
        state: &'a SessionState,
        catalogs: &'a Catalogs,
    ) -> BoxFuture<'a, Result<Option<LogicalPlan>>> {
        Box::pin(async move {
            if self.has_columns {
                warning!(
                    "a container stores no columns, so those given are not kept: declare them with \
                     CREATE EXTERNAL TABLE"
                );
            }
            let Some(query) = self.query.clone() else {
                return Ok(None);
            };
            let key_paths = key_paths(&self.definition(catalogs).await?);
            let write = plan_write(&self.name, &key_paths, query, state, catalogs).await?;
            Ok(Some(write))
        })
    }

    fn run<'a>(&'a self, context: RunContext<'a>) -> BoxFuture<'a, Result<DataFrame>> {
        Box::pin(async move {
            let (name, catalog) = (
                &self.name,
                catalog_named(context.catalogs, &self.name.catalog)?,
            );
            let definition = self.definition(context.catalogs).await?;
            let throughput = self.throughput(context.catalogs).await?;
            let is_created = create(catalog, name, &definition, throughput).await?;
            if !is_created && !self.if_not_exists {
                return Err(Error::already_exists(name.resource()).into());
            }
            if is_created && name.container.is_some() {
                let (account, location) = (catalog.account()?, name.location()?);
                account
                    .wait_until_ready(&location, context.rows.is_some())
                    .await;
            }
            match context.rows {
                Some(write) if is_created => return fill(context.ctx, name, write).await,
                Some(_) => warning!(
                    "{} exists, so the query was not run: use INSERT INTO to add its rows",
                    name.resource()
                ),
                None => {}
            }
            context.done()
        })
    }
}

/// Returns DataFusion's statement that creates a table or a schema of this name.
pub(super) fn datafusion_create(name: &Name, if_not_exists: bool) -> Result<LogicalPlan> {
    Ok(LogicalPlan::Ddl(match name.table() {
        Some(name) => DdlStatement::CreateMemoryTable(CreateMemoryTable {
            name,
            constraints: Constraints::default(),
            input: Arc::new(LogicalPlanBuilder::empty(false).build()?),
            if_not_exists,
            or_replace: false,
            column_defaults: Vec::new(),
            temporary: false,
        }),
        None => DdlStatement::CreateCatalogSchema(CreateCatalogSchema {
            schema_name: name.to_string(),
            if_not_exists,
            schema: Arc::new(DFSchema::empty()),
        }),
    }))
}

/// Plans and checks the write that fills the container of a `CREATE TABLE ... AS`.
async fn plan_write(
    name: &Name,
    key_paths: &[Path],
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
        key_paths,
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

/// Creates a database or a container. Returns false if it already existed.
async fn create(
    catalog: &CosmosCatalog,
    name: &Name,
    definition: &Value,
    throughput: Option<Throughput>,
) -> Result<bool, Error> {
    let account = catalog.account()?;
    let is_created = match account
        .admin()
        .create(name.resource(), definition, throughput)
        .await
    {
        Err(error) if error.kind() == ErrorKind::NotFound && name.container.is_some() => {
            let Name {
                catalog, database, ..
            } = name;
            return Err(Error::not_found(format!(
                "{error}. Run CREATE DATABASE {catalog}.{database} first if the database"
            )));
        }
        is_created => is_created?,
    };
    catalog.add_name(&name.database, name.container.as_deref());
    if is_created {
        catalog.forget_columns(&name.database, name.container.as_deref());
    }
    Ok(is_created)
}

/// Runs the write of a CREATE TABLE AS, and returns its count.
async fn fill(ctx: &SessionContext, name: &Name, write: &LogicalPlan) -> Result<DataFrame> {
    let counts = DataFrame::new(with_planning_spending(ctx.state()), write.clone())
        .collect()
        .await;
    ctx.read_batches(counts.inspect_err(|_| {
        warning!(
            "{} was created and remains, with any rows written so far: fill it with INSERT INTO, or \
             drop it and run this statement again",
            name.resource()
        );
    })?)
}
