//! `DROP DATABASE` and `DROP TABLE`.

use std::fmt;
use std::sync::Arc;

use datafusion::common::{DFSchema, SchemaReference};
use datafusion::error::Result;
use datafusion::logical_expr::{DdlStatement, DropCatalogSchema, DropTable, LogicalPlan};
use datafusion::prelude::DataFrame;
use futures::future::BoxFuture;

use super::command::{Command, Parsed, RunContext, catalog_named, parsed};
use super::name::Name;
use super::parser::CommandParser;
use crate::cosmos::{CosmosAccount, LastChange};
use crate::error::{Error, invalid};
use crate::lock::lock;
use crate::session::effects::Effects;

#[derive(Debug)]
struct DropCommand {
    name: Name,
    if_exists: bool,
    cascades: bool,
}

pub(super) fn parse(parser: &mut CommandParser<'_>) -> Parsed {
    let Some(kind) = parser.kind() else {
        return Ok(None);
    };
    let if_exists = parser.take_keywords(&["IF", "EXISTS"]);
    let Some(name) = parser.name(kind)? else {
        return Ok(None);
    };
    if !parser.is_fully_qualified {
        // After USE, a short name may be that of a table which the session has defined.
        if let (Some(first), Some(table)) = (parser.catalogs.first_schema(), &name.container)
            && first.has_table(parser.state, table)
        {
            return Ok(None);
        }
        return Err(invalid!(
            "to delete {}, write its whole name, beginning with {}",
            name.resource(),
            name.catalog
        )
        .into());
    }
    let cascades = parser.take_keyword(&["CASCADE", "RESTRICT"]) == Some("CASCADE");
    parsed(DropCommand {
        name,
        if_exists,
        cascades,
    })
}

impl fmt::Display for DropCommand {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "DROP {}", self.name)
    }
}

impl Command for DropCommand {
    fn verb(&self) -> &'static str {
        match self.name.container {
            Some(_) => "DROP TABLE",
            None => "DROP DATABASE",
        }
    }

    fn effects(&self) -> Effects {
        Effects {
            touches_every_row: true,
            ..Effects::on_definition(&self.name)
        }
    }

    fn equivalent(&self) -> Result<Option<LogicalPlan>> {
        let (if_exists, schema) = (self.if_exists, Arc::new(DFSchema::empty()));
        Ok(Some(LogicalPlan::Ddl(match self.name.table() {
            Some(name) => DdlStatement::DropTable(DropTable {
                name,
                if_exists,
                schema,
            }),
            None => DdlStatement::DropCatalogSchema(DropCatalogSchema {
                name: SchemaReference::Full {
                    catalog: self.name.catalog.as_str().into(),
                    schema: self.name.database.as_str().into(),
                },
                if_exists,
                cascade: self.cascades,
                schema,
            }),
        })))
    }

    fn run<'a>(&'a self, context: RunContext<'a>) -> BoxFuture<'a, Result<DataFrame>> {
        Box::pin(async move {
            let (name, catalog) = (
                &self.name,
                catalog_named(context.catalogs, &self.name.catalog)?,
            );
            let account = catalog.account()?;
            if account.admin().exists(name.resource()).await? {
                if !self.cascades {
                    check_has_no_containers(&account, name).await?;
                }
                account.admin().delete(name.resource()).await?;
                lock(&account.pool.write_history).last_change = LastChange::NotSaved;
                catalog.remove_name(&name.database, name.container.as_deref());
            } else if !self.if_exists {
                return Err(Error::not_found(name.resource()).into());
            }
            context.done()
        })
    }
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
