//! Compares a mirror with its container: the cost and the time of a GROUP BY, a load and a refresh.

use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use datafusion_cosmosdb::datafusion::prelude::SessionContext;
use datafusion_cosmosdb::{CosmosSession, CosmosTable};

use crate::client::{count_rows, options};
use crate::documents::schema;
use crate::error::Result;
use crate::process::{Measurement, median};
use crate::report::Report;
use crate::role::{Role, ServerConfig};
use crate::server::Server;

const DOCUMENTS: usize = 1_000_000;
const GROUP_BY: &str = "SELECT status, count(*), sum(price) FROM m GROUP BY status";
/// The number of rows that it gives.
const GROUPS: usize = 5;
const ANY_AGE: &str = "SET cosmos.mirror.maxStaleness = 'any'";

/// A server, and a folder for the mirror of its container `db/changing`.
struct Setup {
    server: Server,
    folder: tempfile::TempDir,
}

impl Setup {
    async fn new(documents: usize) -> Result<Self> {
        let server = Server::start(ServerConfig {
            ranges: 4,
            documents,
            delay_ms: 20,
        })
        .await?;
        Ok(Self {
            server,
            folder: tempfile::tempdir()?,
        })
    }

    fn attach(&self) -> String {
        let folder = self.folder.path().join("m");
        format!(
            "CREATE MIRROR IF NOT EXISTS m FROM cosmos.db.changing LOCATION '{}'",
            folder.display()
        )
    }

    /// Runs statements in a new process, the last of which must give `rows` rows. Returns the
    /// measurement and the request units of one run.
    async fn measure(
        &self,
        label: &str,
        script: &[&str],
        rows: usize,
        runs: usize,
    ) -> Result<(Measurement, f64)> {
        let role = Role::Script {
            url: self.server.url.clone(),
            script: script.iter().map(ToString::to_string).collect(),
        };
        self.server.take_totals().await?;
        let measurement = median(label, &role, rows, runs).await?;
        let request_units = self.server.take_totals().await?.request_units / runs as f64;
        println!("{request_units:>66.1} RU");
        Ok((measurement, request_units))
    }

    async fn load(&self) -> Result<Measurement> {
        Ok(self.measure("first load", &[&self.attach()], 0, 1).await?.0)
    }

    /// Returns the median seconds of a refresh of 1,000 updates, and the share of the table's bytes
    /// that one writes.
    async fn refresh(&self) -> Result<(f64, f64)> {
        let (mut seconds, table_bytes) = (Vec::new(), bytes_in(self.folder.path())?);
        for _ in 0..3 {
            self.server.change(1000, 0).await?;
            let script = [&self.attach(), "REFRESH MIRROR m"];
            seconds.push(
                self.measure("refresh of 1,000 updates", &script, 1, 1)
                    .await?
                    .0
                    .seconds,
            );
        }
        seconds.sort_by(f64::total_cmp);
        Ok((
            seconds[1],
            (bytes_in(self.folder.path())? / table_bytes - 1.0) / 3.0,
        ))
    }
}

pub async fn run(report: &mut Report) -> Result {
    let setup = Setup::new(DOCUMENTS).await?;
    let export = format!(
        "COPY orders TO '{}'",
        setup.folder.path().join("orders.parquet").display()
    );
    let (plain_scan, _) = setup
        .measure("plain scan to Parquet", &[&export], 1, 1)
        .await?;
    std::fs::remove_file(setup.folder.path().join("orders.parquet"))?;
    let load = setup.load().await?;
    println!(
        "the table has {:.0} MB",
        bytes_in(setup.folder.path())? / 1e6
    );
    report.check(
        "time, first load / plain scan",
        load.seconds / plain_scan.seconds,
        ..3.0,
    );
    compare_group_by(&setup, report).await?;
    let (seconds, written_share) = setup.refresh().await?;
    report.check("bytes, refresh / table", written_share, ..0.02);
    drop(setup);

    let large = Setup::new(10 * DOCUMENTS).await?;
    let growth = large.load().await?.peak_megabytes / load.peak_megabytes;
    report.check(
        "memory of a load, for ten times the documents",
        growth,
        ..1.2,
    );
    report.check(
        "time of a refresh, for ten times the documents",
        large.refresh().await?.0 / seconds,
        ..3.0,
    );
    Ok(())
}

