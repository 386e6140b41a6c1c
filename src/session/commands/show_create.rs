//! `SHOW CREATE TABLE` of a container.

use std::fmt;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::error::Result;
use datafusion::prelude::DataFrame;
use datafusion::sql::sqlparser::keywords::ALL_KEYWORDS;
use futures::future::BoxFuture;

use super::command::{Command, Parsed, RunContext, catalog_named, parsed};
use super::name::Name;
use super::parser::{CommandParser, ObjectKind};
use super::stored::properties_of;
use crate::session::effects::Effects;

#[derive(Debug)]
struct ShowCreate(Name);

/// Parses what follows `SHOW CREATE TABLE`. A view or an external table is left to DataFusion.
pub(super) fn parse(parser: &mut CommandParser<'_>) -> Parsed {
    let Some(name) = parser.name(ObjectKind::Table)? else {
        return Ok(None);
    };
    let is_in_session = !parser.is_fully_qualified
        && (parser
            .catalogs
            .first_schema()
            .zip(name.container.as_deref()))
        .is_some_and(|(first, table)| first.has_table(parser.state, table));
    if is_in_session {
        return Ok(None);
    }
    parsed(ShowCreate(name))
}

impl fmt::Display for ShowCreate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SHOW CREATE TABLE {}", self.0)
    }
}

impl Command for ShowCreate {
    fn verb(&self) -> &'static str {
        "SHOW"
    }

    fn effects(&self) -> Effects {
        Effects::default()
    }

    /// These are DataFusion's columns for a view.
    fn schema(&self) -> Schema {
        let names = ["table_catalog", "table_schema", "table_name", "definition"];
        Schema::new(
            names
                .map(|name| Field::new(name, DataType::Utf8, false))
                .to_vec(),
        )
    }

    fn run<'a>(&'a self, context: RunContext<'a>) -> BoxFuture<'a, Result<DataFrame>> {
        Box::pin(async move {
            let Name {
                catalog,
                database,
                container,
            } = &self.0;
            let account = catalog_named(context.catalogs, catalog)?.account()?;
            let properties: Vec<String> = (properties_of(&account, &self.0).await?.into_iter())
                .map(|(name, value)| format!("  {name} = '{}'", value.replace('\'', "''")))
                .collect();
            let names = [catalog, database].into_iter().chain(container);
            let full_name: Vec<String> = names.clone().map(|name| as_identifier(name)).collect();
            let statement = format!(
                "CREATE TABLE {} TBLPROPERTIES (\n{}\n)",
                full_name.join("."),
                properties.join(",\n")
            );
            context.table(
                names
                    .cloned()
                    .chain([statement])
                    .map(|it| vec![it])
                    .collect(),
            )
        })
    }
}

/// Quotes a name unless every session reads it as it is.
fn as_identifier(name: &str) -> String {
    if ALL_KEYWORDS.contains(&name.to_uppercase().as_str()) {
        return format!("\"{name}\"");
    }
    datafusion::common::utils::quote_identifier(name).into_owned()
}
