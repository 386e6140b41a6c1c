//! `SHOW MIRRORS` and `DESCRIBE HISTORY m`. Neither sends a request to the account.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, RecordBatch, StringArray, TimestampMillisecondArray, UInt64Array,
};
use datafusion::arrow::datatypes::{DataType, Field, Schema, TimeUnit};
use datafusion::common::TableReference;
use datafusion::error::Result;
use datafusion::prelude::DataFrame;
use datafusion::sql::sqlparser::tokenizer::Token;
use futures::future::BoxFuture;

use super::name::{parse_name, resolve};
use crate::mirror::Contents;
use crate::session::commands::command::{Command, Parsed, RunContext, parsed};
use crate::session::commands::parser::CommandParser;
use crate::session::effects::Effects;
use crate::warning::warning;

const UTC: &str = "+00:00";

#[derive(Debug)]
enum Show {
    Mirrors,
    History(TableReference),
}

pub(super) fn parse(parser: &mut CommandParser<'_>) -> Parsed {
    if parser.take_keywords(&["SHOW", "MIRRORS"]) {
        return parsed(Show::Mirrors);
    }
    // Without a further name, it describes a table that is called history.
    let has_name = matches!(parser.sql.peek_nth_token(2).token, Token::Word(_));
    if has_name
        && (parser.take_keywords(&["DESCRIBE", "HISTORY"])
            || parser.take_keywords(&["DESC", "HISTORY"]))
    {
        return parsed(Show::History(parse_name(parser)?));
    }
    Ok(None)
}

impl fmt::Display for Show {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Mirrors => f.write_str("SHOW MIRRORS"),
            Self::History(name) => write!(f, "DESCRIBE HISTORY {name}"),
        }
    }
}

impl Command for Show {
    fn verb(&self) -> &'static str {
        match self {
            Self::Mirrors => "SHOW",
            Self::History(_) => "DESCRIBE",
        }
    }

    fn effects(&self) -> Effects {
        Effects::default()
    }

    fn schema(&self) -> Schema {
        let text = |name| Field::new(name, DataType::Utf8, true);
        let count = |name| Field::new(name, DataType::UInt64, true);
        let time = |name| {
            Field::new(
                name,
                DataType::Timestamp(TimeUnit::Millisecond, Some(UTC.into())),
                true,
            )
        };
        Schema::new(match self {
            Self::Mirrors => vec![
                text("name"),
                text("container"),
                text("location"),
                count("version"),
                count("documents"),
                count("bytes"),
                time("checked_at"),
                text("deletes_from"),
            ],
            Self::History(_) => vec![
                count("version"),
                time("timestamp"),
                text("operation"),
                count("written"),
                count("deleted"),
                count("documents"),
            ],
        })
    }

    fn run<'a>(&'a self, context: RunContext<'a>) -> BoxFuture<'a, Result<DataFrame>> {
        Box::pin(async move {
            let columns = match self {
                Self::Mirrors => mirrors(&context).await?,
                Self::History(name) => {
                    let commits = resolve(name, &context)?
                        .mirror()
                        .await?
                        .mirror
                        .history()
                        .await?;
                    let each = || commits.iter();
                    vec![
                        counts(each().map(|it| Some(it.version))),
                        times(each().map(|it| it.time)),
                        texts(each().map(|it| it.operation.clone())),
                        counts(each().map(|it| it.written)),
                        counts(each().map(|it| it.deleted)),
                        counts(each().map(|it| it.rows)),
                    ]
                }
            };
            (context.ctx).read_batch(RecordBatch::try_new(Arc::clone(context.schema), columns)?)
        })
    }
}

/// Returns the columns of SHOW MIRRORS. A mirror that cannot be read has only the first three.
async fn mirrors(context: &RunContext<'_>) -> Result<Vec<ArrayRef>> {
    let mut found = Vec::new();
    for name in own_tables(context) {
        let resolved = resolve(&name, context)?;
        if let Ok(named) = resolved.mirror().await {
            let contents = named
                .mirror
                .committed()
                .await
                .inspect_err(|error| warning!("{error}"))
                .ok();
            let short = TableReference::bare(name.table());
            let is_default = resolve(&short, context).is_ok_and(|it| it.name == resolved.name);
            found.push((if is_default { short } else { name }, named, contents));
        }
    }
    found.sort_by(|a, b| a.0.cmp(&b.0));
    let stored = || found.iter().map(|(_, _, contents)| contents.as_deref());
    let deletes_from = |it: &Contents| {
        if it.state.has_deletes_in_feed() {
            "feed"
        } else {
            "counts"
        }
    };
    Ok(vec![
        texts(found.iter().map(|(name, ..)| Some(name.to_quoted_string()))),
        texts(
            found
                .iter()
                .map(|(_, named, _)| Some(named.location.to_string())),
        ),
        texts(
            found
                .iter()
                .map(|(_, named, _)| Some(named.mirror.folder.display_path.clone())),
        ),
        counts(stored().map(|it| it.map(Contents::version))),
        counts(stored().map(|it| it.map(Contents::rows))),
        counts(stored().map(|it| it.map(Contents::bytes))),
        times(stored().map(|it| Some(it?.state.checked_at))),
        texts(stored().map(|it| Some(deletes_from(it?).to_owned()))),
    ])
}

/// Returns the names of the tables that are in no Cosmos catalog.
fn own_tables(context: &RunContext<'_>) -> Vec<TableReference> {
    let mut names = Vec::new();
    for catalog_name in context.ctx.catalog_names() {
        let catalog = context
            .ctx
            .catalog(&catalog_name)
            .filter(|_| context.catalogs.get(&catalog_name).is_none());
        for schema_name in catalog.iter().flat_map(|it| it.schema_names()) {
            let schema = catalog.as_ref().and_then(|it| it.schema(&schema_name));
            let full = |table: String| TableReference::full(&*catalog_name, &*schema_name, table);
            names.extend(schema.iter().flat_map(|it| it.table_names()).map(full));
        }
    }
    names
}

fn texts(values: impl Iterator<Item = Option<String>>) -> ArrayRef {
    Arc::new(values.collect::<StringArray>())
}

fn counts(values: impl Iterator<Item = Option<u64>>) -> ArrayRef {
    Arc::new(values.collect::<UInt64Array>())
}

fn times(values: impl Iterator<Item = Option<i64>>) -> ArrayRef {
    Arc::new(
        values
            .collect::<TimestampMillisecondArray>()
            .with_timezone(UTC),
    )
}
