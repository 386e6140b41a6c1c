//! Compares `cosmos-sql serve` with PostgreSQL, through that one's own `pgbench` and `psql`.

use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use crate::error::Result;
use crate::process::peak_resident_bytes;
use crate::report::Report;
use crate::role::ServerConfig;
use crate::server::Server;

const DOCUMENTS: usize = 1_000_000;
const PASSWORD: &str = "for-loopback-only";
const COLUMNS: &str = "id text, customer text, status text, quantity bigint, price float8";
const NAMES: &str = "id, customer, status, quantity, price";
const DASHBOARD: &str = "SELECT status, count(*), sum(price) FROM m GROUP BY status;
    SELECT id, price FROM m ORDER BY price DESC LIMIT 10;
    SELECT avg(quantity) FROM m WHERE price > 100;";

/// A running server, which is killed when it is dropped.
struct Served {
    url: String,
    process: Child,
    folder: TempDir,
}

impl Served {
    /// Starts ours. In `init`, `$folder` is an empty one.
    async fn ours(account: &Server, init: &str) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let file = folder.path().join("init.sql");
        std::fs::write(
            &file,
            init.replace("$folder", &folder.path().join("m").to_string_lossy()),
        )?;
        let mut command = Command::new(env!("CARGO_BIN_EXE_cosmos-sql"));
        command
            .args([
                "serve",
                "--port",
                "0",
                "--endpoint",
                &account.url,
                "--key",
                "a2V5",
                "--init",
            ])
            .arg(file);
        command
            .env("COSMOS_SERVE_PASSWORD", PASSWORD)
            .stderr(std::fs::File::create(folder.path().join("log"))?);
        let mut process = command.stdout(Stdio::piped()).kill_on_drop(true).spawn()?;
        let line = BufReader::new(process.stdout.take().ok_or("no output")?)
            .lines()
            .next_line()
            .await?;
        let url = line
            .as_deref()
            .and_then(|it| it.split(' ').next_back())
            .ok_or("the server did not start")?;
        Ok(Self {
            url: url.to_owned(),
            process,
            folder,
        })
    }

    async fn postgres() -> Result<Self> {
        let (folder, programs) = (tempfile::tempdir()?, programs().await?);
        let (data, password) = (folder.path().join("data"), folder.path().join("password"));
        std::fs::write(&password, PASSWORD)?;
        let program = |name: &str| as_ordinary_user(Command::new(programs.join(name)), &folder);
        let mut initdb = program("initdb")?;
        output(
            initdb
                .args(["-U", "analyst", "-A", "scram-sha-256", "--pwfile"])
                .arg(password)
                .arg(&data),
        )
        .await?;
        let port = std::net::TcpListener::bind("127.0.0.1:0")?
            .local_addr()?
            .port();
        let mut command = program("postgres")?;
        command
            .args(["-h", "127.0.0.1", "-k", "", "-p", &port.to_string(), "-D"])
            .arg(data);
        let process = command.stderr(Stdio::null()).kill_on_drop(true).spawn()?;
        let served = Self {
            url: format!("postgresql://analyst@127.0.0.1:{port}/postgres"),
            process,
            folder,
        };
        for _ in 0..100 {
            if served.psql("SELECT 1").await.is_ok() {
                return Ok(served);
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        Err("PostgreSQL did not start".into())
    }

    async fn psql(&self, command: &str) -> Result<String> {
        output(Command::new("psql").args(["-XAt", &self.url, "-c", command])).await
    }

    /// Runs a script, and returns how often it ran in a second. Any error is a failure.
    async fn pgbench(&self, script: &str, flags: &str) -> Result<f64> {
        let file = self.folder.path().join("script.sql");
        std::fs::write(&file, script)?;
        let mut command = Command::new(programs().await?.join("pgbench"));
        let said = output(
            command
                .args(flags.split(' '))
                .args([&self.url, "-n", "-f"])
                .arg(file),
        )
        .await?;
        let rate = said
            .split_once("tps = ")
            .and_then(|(_, rest)| rest.split(' ').next());
        Ok(rate.ok_or("pgbench gave no rate")?.parse()?)
    }
}

async fn programs() -> Result<PathBuf> {
    let folder = output(Command::new("pg_config").arg("--bindir")).await;
    Ok(folder
        .map_err(|_| "this benchmark needs PostgreSQL's server, and its pg_config")?
        .trim()
        .into())
}

/// PostgreSQL refuses to run as root.
fn as_ordinary_user(mut command: Command, folder: &TempDir) -> Result<Command> {
    #[cfg(unix)]
    {
        use std::os::unix::fs::{MetadataExt, chown};
        const NOBODY: u32 = 65534;
        if [0, NOBODY].contains(&folder.path().metadata()?.uid()) {
            chown(folder.path(), Some(NOBODY), None)?;
            command.uid(NOBODY);
        }
    }
    command.current_dir(folder.path());
    Ok(command)
}

async fn output(command: &mut Command) -> Result<String> {
    let output = command
        .env("PGPASSWORD", PASSWORD)
        .env("PGSSLMODE", "disable")
        .output()
        .await?;
    if !output.status.success() {
        return Err(String::from_utf8_lossy(&output.stderr).into_owned().into());
    }
    Ok(String::from_utf8(output.stdout)?)
}

async fn account(documents: usize) -> Result<Server> {
    Server::start(ServerConfig {
        ranges: 4,
        documents,
        delay_ms: 20,
    })
    .await
}

/// Returns the median ratio of our rate to PostgreSQL's, which run in turns.
async fn compare(label: &str, servers: [&Served; 2], script: &str, flags: &str) -> Result<f64> {
    let mut rates = Vec::new();
    for _ in 0..5 {
        rates.push((
            servers[0].pgbench(script, flags).await?,
            servers[1].pgbench(script, flags).await?,
        ));
    }
    rates.sort_by(|a, b| (a.0 / a.1).total_cmp(&(b.0 / b.1)));
    let (ours, theirs) = rates[2];
    println!(
        "{label:<56}{:>9.1} ms, and PostgreSQL {:.1} ms",
        1000.0 / ours,
        1000.0 / theirs
    );
    Ok(ours / theirs)
}

/// Returns the peak memory of a server that has sent all of a container.
async fn megabytes_for(documents: usize) -> Result<f64> {
    let account = account(documents).await?;
    let init =
        "SET cosmos.maxRequestCharge = 1000000; SET cosmos.read.inferSchema.checkIndex = false";
    let served = Served::ours(&account, init).await?;
    let said = served
        .psql(&format!(
            r"\copy (SELECT {NAMES} FROM db.changing) TO /dev/null"
        ))
        .await?;
    if said.trim() != format!("COPY {documents}") {
        return Err(format!("psql said {said}").into());
    }
    let peak = served
        .process
        .id()
        .and_then(peak_resident_bytes)
        .ok_or("this benchmark needs /proc")?
        / 1e6;
    println!(
        "{:<56}{documents:>9} rows {peak:>5.0} MB",
        "a container to a client"
    );
    Ok(peak)
}

pub async fn run(report: &mut Report) -> Result {
    let (account, postgres) = (account(DOCUMENTS).await?, Served::postgres().await?);
    let ours = Served::ours(
        &account,
        "CREATE MIRROR m FROM cosmos.db.changing LOCATION '$folder'",
    )
    .await?;
    let (rows, file) = (
        format!("SELECT {NAMES} FROM m"),
        ours.folder.path().join("rows"),
    );
    ours.psql(&format!(r"\copy ({rows}) TO '{}'", file.display()))
        .await?;
    postgres
        .psql(&format!("CREATE TABLE m ({COLUMNS})"))
        .await?;
    if postgres
        .psql(&format!(r"\copy m FROM '{}'", file.display()))
        .await?
        .trim()
        != format!("COPY {DOCUMENTS}")
    {
        return Err("PostgreSQL has not got all the rows".into());
    }
    postgres.psql("VACUUM ANALYZE m").await?;

    let ratio = compare("a million rows", [&ours, &postgres], &rows, "-t 3").await?;
    report.check("rows a second / PostgreSQL's", ratio, 1.0..);
    let ratio = compare(
        "a connection and SELECT 1",
        [&ours, &postgres],
        "SELECT 1",
        "-C -t 100",
    )
    .await?;
    report.check("connections a second / PostgreSQL's", ratio, 1.0..);

    let mut requests = Vec::new();
    for connections in [1, 100] {
        account.take_totals().await?;
        let rate = ours
            .pgbench(DASHBOARD, &format!("-c {connections} -T 30"))
            .await?;
        let sent = account.take_totals().await?.requests;
        println!(
            "{:<56}{rate:>9.1} a second, {sent} requests",
            format!("a dashboard on {connections} connections, for 30 s")
        );
        requests.push(sent as f64);
    }
    report.check(
        "requests, 100 connections / one",
        requests[1] / requests[0],
        ..=2.0,
    );

    let growth = megabytes_for(10 * DOCUMENTS).await? / megabytes_for(DOCUMENTS).await?;
    report.check("memory, for ten times the rows", growth, ..1.2);
    Ok(())
}
