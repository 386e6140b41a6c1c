//! `ALTER DATABASE` and `ALTER TABLE`, which set properties.

use std::fmt;

use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::DataFrame;
use futures::future::BoxFuture;

use super::command::{Command, Parsed, RunContext, catalog_named, parsed};
use super::create::datafusion_create;
use super::name::Name;
use super::parser::CommandParser;
use super::properties::Properties;
use super::stored::definition;
use crate::catalog::CosmosCatalog;
use crate::error::{Error, invalid};
use crate::session::effects::Effects;

#[derive(Debug)]
struct Alter {
    name: Name,
    properties: Properties,
}

pub(super) fn parse(parser: &mut CommandParser<'_>) -> Parsed {
    let Some(kind) = parser.kind() else {
        return Ok(None);
    };
    let Some(name) = parser.name(kind)? else {
        return Ok(None);
    };
    let word = kind.properties_keyword();
    if !parser.take_keywords(&["SET", word]) {
        return Err(invalid!(
            "{} can only be altered with SET {word} (...): it has no columns, and cannot be \
                 renamed",
            name.resource()
        )
        .into());
    }
    let properties = parser.properties()?;
    // Mistakes in the properties are found before anything is changed.
    properties.altered_definition(name.resource(), &serde_json::json!({}))?;
    properties.throughput()?;
    parsed(Alter { name, properties })
}

impl fmt::Display for Alter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ALTER {}", self.name)
    }
}

impl Command for Alter {
    fn verb(&self) -> &'static str {
        match self.name.container {
            Some(_) => "ALTER TABLE",
            None => "ALTER DATABASE",
        }
    }

    fn effects(&self) -> Effects {
        Effects::on_definition(&self.name)
    }

    /// DataFusion has no ALTER, so a CREATE stands for it.
    fn equivalent(&self) -> Result<Option<LogicalPlan>> {
        datafusion_create(&self.name, true).map(Some)
    }

    fn run<'a>(&'a self, context: RunContext<'a>) -> BoxFuture<'a, Result<DataFrame>> {
        Box::pin(async move {
            let catalog = catalog_named(context.catalogs, &self.name.catalog)?;
            alter(catalog, &self.name, &self.properties).await?;
            context.done()
        })
    }
}

/// Replaces a container's definition if that changes, and sets the throughput if it is given.
async fn alter(catalog: &CosmosCatalog, name: &Name, properties: &Properties) -> Result<(), Error> {
    let account = catalog.account()?;
    let before = definition(&account, name).await?;
    let after = properties.altered_definition(name.resource(), &before)?;
    if after != before {
        account
            .admin()
            .replace_container(&name.location()?, &after)
            .await?;
        catalog.forget_columns(&name.database, name.container.as_deref());
    }
    if let Some(throughput) = properties.throughput()? {
        account
            .admin()
            .set_throughput(name.resource(), throughput)
            .await?;
    }
    Ok(())
}
