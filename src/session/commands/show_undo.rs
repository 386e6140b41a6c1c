//! `SHOW UNDO [IN catalog]`.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray, UInt64Array};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::error::Result;
use datafusion::prelude::DataFrame;
use futures::future::BoxFuture;
use futures::{StreamExt, TryStreamExt, stream};

use super::command::{Command, Parsed, RunContext, parsed};
use super::parser::CommandParser;
use super::undo::{folder_of, parse_catalog};
use crate::session::effects::Effects;
use crate::write::undo::folder::SavedStatement;

/// How many statements are read at a time.
const CONCURRENT_READS: usize = 16;

#[derive(Debug)]
struct ShowUndo {
    catalog: String,
}

/// Parses what follows `SHOW UNDO`.
pub(super) fn parse(parser: &mut CommandParser<'_>) -> Parsed {
    let catalog = parse_catalog(parser)?.unwrap_or_else(|| parser.default_catalog());
    parsed(ShowUndo { catalog })
}

impl fmt::Display for ShowUndo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SHOW UNDO IN {}", self.catalog)
    }
}

impl Command for ShowUndo {
    fn verb(&self) -> &'static str {
        "SHOW"
    }

    fn effects(&self) -> Effects {
        Effects::default()
    }

    fn schema(&self) -> Schema {
        let text = |name| Field::new(name, DataType::Utf8, false);
        Schema::new(vec![
            Field::new("number", DataType::UInt64, false),
            text("state"),
            Field::new("documents", DataType::UInt64, true),
            text("statement"),
            text("started_at"),
            text("container"),
            text("account"),
        ])
    }

    fn run<'a>(&'a self, context: RunContext<'a>) -> BoxFuture<'a, Result<DataFrame>> {
        Box::pin(async move {
            let folder = folder_of(&self.catalog, &context.ctx.state(), context.catalogs)?;
            let numbers = folder.numbers().await?.into_iter().rev();
            let reads: Vec<_> = numbers.map(|number| folder.statement(number)).collect();
            let found: Vec<_> =
                (stream::iter(reads).buffered(CONCURRENT_READS).try_collect()).await?;
            let statements = || found.iter().flatten();
            let numbers = |value: fn(&SavedStatement) -> Option<u64>| -> ArrayRef {
                Arc::new(statements().map(value).collect::<UInt64Array>())
            };
            let texts = |value: fn(&SavedStatement) -> String| -> ArrayRef {
                Arc::new(StringArray::from(
                    statements().map(value).collect::<Vec<_>>(),
                ))
            };
            let columns = vec![
                numbers(|it| Some(it.number)),
                texts(|it| it.state().to_owned()),
                numbers(|it| it.end.as_ref().map(|end| end.documents)),
                texts(|it| it.header.statement.clone()),
                texts(|it| it.header.started_at.clone()),
                texts(|it| it.header.location.to_string()),
                texts(|it| it.header.endpoint.clone()),
            ];
            (context.ctx).read_batch(RecordBatch::try_new(Arc::clone(context.schema), columns)?)
        })
    }
}
