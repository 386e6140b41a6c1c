//! Runs the benchmarks: all with `cargo bench`, or some with `cargo bench -- scan write`.
//!
//! Each server and each measured job is a child process of this same program, so that its CPU time
//! and memory are measured separately. `docs/performance.md` describes the method.

mod backup;
mod changing;
mod client;
mod copy;
mod cost;
mod distributed;
mod documents;
mod error;
mod files;
mod merge;
mod mirror;
mod planning;
mod postgres;
mod process;
mod report;
mod role;
mod scan;
mod server;
mod throughput;
mod undo;
mod write;

use std::process::ExitCode;

use self::error::Result;
use self::report::Report;
use self::role::Role;

/// The names of the benchmarks.
const SUITES: [&str; 13] = [
    "scan",
    "write",
    "copy",
    "files",
    "merge",
    "undo",
    "mirror",
    "backup",
    "postgres",
    "planning",
    "cost",
    "throughput",
    "distributed",
];

#[tokio::main]
async fn main() -> Result<ExitCode> {
    if std::env::var_os("COSMOS_DISABLE_IMDS").is_none() {
        return Err(
            "set COSMOS_DISABLE_IMDS=1, or the SDK calls the cloud metadata address".into(),
        );
    }
    let arguments: Vec<String> = std::env::args()
        .skip(1)
        .filter(|word| word != "--bench")
        .collect();
    let words: Vec<&str> = arguments.iter().map(String::as_str).collect();
    match words[..] {
        ["--as", role] => {
            run_role(serde_json::from_str(role)?).await?;
            Ok(ExitCode::SUCCESS)
        }
        [] => run_suites(&SUITES).await,
        _ => run_suites(&words).await,
    }
}

/// Does the job of a child process.
async fn run_role(role: Role) -> Result {
    match role {
        Role::Server(config) => server::serve(config).await,
        Role::Worker { url } => distributed::serve(&url).await,
        Role::Scan { url, client } => process::measure(scan::job(&url, client)).await,
        Role::Write { url, client, rows } => process::measure(write::job(&url, client, rows)).await,
        Role::Copy { url, table } => process::measure(copy::job(&url, &table)).await,
        Role::Merge { url, rows } => process::measure(merge::job(&url, rows)).await,
        Role::Update { url, undo_location } => {
            process::measure(undo::job(&url, undo_location)).await
        }
        Role::Throughput {
            url,
            workload,
            control,
        } => throughput::job(&url, workload, control).await,
        Role::Script { url, script } => process::measure(mirror::job(&url, &script)).await,
        Role::Plan { url } => process::measure(distributed::plan(&url)).await,
    }
}

/// Runs the named benchmarks. The exit code is a failure if any target is missed.
async fn run_suites(suites: &[&str]) -> Result<ExitCode> {
    let mut report = Report::default();
    for suite in suites {
        println!("\n# {suite}");
        match *suite {
            "scan" => scan::run(&mut report).await?,
            "write" => write::run(&mut report).await?,
            "copy" => copy::run(&mut report).await?,
            "files" => files::run(&mut report).await?,
            "merge" => merge::run(&mut report).await?,
            "undo" => undo::run(&mut report).await?,
            "mirror" => mirror::run(&mut report).await?,
            "backup" => backup::run(&mut report).await?,
            "postgres" => postgres::run(&mut report).await?,
            "planning" => planning::run(&mut report).await?,
            "cost" => cost::run(&mut report).await?,
            "throughput" => throughput::run(&mut report).await?,
            "distributed" => distributed::run(&mut report).await?,
            _ => return Err(format!("the benchmarks are {}", SUITES.join(", ")).into()),
        }
    }
    Ok(report.finish())
}
