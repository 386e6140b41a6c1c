//! `CREATE MIRROR`, which loads or attaches a mirror, and `DROP MIRROR`, which keeps its files.

use std::fmt;
use std::sync::Arc;

use datafusion::common::TableReference;
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::DataFrame;
use futures::future::BoxFuture;

use super::name::{as_ddl, parse_name, resolve};
use crate::error::{Error, invalid};
use crate::options::{CosmosOptions, key};
use crate::session::commands::command::{Command, Parsed, RunContext, catalog_named, parsed};
use crate::session::commands::folder_name::FolderName;
use crate::session::commands::name::Name;
use crate::session::commands::parser::{CommandParser, ObjectKind};
use crate::session::effects::Effects;
use crate::table::mirror::named::NamedMirror;
use crate::table::mirror::provider::MirrorTable;

#[derive(Debug)]
struct Create {
    name: TableReference,
    if_not_exists: bool,
    container: Name,
    folder: FolderName,
    options: CosmosOptions,
}

/// Parses what follows `CREATE MIRROR`.
pub(super) fn parse(parser: &mut CommandParser<'_>) -> Parsed {
    let catalog = parser.default_catalog();
    let usage =
        || invalid!("write CREATE MIRROR m FROM {catalog}.database.container LOCATION 'folder'");
    let if_not_exists = parser.take_keywords(&["IF", "NOT", "EXISTS"]);
    let name = parse_name(parser)?;
    parser.take_keyword(&["FROM"]).ok_or_else(usage)?;
    let container = parser.name(ObjectKind::Table)?.ok_or_else(usage)?;
    parser.take_keyword(&["LOCATION"]).ok_or_else(usage)?;
    let folder = FolderName::parse(parser).ok_or_else(usage)?;
    let pairs = if parser.take_keywords(&["OPTIONS"]) {
        parser.pairs()?
    } else {
        Vec::new()
    };
    let options = CosmosOptions::from_pairs(pairs)?;
    check_options(&options)?;
    parsed(Create {
        name,
        if_not_exists,
        container,
        folder,
        options,
    })
}

/// Fails if an option would do nothing, since a mirror holds every document whole.
fn check_options(options: &CosmosOptions) -> Result<(), Error> {
    let shown = [key::INCLUDE_SYSTEM.name, key::INCLUDE_TIMESTAMP.name];
    let unused = [
        key::SCHEMA,
        key::WRITING,
        key::CHANGE_FEED,
        key::BACKUP,
        &[key::RANGE_FILTER, key::MIRROR_LOCATION],
    ];
    match (unused.into_iter().flatten())
        .find(|key| options.is_set(key) && !shown.contains(&key.name))
    {
        Some(key) => Err(invalid!(
            "a mirror follows all of its container's documents, and does not take the option {}",
            key.name
        )),
        None => options.check_has_no_storage_option(),
    }
}

impl fmt::Display for Create {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "CREATE MIRROR {} FROM {} LOCATION {:?}",
            self.name, self.container, self.folder
        )
    }
}

impl Command for Create {
    fn verb(&self) -> &'static str {
        "CREATE MIRROR"
    }

    fn effects(&self) -> Effects {
        Effects {
            changes_session: true,
            ..Effects::on_files(&self.name)
        }
    }

    fn equivalent(&self) -> Result<Option<LogicalPlan>> {
        Ok(as_ddl(&self.name))
    }

    fn run<'a>(&'a self, context: RunContext<'a>) -> BoxFuture<'a, Result<DataFrame>> {
        Box::pin(async move {
            let (name, state) = (resolve(&self.name, &context)?, context.ctx.state());
            let tables = catalog_named(context.catalogs, &self.container.catalog)?.context();
            let folder = self
                .folder
                .open(&state)
                .map_err(|reason| invalid!("the mirror's LOCATION cannot be used: {reason}"))?;
            let (path, location) = (folder.display_path.clone(), self.container.location()?);
            if name.schema.table_exist(&name.name.table) {
                let known = name.mirror().await.ok();
                let is_same = known.is_some_and(|it| {
                    it.mirror.folder.display_path == path && it.location == location
                });
                if is_same && self.if_not_exists {
                    return context.done();
                }
                return Err(invalid!(
                    "this session already has a table {}: drop it, or choose another name",
                    self.name
                )
                .into());
            }
            let named = NamedMirror::new(
                tables.mirrors.at(folder),
                location,
                tables,
                self.options.clone(),
            );
            let stored = match named.mirror.state().await? {
                Some(stored) if stored.container != named.location => {
                    return Err(invalid!(
                        "the mirror at {path} is of {}, not {}",
                        stored.container,
                        named.location
                    )
                    .into());
                }
                Some(_) if !self.if_not_exists => {
                    return Err(Error::already_exists(format_args!("a mirror at {path}")).into());
                }
                Some(stored) => stored,
                None => {
                    named.load(&state).await?;
                    named.mirror.committed().await?.state.clone()
                }
            };
            let options = named.options_for(state.config_options());
            let table = MirrorTable::new(Arc::new(named), &stored.columns, &options);
            name.schema
                .register_table(name.name.table.to_string(), Arc::new(table))?;
            context.done()
        })
    }
}

#[derive(Debug)]
struct DropMirror {
    name: TableReference,
    if_exists: bool,
}

/// Parses what follows `DROP MIRROR`.
pub(super) fn parse_drop(parser: &mut CommandParser<'_>) -> Parsed {
    let if_exists = parser.take_keywords(&["IF", "EXISTS"]);
    parsed(DropMirror {
        name: parse_name(parser)?,
        if_exists,
    })
}

impl fmt::Display for DropMirror {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "DROP MIRROR {}", self.name)
    }
}

impl Command for DropMirror {
    fn verb(&self) -> &'static str {
        "DROP MIRROR"
    }

    fn effects(&self) -> Effects {
        Effects::on_session()
    }

    fn equivalent(&self) -> Result<Option<LogicalPlan>> {
        Ok(as_ddl(&self.name))
    }

    fn run<'a>(&'a self, context: RunContext<'a>) -> BoxFuture<'a, Result<DataFrame>> {
        Box::pin(async move {
            let name = resolve(&self.name, &context)?;
            if !self.if_exists || name.schema.table_exist(&name.name.table) {
                name.mirror().await?.mirror.clear_cache().await;
                name.schema.deregister_table(&name.name.table)?;
            }
            context.done()
        })
    }
}
