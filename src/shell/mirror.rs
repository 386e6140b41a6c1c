//! The `mirror` subcommand, which loads or refreshes mirrors, once or until it is stopped.

use std::time::Instant;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::{Float64Type, UInt64Type};
use datafusion::common::utils::quote_identifier;

use super::arguments::{MirrorArguments, accounts};
use super::console::Console;
use super::failure::Failure;
use super::signals::first_signal;
use crate::CosmosSession;
use crate::frontend::context::open_session;
use crate::frontend::init_session;

/// `--follow` gives up once a mirror has failed to refresh this many times in a row.
const MAX_FAILURES: u32 = 10;

/// Runs the subcommand. A refresh can be dropped at any moment, so a signal ends it at once.
pub(crate) async fn run(arguments: &MirrorArguments, console: &Console) -> Result<(), Failure> {
    let signal = first_signal(true)?;
    tokio::select! {
        outcome = refresh_mirrors(arguments, console) => outcome,
        signal = signal => if arguments.follow { Ok(()) } else { Err(signal.into()) },
    }
}

async fn refresh_mirrors(arguments: &MirrorArguments, console: &Console) -> Result<(), Failure> {
    let accounts = accounts(&[&arguments.account], None)?;
    let session = open_session(&accounts, None, true)?;
    init_session(&session, &accounts, &arguments.init).await?;
    let names = match &arguments.container {
        Some(container) => {
            let root = accounts.options.get("mirror.location");
            vec![
                attach(
                    &session,
                    container,
                    arguments.folder.as_deref(),
                    root,
                    console,
                )
                .await?,
            ]
        }
        None => attached_mirrors(&session).await?,
    };
    if names.is_empty() {
        return Err(
            "name a container and a folder, or give --init a file with CREATE MIRROR".into(),
        );
    }
    // The first refresh must succeed, so that a mistake in the set-up shows at once.
    let mut failures = vec![MAX_FAILURES; names.len()];
    loop {
        let started = Instant::now();
        for (name, failures) in names.iter().zip(&mut failures) {
            match refresh(&session, name).await {
                Ok(line) => {
                    *failures = 0;
                    console.print_line(line);
                }
                Err(failure) if *failures + 1 >= MAX_FAILURES => return Err(failure),
                Err(failure) => {
                    *failures += 1;
                    console.report(&failure);
                }
            }
        }
        if !arguments.follow {
            return Ok(());
        }
        tokio::time::sleep(arguments.every.saturating_sub(started.elapsed())).await;
    }
}

/// Loads or attaches a container's mirror, and returns its name as SQL.
async fn attach(
    session: &CosmosSession,
    location: &str,
    folder: Option<&str>,
    root: Option<&str>,
    console: &Console,
) -> Result<String, Failure> {
    let (database, container) =
        (location.split_once('/')).ok_or("name the container as DATABASE/CONTAINER")?;
    let in_root = root.map(|root| format!("{}/{location}", root.trim_end_matches('/')));
    let folder = (folder.or(in_root.as_deref()))
        .ok_or("name the mirror's folder, or set the option mirror.location")?;
    let [name, database, container] = [location, database, container].map(quote_identifier);
    let folder = folder.replace('\'', "''");
    let sql = format!(
        "CREATE MIRROR IF NOT EXISTS {name} FROM cosmos.{database}.{container} LOCATION '{folder}'"
    );
    session.sql(&sql).await?;
    let usage = session.usage();
    if usage.requests > 0 {
        console.print_line(format_args!(
            "{} {location}: loaded, {:.1} RU",
            now(),
            usage.request_charge
        ));
    }
    Ok(name.into_owned())
}

/// Returns the names of the mirrors that the start-up SQL has attached, as SQL.
pub(super) async fn attached_mirrors(session: &CosmosSession) -> Result<Vec<String>, Failure> {
    let mut names = Vec::new();
    for batch in session.sql("SHOW MIRRORS").await?.collect().await? {
        names.extend(
            batch
                .column(0)
                .as_string::<i32>()
                .iter()
                .flatten()
                .map(str::to_owned),
        );
    }
    Ok(names)
}

/// Refreshes a mirror, and returns the line for the log.
pub(super) async fn refresh(session: &CosmosSession, name: &str) -> Result<String, Failure> {
    let batches = session
        .sql(&format!("REFRESH MIRROR {name}"))
        .await?
        .collect()
        .await?;
    let row = batches.first().ok_or("the refresh gave no result")?;
    let [version, written, deleted] =
        [0, 1, 2].map(|at| row.column(at).as_primitive::<UInt64Type>().value(0));
    let name = name.trim_matches('"');
    let charge = row.column(3).as_primitive::<Float64Type>().value(0);
    Ok(format!(
        "{} {name}: version {version}, {written} written, {deleted} deleted, {charge:.1} RU",
        now()
    ))
}

fn now() -> impl std::fmt::Display {
    chrono::Utc::now().format("%Y-%m-%dT%H:%M:%SZ")
}
