//! Runs a planned statement about databases and containers.

use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray};
use datafusion::error::Result;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion::prelude::{DataFrame, SessionContext};
use serde_json::Value;

use super::node::CosmosDdl;
use super::properties::{Properties, describe};
use super::statement::{Name, Statement, catalog_named};
use super::use_schema::use_schema;
use crate::catalog::CosmosCatalog;
use crate::cosmos::CosmosAccount;
use crate::error::{Error, ErrorKind, invalid};
use crate::options::settings::SessionSettings;
use crate::session::catalogs::Catalogs;
use crate::warning::warning;

/// Runs the statement, and returns its rows if it has any.
pub(in crate::session) async fn run(
    node: &CosmosDdl,
    ctx: &SessionContext,
    catalogs: &Catalogs,
) -> Result<DataFrame> {
    let catalog = |name: &str| catalog_named(catalogs, name);
    let table = |columns: Vec<Vec<String>>| {
        let arrays = columns
            .into_iter()
            .map(|values| Arc::new(StringArray::from(values)) as ArrayRef);
        ctx.read_batch(RecordBatch::try_new(
            Arc::clone(node.output.schema().inner()),
            arrays.collect(),
        )?)
    };
    match &node.statement {
        Statement::Create {
            name,
            if_not_exists,
            properties,
            ..
        } => {
            let is_created = create(catalog(&name.catalog)?, name, properties).await?;
            if !is_created && !if_not_exists {
                return Err(Error::already_exists(name.resource()).into());
            }
            if is_created && name.container.is_some() {
                let account = catalog(&name.catalog)?.account()?;
                wait_until_ready(&account, name, node.write.is_some()).await?;
            }
            match &node.write {
                Some(write) if is_created => return fill(ctx, name, write).await,
                Some(_) => warning!(
                    "{} exists, so the query was not run: use INSERT INTO to add its rows",
                    name.resource()
                ),
                None => {}
            }
        }
        Statement::Alter { name, properties } => {
            alter(catalog(&name.catalog)?, name, properties).await?
        }
        Statement::Drop {
            name,
            if_exists,
            cascades,
        } => {
            let catalog = catalog(&name.catalog)?;
            let account = catalog.account()?;
            if account.admin().exists(name.resource()).await? {
                if !cascades {
                    check_has_no_containers(&account, name).await?;
                }
                account.admin().delete(name.resource()).await?;
                catalog.remove_name(&name.database, name.container.as_deref());
            } else if !if_exists {
                return Err(Error::not_found(name.resource()).into());
            }
        }
        Statement::ShowDatabases { catalog: name } => {
            let databases = catalog(name)?.account()?.admin().databases().await?;
            return table(vec![sorted(databases)]);
        }
        Statement::ShowTables { name } => {
            let account = catalog(&name.catalog)?.account()?;
            return table(vec![sorted(
                account.admin().containers(&name.database).await?,
            )]);
        }
        Statement::ShowProperties { name } => {
            let (keys, values) = properties_of(&catalog(&name.catalog)?.account()?, name)
                .await?
                .into_iter()
                .unzip();
            return table(vec![keys, values]);
        }
        Statement::Refresh { name } => {
            catalog(&name.catalog)?.forget_columns(&name.database, name.container.as_deref())
        }
        Statement::RefreshCatalog { catalog: name } => catalog(name)?.refresh().await?,
        Statement::Use { parts } => use_schema(parts, ctx, catalogs).await?,
        Statement::Reset { option } => {
            SessionSettings::reset(ctx.state_ref().write().config_mut().options_mut(), option)?;
        }
    }
    Ok(DataFrame::new(
        ctx.state(),
        LogicalPlanBuilder::empty(false).build()?,
    ))
}

fn sorted(mut names: Vec<String>) -> Vec<String> {
    names.sort();
    names
}

/// Creates a database or a container. Returns false if it already existed.
async fn create(
    catalog: &CosmosCatalog,
    name: &Name,
    properties: &Properties,
) -> Result<bool, Error> {
    let (account, definition) = (
        catalog.account()?,
        properties.new_definition(name.resource())?,
    );
    let is_created = match account
        .admin()
        .create(name.resource(), &definition, properties.throughput()?)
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

/// Waits until a new container and its ranges can be read. A region's gateway may not know of it
/// for some time after it was created. Unless the container `is_needed` at once, it waits only
/// while the service says that it is on its way.
async fn wait_until_ready(
    account: &CosmosAccount,
    name: &Name,
    is_needed: bool,
) -> Result<(), Error> {
    const TIMEOUT: Duration = Duration::from_secs(60);
    const PAUSE: Duration = Duration::from_millis(500);
    let started = Instant::now();
    while let Err(error) = account.open_container(name.location()?).await {
        let kind = error.kind();
        // Any other error is left to the statement that uses the container.
        if kind != ErrorKind::Unavailable && !(kind == ErrorKind::NotFound && is_needed) {
            break;
        }
        if started.elapsed() > TIMEOUT {
            warning!(
                "{} was created, but cannot be read after a minute: {error}",
                name.resource()
            );
            break;
        }
        tokio::time::sleep(PAUSE).await;
    }
    Ok(())
}

/// Runs the write of a CREATE TABLE AS, and returns its count.
async fn fill(ctx: &SessionContext, name: &Name, write: &LogicalPlan) -> Result<DataFrame> {
    let counts = DataFrame::new(ctx.state(), write.clone()).collect().await;
    ctx.read_batches(counts.inspect_err(|_| {
        warning!(
            "{} was created and remains, with any rows written so far: fill it with INSERT INTO, or \
             drop it and run this statement again",
            name.resource()
        );
    })?)
}

/// Sets the throughput if it is given, and replaces a container's definition if that changes.
async fn alter(catalog: &CosmosCatalog, name: &Name, properties: &Properties) -> Result<(), Error> {
    let account = catalog.account()?;
    let before = definition(&account, name).await?;
    let after = properties.altered_definition(name.resource(), &before)?;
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
        catalog.forget_columns(&name.database, name.container.as_deref());
    }
    Ok(())
}

/// Fails if `name` is a database that has containers, which only CASCADE may drop.
async fn check_has_no_containers(account: &CosmosAccount, name: &Name) -> Result<(), Error> {
    if name.container.is_some() {
        return Ok(());
    }
    match account.admin().containers(&name.database).await?.len() {
        0 => Ok(()),
        count => Err(invalid!(
            "{} is not empty: add CASCADE to delete its containers ({count}) and their documents",
            name.resource()
        )),
    }
}

/// Reads the properties to show. If the throughput cannot be read, it is left out with a warning.
async fn properties_of(
    account: &CosmosAccount,
    name: &Name,
) -> Result<Vec<(String, String)>, Error> {
    let definition = definition(account, name).await?;
    let throughput = account
        .admin()
        .throughput(name.resource())
        .await
        .unwrap_or_else(|error| {
            warning!("throughput is not shown: {error}");
            None
        });
    Ok(describe(&definition, throughput))
}

/// Reads a container's definition. A database has no settings but its throughput, so its definition
/// is null.
async fn definition(account: &CosmosAccount, name: &Name) -> Result<Value, Error> {
    let admin = account.admin();
    let found = match name.container {
        Some(_) => admin.container_definition(&name.location()?).await?,
        None => admin.exists(name.resource()).await?.then_some(Value::Null),
    };
    found.ok_or_else(|| Error::not_found(name.resource()))
}
