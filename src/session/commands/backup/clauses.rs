//! The clauses that BACKUP and RESTORE share, and what both run with.

use datafusion::error::Result;

use crate::error::invalid;
use crate::options::{CosmosOptions, OptionKey, key};
use crate::plan::folder::Folder;
use crate::session::commands::command::{RunContext, catalog_named};
use crate::session::commands::folder_name::FolderName;
use crate::session::commands::name::Name;
use crate::session::commands::parser::CommandParser;
use crate::transfer::TransferContext;

/// Parses `OPTIONS (...)`, if that comes next. Beside `own`, it takes the limits on cost and rate.
pub(super) fn parse_options(
    parser: &mut CommandParser<'_>,
    verb: &str,
    own: &[OptionKey],
) -> Result<CosmosOptions> {
    if !parser.take_keywords(&["OPTIONS"]) {
        return Ok(CosmosOptions::new());
    }
    let options = CosmosOptions::from_pairs(parser.pairs()?)?;
    let allowed = [own, &[key::COST_CAP], key::THROUGHPUT_CONTROL].concat();
    let others = allowed
        .into_iter()
        .fold(options.clone(), CosmosOptions::without);
    if let Some(other) = others.first_name() {
        let names: Vec<&str> = own.iter().map(|key| key.name).collect();
        return Err(invalid!(
            "the OPTIONS of {verb} are {}, maxRequestCharge and those of throughput control, and not {other}",
            names.join(", ")
        )
        .into());
    }
    Ok(options)
}

/// Returns the account of `name` with a statement's options, and the backup's folder.
pub(super) fn open(
    context: &RunContext<'_>,
    name: &Name,
    folder: &FolderName,
    options: &CosmosOptions,
) -> Result<(TransferContext, Folder)> {
    let (tables, state) = (
        catalog_named(context.catalogs, &name.catalog)?.context(),
        context.ctx.state(),
    );
    let folder = folder
        .open(&state)
        .map_err(|reason| invalid!("the backup's folder cannot be used: {reason}"))?;
    let account = tables.pool.account(tables.options().merge(options))?;
    Ok((TransferContext::new(account, state)?, folder))
}
