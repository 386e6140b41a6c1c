//! The `serve` subcommand, which answers PostgreSQL's clients and keeps their mirrors refreshed.

use std::time::Duration;

use super::arguments::{ServeArguments, accounts};
use super::console::Console;
use super::failure::Failure;
use super::signals::first_signal;
use super::{mirror, tls};
use crate::CosmosSession;
use crate::frontend::{Accounts, demo, init_session, open_session};
use crate::server::{DATABASE, Limits, Server, make_tables};

const PASSWORD_VARIABLE: &str = "COSMOS_SERVE_PASSWORD";
/// The request units of a statement, unless the option `maxRequestCharge` is set.
const DEFAULT_COST_CAP: f64 = 10_000.0;

/// Serves until SIGTERM or Ctrl-C.
pub(crate) async fn run(arguments: &ServeArguments, console: &Console) -> Result<(), Failure> {
    let mut signal = std::pin::pin!(first_signal(true)?);
    let given = std::env::var(PASSWORD_VARIABLE)
        .ok()
        .filter(|it| !it.is_empty());
    let password = given
        .clone()
        .unwrap_or_else(|| uuid::Uuid::new_v4().simple().to_string());
    let tls = tls::for_serving(&arguments.tls, None)?;
    let server = Server::bind(
        (arguments.host, arguments.port).into(),
        &password,
        tls.as_ref(),
    )?;

    let emulator = if arguments.demo {
        Some(demo::start().await?)
    } else {
        None
    };
    let accounts = with_rate(
        accounts(&[&arguments.account], emulator.as_ref())?,
        arguments,
    )?;
    let session = open_session(
        &accounts,
        Some(&arguments.memory_limit),
        !arguments.allow_writes,
    )?;
    let start = async {
        // It fails if no account is named.
        session.account()?;
        init_session(&session, &accounts, &arguments.init).await?;
        make_tables(&session).await?;
        Ok::<_, Failure>((
            limits(arguments, &session)?,
            mirror::attached_mirrors(&session).await?,
        ))
    };
    let (limits, mirrors) = tokio::select! {
        started = start => started?,
        signal = &mut signal => return Err(signal.into()),
    };

    let user = if given.is_some() {
        "analyst".to_owned()
    } else {
        format!("analyst:{password}")
    };
    let query = if tls.is_some() {
        "?sslmode=require"
    } else {
        ""
    };
    println!(
        "Serving at postgresql://{user}@{}/{DATABASE}{query}",
        server.address()?
    );
    let stop = async {
        tokio::select! {
            _ = signal => {}
            () = keep_refreshed(&session, &mirrors, arguments.refresh_every, console) => {}
        }
    };
    server.serve(session.clone(), limits, stop).await;
    Ok(())
}

/// Turns `--request-units-per-second` into throughput control within this process.
fn with_rate(accounts: Accounts, arguments: &ServeArguments) -> Result<Accounts, Failure> {
    let Some(rate) = arguments.request_units_per_second else {
        return Ok(accounts);
    };
    if accounts.options.get("throughputControl.enabled") == Some("true") {
        return Err(
            "give either --request-units-per-second, or the throughputControl options".into(),
        );
    }
    Ok(accounts.with_options([
        ("throughputControl.enabled", "true"),
        ("throughputControl.name", "serve"),
        ("throughputControl.targetThroughput", &*rate.to_string()),
        (
            "throughputControl.globalControl.useDedicatedContainer",
            "false",
        ),
    ])?)
}

fn limits(arguments: &ServeArguments, session: &CosmosSession) -> Result<Limits, Failure> {
    let options = session.current_options();
    if options.get("maxTotalRequestCharge").is_some() {
        return Err("a client could pass maxTotalRequestCharge by connecting again: give --request-units-per-second".into());
    }
    let cost_cap = options
        .get("maxRequestCharge")
        .and_then(|it| it.parse().ok());
    Ok(Limits {
        allows_writes: arguments.allow_writes,
        cost_cap: cost_cap.unwrap_or(DEFAULT_COST_CAP),
        statement_timeout: arguments.statement_timeout,
        max_connections: arguments.max_connections.get(),
    })
}

/// It never ends. After a failure, queries still fetch the changes that they need.
async fn keep_refreshed(
    session: &CosmosSession,
    mirrors: &[String],
    interval: Duration,
    console: &Console,
) {
    loop {
        let next = tokio::time::sleep(interval);
        for name in mirrors {
            match mirror::refresh(session, name).await {
                Ok(line) => console.print_line(line),
                Err(failure) => console.report(&failure),
            }
        }
        next.await;
    }
}
