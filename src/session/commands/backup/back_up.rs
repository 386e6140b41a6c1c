//! `BACKUP {DATABASE | TABLE} name TO 'folder' [FULL] [OPTIONS (...)]`.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, RecordBatch, StringArray, UInt64Array};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::DataFrame;
use futures::future::BoxFuture;

use super::clauses::{open, parse_options};
use crate::error::invalid;
use crate::options::{CosmosOptions, key};
use crate::session::commands::command::{Command, Parsed, RunContext, parsed};
use crate::session::commands::create::datafusion_create;
use crate::session::commands::folder_name::FolderName;
use crate::session::commands::name::Name;
use crate::session::commands::parser::CommandParser;
use crate::session::effects::Effects;
use crate::transfer::{BackedUp, Backup};

#[derive(Debug)]
struct BackUp {
    name: Name,
    folder: FolderName,
    is_full: bool,
    options: CosmosOptions,
}

pub(in crate::session::commands) fn parse(parser: &mut CommandParser<'_>) -> Parsed {
    let catalog = parser.default_catalog();
    let usage = || {
        invalid!(
            "write BACKUP DATABASE {catalog}.database TO 'folder', or BACKUP TABLE {catalog}.database.container TO 'folder'"
        )
    };
    let kind = parser.kind().ok_or_else(usage)?;
    let name = parser.name(kind)?.ok_or_else(usage)?;
    parser.take_keyword(&["TO"]).ok_or_else(usage)?;
    parsed(BackUp {
        name,
        folder: FolderName::parse(parser).ok_or_else(usage)?,
        is_full: parser.take_keywords(&["FULL"]),
        options: parse_options(parser, "BACKUP", &[key::BACKUP_RETENTION, key::WRITE_DELAY])?,
    })
}

impl fmt::Display for BackUp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "BACKUP {} TO {:?}", self.name, self.folder)
    }
}

impl Command for BackUp {
    fn verb(&self) -> &'static str {
        "BACKUP"
    }

    fn effects(&self) -> Effects {
        Effects::on_files(format!("{:?}", self.folder))
    }

    fn schema(&self) -> Schema {
        let count = |name| Field::new(name, DataType::UInt64, false);
        Schema::new(vec![
            Field::new("container", DataType::Utf8, false),
            count("version"),
            count("documents"),
            count("written"),
            count("deleted"),
            Field::new("request_charge", DataType::Float64, false),
        ])
    }

    /// It counts as DDL, as the statements that change a mirror do.
    fn equivalent(&self) -> Result<Option<LogicalPlan>> {
        datafusion_create(&self.name, true).map(Some)
    }

    fn run<'a>(&'a self, context: RunContext<'a>) -> BoxFuture<'a, Result<DataFrame>> {
        Box::pin(async move {
            let (transfer, folder) = open(&context, &self.name, &self.folder, &self.options)?;
            let backup = Backup {
                context: &transfer,
                folder,
                is_full: self.is_full,
            };
            let results = match self.name.container {
                Some(_) => backup.table(self.name.location()?).await?,
                None => backup.database(&self.name.database).await?,
            };
            let counts = |count: fn(&BackedUp) -> Option<u64>| -> ArrayRef {
                Arc::new(results.iter().map(count).collect::<UInt64Array>())
            };
            let columns: Vec<ArrayRef> = vec![
                Arc::new(StringArray::from_iter_values(
                    results.iter().map(|it| &it.container),
                )),
                counts(|it| Some(it.commit.version)),
                counts(|it| it.commit.rows),
                counts(|it| it.commit.written),
                counts(|it| it.commit.deleted),
                Arc::new(Float64Array::from_iter_values(
                    results.iter().map(|it| it.request_charge),
                )),
            ];
            (context.ctx).read_batch(RecordBatch::try_new(Arc::clone(context.schema), columns)?)
        })
    }
}
