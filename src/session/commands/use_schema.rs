//! `USE`, which sets DataFusion's default catalog and schema.

use std::fmt;

use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{LogicalPlan, SetVariable, Statement};
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion::sql::sqlparser::tokenizer::Token;
use futures::future::BoxFuture;

use super::command::{Command, Parsed, RunContext, parsed};
use super::parser::CommandParser;
use crate::cosmos::{Resource, checked_name};
use crate::error::{Error, invalid};
use crate::session::catalogs::{Catalogs, SchemaName};
use crate::session::effects::Effects;

#[derive(Debug)]
struct Use {
    parts: Vec<String>,
}

/// Parses `USE [DATABASE] name`, where the name is a catalog's, a database's, or both.
pub(super) fn parse(parser: &mut CommandParser<'_>) -> Parsed {
    // A database may be named like one of the keywords.
    if matches!(parser.sql.peek_nth_token(1).token, Token::Word(_)) {
        parser.take_keyword(&["DATABASE", "SCHEMA", "NAMESPACE", "CATALOG"]);
    }
    match parser.name_parts() {
        parts if (1..=2).contains(&parts.len()) => parsed(Use { parts }),
        _ => Err(invalid!("write USE {}.database", parser.default_catalog()).into()),
    }
}

impl fmt::Display for Use {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "USE {}", self.parts.join("."))
    }
}

impl Command for Use {
    fn verb(&self) -> &'static str {
        "USE"
    }

    fn effects(&self) -> Effects {
        Effects::on_session()
    }

    fn equivalent(&self) -> Result<Option<LogicalPlan>> {
        let setting = Statement::SetVariable(SetVariable {
            variable: "datafusion.catalog.default_schema".to_owned(),
            value: self.parts.join("."),
        });
        Ok(Some(LogicalPlan::Statement(setting)))
    }

    fn run<'a>(&'a self, context: RunContext<'a>) -> BoxFuture<'a, Result<DataFrame>> {
        Box::pin(async move {
            use_schema(&self.parts, context.ctx, context.catalogs).await?;
            context.done()
        })
    }
}

/// Makes a name the session's default. It fails if the database does not exist.
async fn use_schema(parts: &[String], ctx: &SessionContext, catalogs: &Catalogs) -> Result<()> {
    let state = ctx.state();
    let defaults = &state.config_options().catalog;
    let current = SchemaName {
        catalog: defaults.default_catalog.clone(),
        schema: defaults.default_schema.clone(),
    };
    let first = catalogs.first_schema().unwrap_or(&current);
    let (catalog, schema) = match parts {
        [catalog, schema] => (catalog, Some(schema)),
        [catalog] if ctx.catalog(catalog).is_some() => (catalog, None),
        [schema]
            if catalogs.get(&current.catalog).is_none()
                && has_schema(&state, &current.catalog, schema) =>
        {
            (&current.catalog, Some(schema))
        }
        parts => (&catalogs.current(&state).name, parts.first()),
    };
    match (catalogs.get(catalog), schema) {
        (Some(cosmos), Some(database)) => {
            let resource = Resource {
                database: checked_name(database)?,
                container: None,
            };
            if !cosmos.account()?.admin().exists(resource).await? {
                return Err(Error::not_found(resource).into());
            }
            cosmos.add_name(database, None);
        }
        (None, Some(schema)) if !has_schema(&state, catalog, schema) => {
            return Err(invalid!(
                "there is no schema {catalog}.{schema}: for a database, write USE {}.{schema}",
                catalogs.current(&state).name
            )
            .into());
        }
        _ => {}
    }
    if catalogs.get(catalog).is_some() && catalogs.get(&current.catalog).is_none() {
        catalogs.first_schema.get_or_init(|| current.clone());
    }
    let shared = ctx.state_ref();
    let mut shared = shared.write();
    let defaults = &mut shared.config_mut().options_mut().catalog;
    defaults.default_catalog.clone_from(catalog);
    defaults
        .default_schema
        .clone_from(schema.unwrap_or(&first.schema));
    Ok(())
}

fn has_schema(state: &SessionState, catalog: &str, schema: &str) -> bool {
    let catalog = state.catalog_list().catalog(catalog);
    catalog.is_some_and(|catalog| catalog.schema(schema).is_some())
}
