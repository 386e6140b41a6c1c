//! `UNDO [number] [IN catalog]`.

use std::fmt;
use std::sync::Arc;

use datafusion::common::{TableReference, internal_datafusion_err};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion::prelude::DataFrame;
use datafusion::sql::sqlparser::tokenizer::Token;
use futures::future::{BoxFuture, ready};

use super::command::{Command, Parsed, RunContext, catalog_named, parsed};
use super::parser::CommandParser;
use crate::cosmos::LastChange;
use crate::documents::output::WriteInput;
use crate::error::{Error, excerpt, invalid};
use crate::lock::lock;
use crate::options::CosmosOptions;
use crate::session::catalogs::{Catalogs, NamedCatalog};
use crate::session::effects::Effects;
use crate::table::write_target::WriteAction;
use crate::warning::warning;
use crate::write::undo::folder::{SavedStatement, UndoFolder};

#[derive(Debug)]
struct Undo {
    /// The statement to undo. By default it is the latest that is not yet undone.
    number: Option<u64>,
    /// The catalog whose options name the folder.
    catalog: String,
    /// Whether `IN` has named the catalog, so that only its account's statements count.
    is_catalog_named: bool,
}

pub(super) fn parse(parser: &mut CommandParser<'_>) -> Parsed {
    let has_number = matches!(parser.sql.peek_token().token, Token::Number(..));
    let number = (has_number.then(|| parser.sql.parse_literal_uint())).transpose()?;
    let catalog = parse_catalog(parser)?;
    parsed(Undo {
        number,
        is_catalog_named: catalog.is_some(),
        catalog: catalog.unwrap_or_else(|| parser.default_catalog()),
    })
}

/// Parses `IN catalog`, if that comes next.
pub(super) fn parse_catalog(parser: &mut CommandParser<'_>) -> Result<Option<String>, Error> {
    if !parser.take_keywords(&["IN"]) {
        return Ok(None);
    }
    let example = parser.default_catalog();
    (parser.catalog().map(Some))
        .ok_or_else(|| invalid!("IN takes the name of a catalog, such as {example}"))
}

pub(super) fn folder_of(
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

/// Fails if a plain `UNDO` may be meant for something else than the folder's latest statement.
async fn check_is_meant(
    latest: &SavedStatement,
    is_on_account: bool,
    folder: &UndoFolder,
    catalogs: &Catalogs,
) -> Result<(), Error> {
    let history = lock(&catalogs.main.catalog.context().pool.write_history).clone();
    let (path, number) = (folder.display_path(), latest.number);
    let cure = "To undo a statement there, give its number from SHOW UNDO";
    match &history.last_change {
        LastChange::NotSaved => {
            return Err(invalid!(
                "this session's last change was not saved in {path}. {cure}"
            ));
        }
        LastChange::SavedIn(other) if other != path => {
            return Err(invalid!(
                "this session's last write was saved in {other}. If that is a profile's folder, add \
                 IN and its name. UNDO reads {path}. {cure}"
            ));
        }
        _ => {}
    }
    let own = history.numbers.get(path).map_or(&[][..], Vec::as_slice);
    if !own.contains(&number) {
        for &own in own.iter().rev() {
            if (folder.statement(own).await?).is_some_and(|it| it.can_be_undone()) {
                return Err(invalid!(
                    "statement {number} in {path} is another session's, and came after this \
                     session's statement {own}: write UNDO {own} or UNDO {number}"
                ));
            }
        }
        if !is_on_account {
            let endpoint = &latest.header.endpoint;
            return Err(invalid!(
                "the latest statement in {path} ran on {endpoint}, which is another account. {cure}"
            ));
        }
    }
    if history.is_last_write_empty {
        warning!("this session's last write changed no document, so the undo is of an earlier one");
    }
    Ok(())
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
        let options = catalog_named(catalogs, &self.catalog)?.context().base;
        for number in folder.numbers().await?.into_iter().rev() {
            let Some(statement) = folder.statement(number).await? else {
                continue;
            };
            let is_on_account =
                options.account().endpoint.as_ref() == Some(&statement.header.endpoint);
            if !statement.can_be_undone() || (self.is_catalog_named && !is_on_account) {
                continue;
            }
            if !self.is_catalog_named {
                check_is_meant(&statement, is_on_account, folder, catalogs).await?;
            }
            return Ok(statement);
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
        // A document that is as the statement left it can now only be another writer's work.
        if statement.is_wholly_undone() {
            return Err(invalid!(
                "statement {number} is already undone: SHOW UNDO lists the others"
            )
            .into());
        }
        tracing::info!(
            "the undo is of statement {number} on the catalog {name}, from {}: {}",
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
