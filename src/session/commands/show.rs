//! `SHOW` and `DESCRIBE` of databases, containers and their properties.

use std::fmt;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::error::Result;
use datafusion::prelude::DataFrame;
use futures::future::BoxFuture;

use super::command::{Command, Parsed, RunContext, catalog_named, parsed};
use super::name::Name;
use super::parser::{CommandParser, ObjectKind};
use super::stored::properties_of;
use super::{show_create, show_undo};
use crate::session::effects::Effects;

#[derive(Debug)]
enum Show {
    Databases { catalog: String },
    Tables(Name),
    Properties(Name),
}

pub(super) fn parse(parser: &mut CommandParser<'_>) -> Parsed {
    if parser.take_keywords(&["UNDO"]) {
        return show_undo::parse(parser);
    }
    if parser.take_keywords(&["CREATE", "TABLE"]) {
        return show_create::parse(parser);
    }
    let subjects = [
        "DATABASES",
        "SCHEMAS",
        "NAMESPACES",
        "TABLES",
        "TBLPROPERTIES",
        "DBPROPERTIES",
    ];
    let show = match parser.take_keyword(&subjects) {
        Some("TABLES") if parser.take_keyword(&["IN", "FROM"]).is_some() => {
            parser.name(ObjectKind::Database)?.map(Show::Tables)
        }
        None | Some("TABLES") => None,
        Some("TBLPROPERTIES") => Some(Show::Properties(parser.required_name(ObjectKind::Table)?)),
        Some("DBPROPERTIES") => Some(Show::Properties(
            parser.required_name(ObjectKind::Database)?,
        )),
        Some(_) => {
            let catalog = match parser.take_keyword(&["IN", "FROM"]) {
                Some(_) => parser.catalog(),
                None => Some(parser.default_catalog()),
            };
            catalog.map(|catalog| Show::Databases { catalog })
        }
    };
    show.map_or(Ok(None), parsed)
}

/// A plain `DESCRIBE` of a table shows its columns, and is left to DataFusion.
pub(super) fn parse_describe(parser: &mut CommandParser<'_>) -> Parsed {
    let kind = parser.kind().unwrap_or(ObjectKind::Table);
    let is_extended = parser.take_keywords(&["EXTENDED"]);
    match parser.name(kind)? {
        Some(name) if is_extended || kind == ObjectKind::Database => parsed(Show::Properties(name)),
        _ => Ok(None),
    }
}

impl fmt::Display for Show {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Databases { catalog } => write!(f, "SHOW DATABASES IN {catalog}"),
            Self::Tables(name) => write!(f, "SHOW TABLES IN {name}"),
            Self::Properties(name) => write!(f, "DESCRIBE EXTENDED {name}"),
        }
    }
}

impl Command for Show {
    fn verb(&self) -> &'static str {
        "SHOW"
    }

    fn effects(&self) -> Effects {
        Effects::default()
    }

    fn schema(&self) -> Schema {
        let text = |name| Field::new(name, DataType::Utf8, false);
        Schema::new(match self {
            Self::Databases { .. } => vec![text("database_name")],
            Self::Tables(_) => vec![text("table_name")],
            Self::Properties(_) => vec![text("key"), text("value")],
        })
    }

    fn run<'a>(&'a self, context: RunContext<'a>) -> BoxFuture<'a, Result<DataFrame>> {
        Box::pin(async move {
            let account = |catalog: &str| catalog_named(context.catalogs, catalog)?.account();
            let columns = match self {
                Self::Databases { catalog } => {
                    vec![sorted(account(catalog)?.admin().databases().await?)]
                }
                Self::Tables(name) => {
                    let account = account(&name.catalog)?;
                    vec![sorted(account.admin().containers(&name.database).await?)]
                }
                Self::Properties(name) => {
                    let properties = properties_of(&account(&name.catalog)?, name).await?;
                    let (keys, values) = properties.into_iter().unzip();
                    vec![keys, values]
                }
            };
            context.table(columns)
        })
    }
}

fn sorted(mut names: Vec<String>) -> Vec<String> {
    names.sort();
    names
}
