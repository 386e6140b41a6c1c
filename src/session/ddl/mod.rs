//! Statements about the account's databases and containers.
//!
//! DataFusion runs DDL without asking a planner, and drops a table by deregistering it. These are
//! parsed here instead, so that only an explicit DROP can ever delete anything.

mod parse;
mod properties;

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray};
use datafusion::common::TableReference;
use datafusion::error::Result;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::prelude::DataFrame;
use datafusion::sql::parser::Statement as SqlStatement;
use datafusion::sql::sqlparser::ast::{self, Query};
use serde_json::json;

pub(super) use self::parse::parse;
use self::properties::Properties;
use super::{CosmosSession, statement};
use crate::cosmos::{Location, Resource, code};
use crate::documents::trace::Purpose;
use crate::error::invalid;
use crate::options::settings::SessionSettings;
use crate::options::{CosmosOptions, WriteStrategy};
use crate::table::destination::{Action, traced};
use crate::write::check::checked_plan;
use crate::write::plan::Omitted;

/// A database, or a container in it.
#[derive(Debug, Clone)]
pub(super) struct Name {
    database: String,
    container: Option<String>,
}

impl Name {
    fn resource(&self) -> Resource<'_> {
        Resource {
            database: &self.database,
            container: self.container.as_deref(),
        }
    }

    fn location(&self) -> crate::error::Result<Location> {
        Location::new(
            &self.database,
            self.container.as_deref().unwrap_or_default(),
        )
    }
}

#[derive(Debug)]
pub(super) enum Statement {
    Create {
        name: Name,
        if_not_exists: bool,
        properties: Properties,
        query: Option<Box<Query>>,
    },
    Alter {
        name: Name,
        properties: Properties,
    },
    Drop {
        name: Name,
        if_exists: bool,
        cascades: bool,
    },
    ShowDatabases,
    ShowTables {
        database: String,
    },
    ShowProperties {
        name: Name,
    },
    Refresh {
        name: Option<Name>,
    },
    Reset {
        option: String,
    },
}

/// Whether a statement that DataFusion answers from `information_schema` shows all tables.
pub(super) fn lists_tables(statement: &SqlStatement) -> bool {
    let SqlStatement::Statement(statement) = statement else {
        return true;
    };
    matches!(
        statement.as_ref(),
        ast::Statement::ShowTables { .. } | ast::Statement::Query(_)
    )
}

pub(super) fn shows_tables(statement: &SqlStatement) -> bool {
    matches!(statement, SqlStatement::Statement(inner) if matches!(**inner, ast::Statement::ShowTables { .. }))
}

impl Statement {
    pub(super) async fn run(self, session: &CosmosSession) -> Result<DataFrame> {
        let account = || session.catalog.account();
        match self {
            Self::Create {
                name,
                if_not_exists,
                properties,
                query,
            } => {
                return create(session, &name, if_not_exists, &properties, query).await;
            }
            Self::Alter { name, properties } => alter(session, &name, &properties).await?,
            Self::Drop {
                name,
                if_exists,
                cascades,
            } => drop_it(session, &name, if_exists, cascades).await?,
            Self::ShowDatabases => {
                return table(
                    session,
                    [(
                        "database_name",
                        sorted(account()?.admin().databases().await?),
                    )],
                );
            }
            Self::ShowTables { database } => {
                return table(
                    session,
                    [(
                        "table_name",
                        sorted(account()?.admin().containers(&database).await?),
                    )],
                );
            }
            Self::ShowProperties { name } => {
                let definition = definition(&account()?, &name).await?;
                let throughput = account()?
                    .admin()
                    .throughput(name.resource())
                    .await
                    .unwrap_or_else(|error| {
                        tracing::warn!("throughput is not shown: {error}");
                        None
                    });
                let (keys, values) = properties::describe(&definition, throughput)
                    .into_iter()
                    .unzip();
                return table(session, [("key", keys), ("value", values)]);
            }
            Self::Refresh { name: Some(name) } => session
                .catalog
                .forget_columns(&name.database, name.container.as_deref()),
            Self::Refresh { name: None } => session.catalog.refresh().await?,
            Self::Reset { option } => SessionSettings::reset(
                session.ctx.state_ref().write().config_mut().options_mut(),
                &option,
            )?,
        }
        nothing(session)
    }
}

fn nothing(session: &CosmosSession) -> Result<DataFrame> {
    Ok(DataFrame::new(
        session.ctx.state(),
        datafusion::logical_expr::LogicalPlanBuilder::empty(false).build()?,
    ))
}

fn sorted(mut names: Vec<String>) -> Vec<String> {
    names.sort();
    names
}

