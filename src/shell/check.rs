//! `cosmos-sql check`: prints the steps of [`CosmosAccount::check`], as lines or as JSON.

use std::io::{self, Write};

use serde::Serialize;
use serde_json::json;

use super::arguments::{Arguments, CheckArguments, accounts};
use super::failure::Failure;
use super::output::Format;
use crate::emulator::Emulator;
use crate::frontend::demo;
use crate::frontend::escape::escape_controls;
use crate::{CheckStatus, CheckStep, CosmosAccount};

const VERSION: &str = env!("CARGO_PKG_VERSION");
const FAILED: &str = "failed";
const WARNING: &str = "warning";
/// The demo's container with the most kinds of values.
const DEMO_LOCATION: &str = "shop/orders";

/// A step as it is printed. The field names are those of the JSON form.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Line {
    name: &'static str,
    status: &'static str,
    detail: String,
    cure: Option<String>,
    request_charge: f64,
}

impl From<CheckStep> for Line {
    fn from(step: CheckStep) -> Self {
        Self {
            name: step.name,
            status: match step.status {
                CheckStatus::Passed => "ok",
                CheckStatus::Skipped => "skipped",
                CheckStatus::Failed => FAILED,
                _ => WARNING,
            },
            detail: step.detail,
            cure: step.cure,
            request_charge: rounded(step.request_charge),
        }
    }
}

/// Runs the check, and fails if one of its steps has.
pub(crate) async fn run(shell: &Arguments, own: &CheckArguments) -> Result<(), Failure> {
    let format = own.format.unwrap_or(shell.format);
    if matches!(format, Format::Csv | Format::Markdown) {
        return Err("check prints no CSV or Markdown: use --format table, json or ndjson".into());
    }
    let emulator = if shell.demo || own.demo {
        Some(demo::start().await?)
    } else {
        None
    };
    let location = own
        .location
        .as_deref()
        .or(emulator.as_ref().map(|_| DEMO_LOCATION));

    let (mut lines, mut printed) = (Vec::new(), Ok(()));
    let mut add = |line: Line| {
        printed = std::mem::replace(&mut printed, Ok(())).and_then(|()| print_line(&line, format));
        lines.push(line);
    };
    match account(shell, own, emulator.as_ref()) {
        Ok(account) => tokio::select! {
            () = account.check(location, |step| add(step.into())) => {}
            _ = tokio::signal::ctrl_c() => return Err(Failure::Cancelled),
        },
        Err(Failure::Error(detail)) => add(Line {
            name: "options",
            status: FAILED,
            detail,
            cure: None,
            request_charge: 0.0,
        }),
        Err(failure) => return Err(failure),
    }
    printed?;
    print_summary(&lines, format)?;
    match lines.iter().find(|line| line.status == FAILED) {
        Some(line) => Err(format!("the check failed at the step '{}'", line.name).into()),
        None => Ok(()),
    }
}

fn account(
    shell: &Arguments,
    own: &CheckArguments,
    demo: Option<&Emulator>,
) -> Result<CosmosAccount, Failure> {
    let accounts = accounts(&[&shell.account, &own.account], demo)?;
    Ok(CosmosAccount::new(accounts.options)?)
}

/// Prints a step as soon as it has ended. The JSON form has to wait for the last.
fn print_line(line: &Line, format: Format) -> io::Result<()> {
    let Line {
        name,
        status,
        detail,
        ..
    } = line;
    let cure = line
        .cure
        .as_ref()
        .map_or(String::new(), |cure| format!(". {cure}"));
    match format {
        Format::Json => Ok(()),
        Format::Ndjson => writeln!(io::stdout(), "{}", json!(line)),
        _ => writeln!(
            io::stdout(),
            "{}",
            escape_controls(&format!("{status:<8} {name:<17} {detail}{cure}"))
        ),
    }
}

fn print_summary(lines: &[Line], format: Format) -> io::Result<()> {
    let count = |status: &str| lines.iter().filter(|line| line.status == status).count();
    let charge = rounded(lines.iter().map(|line| line.request_charge).sum());
    match format {
        Format::Json => {
            let report = json!({ "version": VERSION, "passed": count(FAILED) == 0, "requestCharge": charge, "steps": lines });
            writeln!(io::stdout(), "{report:#}")
        }
        Format::Ndjson => Ok(()),
        _ => writeln!(
            io::stdout(),
            "cosmos-sql {VERSION}: {} failed, {} with a warning, {charge:.1} RU",
            count(FAILED),
            count(WARNING)
        ),
    }
}

/// Rounds request units to hundredths, as the service gives them.
fn rounded(charge: f64) -> f64 {
    (charge * 100.0).round() / 100.0
}
