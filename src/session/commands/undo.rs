//! `UNDO [number] [IN catalog]`, and `SHOW UNDO [IN catalog]`.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray, UInt64Array};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{TableReference, internal_datafusion_err};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion::prelude::DataFrame;
use datafusion::sql::sqlparser::tokenizer::Token;
use futures::future::{BoxFuture, ready};
use futures::{StreamExt, TryStreamExt, stream};

use super::command::{Command, Parsed, RunContext, catalog_named, parsed};
use super::parser::CommandParser;
use crate::documents::output::WriteInput;
use crate::error::{Error, excerpt, invalid};
use crate::lock::lock;
use crate::options::CosmosOptions;
use crate::session::catalogs::{Catalogs, NamedCatalog};
use crate::session::effects::Effects;
use crate::table::write_target::WriteAction;
use crate::write::undo::folder::{SavedStatement, UndoFolder};

/// How many statements `SHOW UNDO` reads at a time.
const CONCURRENT_READS: usize = 16;

#[derive(Debug)]
struct Undo {
    /// The statement to undo. By default it is the latest that is not yet undone.
    number: Option<u64>,
    /// The catalog whose options name the folder.
    catalog: String,
}

#[derive(Debug)]
struct ShowUndo {
    catalog: String,
}

pub(super) fn parse(parser: &mut CommandParser<'_>) -> Parsed {
    let has_number = matches!(parser.sql.peek_token().token, Token::Number(..));
    parsed(Undo {
        number: (has_number.then(|| parser.sql.parse_literal_uint())).transpose()?,
        catalog: parse_catalog(parser)?,
    })
}

/// Parses what follows `SHOW UNDO`.
pub(super) fn parse_show(parser: &mut CommandParser<'_>) -> Parsed {
    let catalog = parse_catalog(parser)?;
    parsed(ShowUndo { catalog })
}

fn parse_catalog(parser: &mut CommandParser<'_>) -> Result<String, Error> {
    let default = parser.default_catalog();
    if !parser.take_keywords(&["IN"]) {
        return Ok(default);
    }
    (parser.catalog()).ok_or_else(|| invalid!("IN takes the name of a catalog, such as {default}"))
}

fn folder_of(
    catalog: &str,
    state: &SessionState,
    catalogs: &Catalogs,
) -> Result<UndoFolder, Error> {
    let options = catalog_named(catalogs, catalog)?.context().options();
    UndoFolder::from_options(&options, state.runtime_env())?.ok_or_else(|| {
        invalid!(
            "nothing can be undone without a folder: SET cosmos.write.undoLocation to the one that \
             the write had. For that of another profile, add IN and its name"
        )
    })
}

impl Undo {
    /// Finds the statement to undo.
    async fn statement(
        &self,
        folder: &UndoFolder,
        catalogs: &Catalogs,
    ) -> Result<SavedStatement, Error> {
        let path = folder.display_path();
        if let Some(number) = self.number {
            return (folder.statement(number).await?)
                .ok_or_else(|| invalid!("{path} has no statement {number}: SHOW UNDO lists them"));
        }
        let last_path = lock(&catalogs.main.catalog.context().pool.last_undo_path).clone();
        if let Some(other) = last_path.filter(|last| last.as_deref() != Some(path)) {
            let place = other.map_or("not saved".to_owned(), |other| format!("saved in {other}"));
            return Err(invalid!(
                "this session's last write was {place}, so there is nothing of it in {path}. To undo \
                 an earlier statement, give its number from SHOW UNDO"
            ));
        }
        for number in folder.numbers().await?.into_iter().rev() {
            if let Some(statement) = folder.statement(number).await?
                && statement.can_be_undone()
            {
                return Ok(statement);
            }
        }
        Err(invalid!("there is nothing to undo in {path}"))
    }

    /// Finds a catalog of the account that a statement ran on.
    fn catalog_for<'a>(
        &self,
        statement: &SavedStatement,
        catalogs: &'a Catalogs,
    ) -> Result<&'a NamedCatalog, Error> {
        let endpoint = &statement.header.endpoint;
        let options = |named: &NamedCatalog| named.catalog.context().base;
        (catalogs.iter())
            .filter(|named| options(named).account().endpoint.as_ref() == Some(endpoint))
            .min_by_key(|named| (named.name != self.catalog, options(named).is_read_only))
            .ok_or_else(|| {
                invalid!(
                    "statement {} ran on {endpoint}: undo it in a session on that account",
                    statement.number
                )
            })
    }

    async fn plan(&self, state: &SessionState, catalogs: &Catalogs) -> Result<LogicalPlan> {
        let folder = folder_of(&self.catalog, state, catalogs)?;
        let statement = Arc::new(self.statement(&folder, catalogs).await?);
        let (number, header) = (statement.number, &statement.header);
        let NamedCatalog { name, catalog } = self.catalog_for(&statement, catalogs)?;
        let (location, context) = (&header.location, catalog.context());
        let opened = (context.open_container(&location.to_string(), &CosmosOptions::new())).await?;
        if opened.container.rid() != header.container_rid {
            return Err(invalid!(
                "statement {number} ran on an earlier {location}, which has since been dropped. To \
                 undo another, give its number from SHOW UNDO"
            )
            .into());
        }
        tracing::info!(
            "the undo is of statement {number}, from {}: {}",
            header.started_at,
            excerpt(&header.statement)
        );
        let name = TableReference::full(name.as_str(), &*location.database, &*location.container);
        let rows = (
            LogicalPlanBuilder::empty(false).build()?,
            WriteInput::default(),
        );
        let action = WriteAction::Undo { opened, statement };
        Ok(action.into_statement(rows, name, InsertOp::Append))
    }
}

impl fmt::Display for Undo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let number = self.number.map_or(String::new(), |it| format!(" {it}"));
        write!(f, "UNDO{number} IN {}", self.catalog)
    }
}

impl Command for Undo {
    fn verb(&self) -> &'static str {
        "UNDO"
    }

    fn effects(&self) -> Effects {
        Effects::default()
    }

    fn plan_rows<'a>(
        &'a self,
        state: &'a SessionState,
        catalogs: &'a Catalogs,
    ) -> BoxFuture<'a, Result<Option<LogicalPlan>>> {
        Box::pin(async move { self.plan(state, catalogs).await.map(Some) })
    }

    fn run<'a>(&'a self, context: RunContext<'a>) -> BoxFuture<'a, Result<DataFrame>> {
        let write = (context.rows).ok_or_else(|| internal_datafusion_err!("UNDO has no plan"));
        Box::pin(ready(
            write.map(|it| DataFrame::new(context.ctx.state(), it.clone())),
        ))
    }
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
