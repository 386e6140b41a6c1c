//! `RESTORE {DATABASE | TABLE} name FROM 'folder' [AS OF time] [TBLPROPERTIES (...)] [OPTIONS (...)]`.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, UInt64Array};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::datasource::empty::EmptyTable;
use datafusion::datasource::provider_as_source;
use datafusion::error::Result;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion::prelude::DataFrame;
use futures::future::BoxFuture;
use serde_json::Value;

use super::clauses::{open, parse_options};
use crate::cosmos::Throughput;
use crate::error::{Error, invalid};
use crate::mirror::PointInTime;
use crate::options::{CosmosOptions, key};
use crate::session::commands::command::{Command, Parsed, RunContext, parsed};
use crate::session::commands::create::datafusion_create;
use crate::session::commands::folder_name::FolderName;
use crate::session::commands::name::Name;
use crate::session::commands::parser::CommandParser;
use crate::session::commands::properties::Properties;
use crate::session::effects::Effects;
use crate::session::mirrors::parse_point;
use crate::session::rewrite::table_functions::literal_text;
use crate::transfer::{Overrides, Restore};

#[derive(Debug)]
struct RestoreCommand {
    name: Name,
    folder: FolderName,
    point: Option<PointInTime>,
    properties: Properties,
    options: CosmosOptions,
}

pub(in crate::session::commands) fn parse(parser: &mut CommandParser<'_>) -> Parsed {
    let catalog = parser.default_catalog();
    let usage = || {
        invalid!(
            "write RESTORE DATABASE {catalog}.database FROM 'folder', or RESTORE TABLE {catalog}.database.container FROM 'folder/container'"
        )
    };
    let kind = parser.kind().ok_or_else(usage)?;
    let name = parser.name(kind)?.ok_or_else(usage)?;
    parser.take_keyword(&["FROM"]).ok_or_else(usage)?;
    let folder = FolderName::parse(parser).ok_or_else(usage)?;
    let mut point = None;
    if parser.take_keywords(&["AS", "OF"]) {
        let value = parser.sql.parse_expr()?;
        point = Some(parse_point(
            &literal_text(&value).unwrap_or_else(|| value.to_string()),
            "AS OF",
        )?);
    }
    let properties = if parser.take_keywords(&[kind.properties_keyword()]) {
        parser.properties()?
    } else {
        Properties::default()
    };
    if name.container.is_none() {
        properties.new_definition(name.resource())?;
    }
    properties.throughput()?;
    let options = parse_options(parser, "RESTORE", &[key::KEEP_TTL, key::RESTORE_PROGRESS])?;
    parsed(RestoreCommand {
        name,
        folder,
        point,
        properties,
        options,
    })
}

impl Overrides for Properties {
    fn definition(&self, definition: Value) -> Result<Value, Error> {
        self.applied_to(definition)
    }

    fn throughput(&self) -> Result<Option<Throughput>, Error> {
        self.throughput()
    }
}

impl fmt::Display for RestoreCommand {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "RESTORE {} FROM {:?}", self.name, self.folder)
    }
}

impl Command for RestoreCommand {
    fn verb(&self) -> &'static str {
        "RESTORE"
    }

    /// Its files are the record of its progress.
    fn effects(&self) -> Effects {
        Effects {
            writes_documents: true,
            writes_files: true,
            ..Effects::on_definition(&self.name)
        }
    }

    fn schema(&self) -> Schema {
        Schema::new(vec![Field::new("count", DataType::UInt64, false)])
    }

    /// It is both DDL and DML, so a CREATE stands for it, under an INSERT.
    fn equivalent(&self) -> Result<Option<LogicalPlan>> {
        let target = provider_as_source(Arc::new(EmptyTable::new(Arc::new(Schema::empty()))));
        let create = datafusion_create(&self.name, true)?;
        let insert = LogicalPlanBuilder::insert_into(
            create,
            self.name.to_string(),
            target,
            InsertOp::Append,
        )?;
        insert.build().map(Some)
    }

    fn run<'a>(&'a self, context: RunContext<'a>) -> BoxFuture<'a, Result<DataFrame>> {
        Box::pin(async move {
            let (transfer, folder) = open(&context, &self.name, &self.folder, &self.options)?;
            let restore = Restore {
                confirmation: context.confirmation.clone(),
                context: &transfer,
                folder,
                point: self.point,
                overrides: &self.properties,
            };
            let count = match self.name.container {
                Some(_) => restore.table(self.name.location()?).await?,
                None => restore.database(&self.name.database).await?,
            };
            let columns = vec![Arc::new(UInt64Array::from(vec![count])) as _];
            (context.ctx).read_batch(RecordBatch::try_new(Arc::clone(context.schema), columns)?)
        })
    }
}