fn table<const N: usize>(
    session: &CosmosSession,
    columns: [(&str, Vec<String>); N],
) -> Result<DataFrame> {
    let columns =
        columns.map(|(name, values)| (name, Arc::new(StringArray::from(values)) as ArrayRef));
    session.ctx.read_batch(RecordBatch::try_from_iter(columns)?)
}

fn missing(name: &Name) -> crate::error::Error {
    crate::error::Error::not_found(name.resource())
}

async fn create(
    session: &CosmosSession,
    name: &Name,
    if_not_exists: bool,
    properties: &Properties,
    query: Option<Box<Query>>,
) -> Result<DataFrame> {
    let account = session.catalog.account()?;
    let definition = match &name.container {
        Some(container) => properties.new_container(container)?,
        None => properties
            .only_throughput()
            .map(|()| json!({ "id": name.database }))?,
    };
    // Whatever strategy the session has, a new container can only be filled.
    let overwriting = CosmosOptions::new().with_write_strategy(WriteStrategy::ItemOverwrite);
    // Whatever is wrong with the query is found before anything is created.
    let (state, mut rows) = (session.ctx.state(), None);
    if let Some(query) = query {
        let query = SqlStatement::Statement(Box::new(ast::Statement::Query(query)));
        let options = account.options.merge(&overwriting);
        let (plan, description) = traced(
            &statement::plan(&state, &session.catalog, query).await?,
            Purpose::Statement,
            &options,
        )?;
        checked_plan(
            plan.schema().inner(),
            &properties.key_paths(),
            &options,
            &Omitted::default(),
            &description,
        )?;
        state.optimize(&plan)?;
        rows = Some((plan, description));
    }
    let is_created = match account
        .admin()
        .create(name.resource(), &definition, properties.throughput()?)
        .await
    {
        Err(error) if error.status() == Some(code::NOT_FOUND) && name.container.is_some() => {
            return Err(crate::error::Error::not_found(format!(
                "{error}. Run CREATE DATABASE cosmos.{} first if the database",
                name.database
            ))
            .into());
        }
        is_created => is_created?,
    };
    session
        .catalog
        .note_created(&name.database, name.container.as_deref());
    match (is_created, rows) {
        (false, _) if !if_not_exists => {
            Err(crate::error::Error::already_exists(name.resource()).into())
        }
        (true, Some(rows)) => {
            let location = name.location()?.to_string();
            session
                .catalog
                .forget_columns(&name.database, name.container.as_deref());
            let action = Action::Copy {
                table_context: session.catalog.context(),
                location: location.clone(),
                options: overwriting,
            };
            let counts = DataFrame::new(
                state,
                action.on(rows, TableReference::bare(location), InsertOp::Append),
            )
            .collect()
            .await?;
            session.ctx.read_batches(counts)
        }
        _ => nothing(session),
    }
}

/// A container's definition. A database has no settings but its throughput, so it gives null.
async fn definition(
    account: &crate::cosmos::CosmosAccount,
    name: &Name,
) -> crate::error::Result<serde_json::Value> {
    let found = match name.container {
        Some(_) => {
            account
                .admin()
                .container_definition(&name.location()?)
                .await?
        }
        None => account
            .admin()
            .exists(name.resource())
            .await?
            .then_some(serde_json::Value::Null),
    };
    found.ok_or_else(|| missing(name))
}

async fn alter(
    session: &CosmosSession,
    name: &Name,
    properties: &Properties,
) -> crate::error::Result<()> {
    let account = session.catalog.account()?;
    let before = definition(&account, name).await?;
    let after = match name.container {
        Some(_) => properties.altered_container(&before)?,
        None => properties.only_throughput().map(|()| before.clone())?,
    };
    if let Some(throughput) = properties.throughput()? {
        account
            .admin()
            .set_throughput(name.resource(), throughput)
            .await?;
    }
    if after != before {
        account
            .admin()
            .replace_container(&name.location()?, &after)
            .await?;
        session
            .catalog
            .forget_columns(&name.database, name.container.as_deref());
    }
    Ok(())
}

async fn drop_it(
    session: &CosmosSession,
    name: &Name,
    if_exists: bool,
    cascades: bool,
) -> crate::error::Result<()> {
    let account = session.catalog.account()?;
    if !account.admin().exists(name.resource()).await? {
        return if if_exists {
            Ok(())
        } else {
            Err(missing(name))
        };
    }
    if name.container.is_none() && !cascades {
        let held = account.admin().containers(&name.database).await?.len();
        if held > 0 {
            return Err(invalid!(
                "{} is not empty: add CASCADE to delete its containers ({held}) and their documents",
                name.resource()
            ));
        }
    }
    account.admin().delete(name.resource()).await?;
    session
        .catalog
        .note_dropped(&name.database, name.container.as_deref());
    Ok(())
}
