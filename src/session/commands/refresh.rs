//! `REFRESH`, which makes a catalog forget what it has inferred or listed.

use std::fmt;

use datafusion::error::Result;
use datafusion::prelude::DataFrame;
use futures::future::BoxFuture;

use super::command::{Command, Parsed, RunContext, catalog_named, parsed};
use super::name::Name;
use super::parser::CommandParser;
use crate::error::{Error, invalid};
use crate::session::effects::Effects;

#[derive(Debug)]
enum Refresh {
    /// Infers the columns of a container, or of a database's containers, again.
    Columns(Name),
    /// Lists a catalog's names again, and forgets all its inferred columns.
    Catalog(String),
}

pub(super) fn parse(parser: &mut CommandParser<'_>) -> Parsed {
    if let Some(kind) = parser.kind() {
        let name = parser
            .required_name(kind)
            .map_err(|error| match Error::find(&error) {
                Some(own) if cfg!(feature = "mirror") => own
                    .clone()
                    .with_hint("For a mirror, write REFRESH MIRROR")
                    .into(),
                _ => error,
            })?;
        return parsed(Refresh::Columns(name));
    }
    let main = parser.default_catalog();
    let catalog = parser
        .take_keywords(&["CATALOG"])
        .then(|| parser.catalog())
        .flatten();
    let catalog = catalog.ok_or_else(|| {
        invalid!("write REFRESH CATALOG {main}, or REFRESH TABLE {main}.database.container")
    })?;
    parsed(Refresh::Catalog(catalog))
}

impl fmt::Display for Refresh {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Columns(name) => write!(f, "REFRESH {name}"),
            Self::Catalog(catalog) => write!(f, "REFRESH CATALOG {catalog}"),
        }
    }
}

impl Command for Refresh {
    fn verb(&self) -> &'static str {
        "REFRESH"
    }

    fn effects(&self) -> Effects {
        Effects::default()
    }

    fn run<'a>(&'a self, context: RunContext<'a>) -> BoxFuture<'a, Result<DataFrame>> {
        Box::pin(async move {
            match self {
                Self::Columns(name) => catalog_named(context.catalogs, &name.catalog)?
                    .forget_columns(&name.database, name.container.as_deref()),
                Self::Catalog(name) => catalog_named(context.catalogs, name)?.refresh().await?,
            }
            context.done()
        })
    }
}
