//! The benchmarks: `cargo bench`, or `cargo bench -- scan write copy cost throughput distributed`.
//!
//! Every server and every measured job is a process of its own, started from this same program, so
//! that each one's CPU time and memory are its own. `docs/performance.md` has the method.

mod client;
mod copy;
mod cost;
mod distributed;
mod documents;
mod error;
mod process;
mod report;
mod scan;
mod server;
mod throughput;
mod write;

use std::process::ExitCode;

use self::error::Result;
use self::report::Report;

const SUITES: [&str; 6] = ["scan", "write", "copy", "cost", "throughput", "distributed"];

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
        ["--as", "server", shape] => server::serve(serde_json::from_str(shape)?).await?,
        ["--as", "worker", url] => distributed::serve(url).await?,
        ["--as", "scanner", url, way] => process::measured(scan::job(url, way)).await?,
        ["--as", "writer", url, way, rows] => {
            process::measured(write::job(url, way, rows.parse()?)).await?
        }
        ["--as", "copier", url, table] => process::measured(copy::job(url, table)).await?,
        ["--as", "spender", url, way] => throughput::job(url, way).await?,
        ["--as", "planner", url] => process::measured(distributed::plan(url)).await?,
        [] => return run(&SUITES).await,
        _ => return run(&words).await,
    }
    Ok(ExitCode::SUCCESS)
}

async fn run(suites: &[&str]) -> Result<ExitCode> {
    let mut report = Report::default();
    for suite in suites {
        println!("\n# {suite}");
        match *suite {
            "scan" => scan::run(&mut report).await?,
            "write" => write::run(&mut report).await?,
            "copy" => copy::run(&mut report).await?,
            "cost" => cost::run(&mut report).await?,
            "throughput" => throughput::run(&mut report).await?,
            "distributed" => distributed::run(&mut report).await?,
            _ => return Err(format!("the benchmarks are {}", SUITES.join(", ")).into()),
        }
    }
    Ok(report.finish())
}
