//! Measures a backup, a restore and a comparison, and their memory at ten times the documents.

use crate::error::Result;
use crate::process::{Measurement, median};
use crate::report::Report;
use crate::role::{Role, ServerConfig, WriteClient};
use crate::server::Server;

const DOCUMENTS: usize = 1_000_000;
const MEMORY_LIMIT: &str = "SET datafusion.runtime.memory_limit = '256M'";
/// The server cannot answer the index check, which is no part of what is compared.
const NO_INDEX_CHECK: &str = "SET cosmos.read.inferSchema.checkIndex = false";
const SCAN: &str = "SELECT * FROM cosmos.db.changing";
const DIFF: &str = "SELECT * FROM cosmos_diff('cosmos.db.changing', 'cosmos.db.changing')";

/// A server, and a folder for the backup of its container `db/changing`.
struct Setup {
    server: Server,
    documents: usize,
    folder: tempfile::TempDir,
}

impl Setup {
    async fn new(documents: usize) -> Result<Self> {
        let config = ServerConfig {
            ranges: 4,
            documents,
            delay_ms: 20,
        };
        Ok(Self {
            server: Server::start(config).await?,
            documents,
            folder: tempfile::tempdir()?,
        })
    }

    /// Runs a statement in a new process, under the memory limit. It must give `rows` rows.
    async fn measure(
        &self,
        label: &str,
        sql: &str,
        rows: usize,
        runs: usize,
    ) -> Result<Measurement> {
        let script = [MEMORY_LIMIT, NO_INDEX_CHECK, sql]
            .map(str::to_owned)
            .into();
        median(
            label,
            &Role::Script {
                url: self.server.url.clone(),
                script,
            },
            rows,
            runs,
        )
        .await
    }

    /// Returns the measurement and the request units.
    async fn back_up(&self, label: &str) -> Result<(Measurement, f64)> {
        let sql = format!(
            "BACKUP TABLE cosmos.db.changing TO '{}'",
            self.folder.path().display()
        );
        self.server.take_totals().await?;
        let measurement = self.measure(label, &sql, 1, 1).await?;
        let request_units = self.server.take_totals().await?.request_units;
        println!("{request_units:>66.1} RU");
        Ok((measurement, request_units))
    }

    /// Restores all the documents, under this partition key. The server discards them.
    async fn restore(&self, container: &str) -> Result<Measurement> {
        let progress = tempfile::tempdir()?;
        let sql = format!(
            "RESTORE TABLE cosmos.db.{container} FROM '{}' OPTIONS ('restore.progressLocation' '{}')",
            self.folder.path().display(),
            progress.path().display()
        );
        self.server.take_totals().await?;
        let measurement = self
            .measure(&format!("restore to {container}"), &sql, 1, 1)
            .await?;
        match self.server.take_totals().await?.written {
            written if written == self.documents as u64 => Ok(measurement),
            written => Err(format!("the restore sent {written} documents").into()),
        }
    }

    async fn bulk_load(&self) -> Result<Measurement> {
        let (url, rows) = (self.server.url.clone(), self.documents);
        median(
            "bulk load",
            &Role::Write {
                url,
                client: WriteClient::ThisCrate,
                rows,
            },
            rows,
            1,
        )
        .await
    }
}

pub async fn run(report: &mut Report) -> Result {
    let setup = Setup::new(DOCUMENTS).await?;
    let (backup, first_charge) = setup.back_up("first backup").await?;
    let mut rates = Vec::new();
    for _ in 0..3 {
        rates.push(setup.bulk_load().await?.seconds / setup.restore("restored").await?.seconds);
    }
    rates.sort_by(f64::total_cmp);
    report.check("documents a second, restore / bulk load", rates[1], 0.8..);
    let restore = setup.restore("restored_by_customer").await?;

    let scans = format!("{SCAN} UNION ALL {SCAN}");
    let scans = setup
        .measure("two scans at once", &scans, 2 * DOCUMENTS, 3)
        .await?;
    let diff = setup.measure("comparison", DIFF, 0, 3).await?;
    report.check(
        "time, comparison / its two scans",
        diff.seconds / scans.seconds,
        ..=1.5,
    );

    setup.server.change(DOCUMENTS / 1000, 0).await?;
    let (_, second_charge) = setup.back_up("backup of 1,000 updates").await?;
    report.check(
        "RU, second backup / first",
        second_charge / first_charge,
        ..=0.05,
    );
    drop(setup);

    let large = Setup::new(10 * DOCUMENTS).await?;
    let measurements = [
        ("a backup", backup, large.back_up("first backup").await?.0),
        (
            "a restore under a new key",
            restore,
            large.restore("restored_by_customer").await?,
        ),
        (
            "a comparison",
            diff,
            large.measure("comparison", DIFF, 0, 1).await?,
        ),
    ];
    for (name, small, large) in measurements {
        let label = format!("memory of {name}, for ten times the documents");
        report.check(&label, large.peak_megabytes / small.peak_megabytes, ..1.2);
    }
    Ok(())
}