async fn compare_group_by(setup: &Setup, report: &mut Report) -> Result {
    // The server cannot group, so it sends the documents that the service would load.
    let script = [
        "SET cosmos.read.pushdown.enabled = false",
        &GROUP_BY.replace("FROM m", "FROM orders"),
    ];
    let (on_container, container_charge) = setup
        .measure("GROUP BY on the container", &script, GROUPS, 3)
        .await?;
    let attach = setup.attach();
    let (stale, stale_charge) = setup
        .measure(
            "GROUP BY under maxStaleness",
            &[&attach, ANY_AGE, GROUP_BY],
            GROUPS,
            3,
        )
        .await?;
    report.check("RU under maxStaleness", stale_charge, ..=0.0);
    report.check(
        "time, container / under maxStaleness",
        on_container.seconds / stale.seconds,
        30.0..,
    );
    let (ours, theirs) = (
        repeated_seconds(setup).await?,
        duckdb_seconds(&setup.folder.path().join("m"))?,
    );
    println!("in a running process: {ours:.4} s, and {theirs:.4} s in DuckDB");
    report.check("time, under maxStaleness / DuckDB", ours / theirs, ..=1.5);

    let (_, charge) = setup
        .measure(
            "current GROUP BY, nothing changed",
            &[&attach, GROUP_BY],
            GROUPS,
            3,
        )
        .await?;
    report.check(
        "RU, container / unchanged mirror",
        container_charge / charge,
        1000.0..,
    );
    setup.server.change(100, 1).await?;
    let (_, charge) = setup
        .measure(
            "current GROUP BY, 100 updates and a delete",
            &[&attach, GROUP_BY],
            GROUPS,
            3,
        )
        .await?;
    report.check(
        "RU, container / changed mirror",
        container_charge / charge,
        100.0..,
    );
    let count = format!("ASSERT (SELECT count(*) FROM m) = {}", DOCUMENTS - 1);
    setup
        .measure(
            "refresh, and count",
            &[&attach, "REFRESH MIRROR m", &count],
            0,
            1,
        )
        .await?;
    Ok(())
}

/// Returns the median time of the GROUP BY when one session repeats it.
async fn repeated_seconds(setup: &Setup) -> Result<f64> {
    let cosmos = CosmosSession::install(&SessionContext::new(), options(&setup.server.url)?)?;
    cosmos.sql(&setup.attach()).await?;
    cosmos.sql(ANY_AGE).await?;
    let mut seconds = Vec::new();
    for _ in 0..9 {
        let started = Instant::now();
        count_rows(&cosmos, GROUP_BY).await?;
        seconds.push(started.elapsed().as_secs_f64());
    }
    seconds.sort_by(f64::total_cmp);
    Ok(seconds[4])
}

/// The same for DuckDB, which the tests' set-up installs.
fn duckdb_seconds(table: &Path) -> Result<f64> {
    let script = r#". .ci/setup && python python/tests/duckdb_delta.py "$0" "$1" 9"#;
    let output = std::process::Command::new("sh")
        .args(["-c", script])
        .arg(table)
        .arg(GROUP_BY)
        .output()?;
    let answer: serde_json::Value = serde_json::from_slice(&output.stdout)
        .map_err(|_| format!("DuckDB failed: {}", String::from_utf8_lossy(&output.stderr)))?;
    Ok(answer["seconds"].as_f64().ok_or("DuckDB gave no time")?)
}

fn bytes_in(folder: &Path) -> Result<f64> {
    let mut bytes = 0.0;
    for entry in std::fs::read_dir(folder)? {
        let path = entry?.path();
        bytes += if path.is_dir() {
            bytes_in(&path)?
        } else {
            path.metadata()?.len() as f64
        };
    }
    Ok(bytes)
}

/// Runs statements, in which `orders` is the container. Returns the number of rows of the last.
pub async fn job(url: &str, script: &[String]) -> Result<usize> {
    let ctx = SessionContext::new();
    let cosmos = CosmosSession::install(&ctx, options(url)?)?;
    if script.iter().any(|sql| sql.contains(" orders ")) {
        let table = CosmosTable::builder(&cosmos.account()?, "db/changing").with_schema(schema());
        ctx.register_table("orders", Arc::new(table.open().await?))?;
    }
    let mut rows = 0;
    for sql in script {
        rows = count_rows(&cosmos, sql).await?;
    }
    Ok(rows)
}
