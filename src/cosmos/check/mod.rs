//! Checks a connection, and what this crate assumes of the service. It only reads.
//!
//! `connection` runs first, then `container`. `assumptions` and `limits` ask queries about the documents in a
//! `sample`, and `answers` compares each answer with the one worked out from those documents. `prices`
//! measures two charges. Each gives its findings to a `report`.

mod answers;
mod assumptions;
mod connection;
mod container;
mod limits;
mod prices;
mod report;
mod sample;

use std::sync::Arc;

use self::report::Report;
pub use self::report::{CheckStatus, CheckStep};
use super::account::CosmosAccount;
use super::transport::client::AccountClient;
use crate::error::Result;
use crate::options::{CosmosOptions, key};

/// The request units after which the check sends no more queries.
const COST_CAP: f64 = 150.0;

impl CosmosAccount {
    /// Checks the connection to the account, and then a container and what this crate assumes of
    /// the service. It only reads, and sends no query after it has spent 150 RU.
    ///
    /// `location` is `database/container`. Without one, the first container is used. `on_step` is
    /// given each step as it ends. No step holds a secret, or a value from a document.
    ///
    /// ```
    /// use datafusion_cosmosdb::{CheckStatus, CosmosAccount, emulator::Emulator};
    ///
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let emulator = Emulator::start(0, 2).await?;
    /// let mut steps = Vec::new();
    /// CosmosAccount::new(emulator.options())?.check(None, |step| steps.push(step)).await;
    /// assert!(steps.iter().any(|step| step.name == "sign-in"));
    /// assert!(steps.iter().all(|step| step.status != CheckStatus::Failed));
    /// # Ok(())
    /// # }
    /// ```
    pub async fn check(&self, location: Option<&str>, mut on_step: impl FnMut(CheckStep) + Send) {
        let mut report = Report::new(&mut on_step, &self.pool.meter);
        // A client of its own has no cached metadata, and remembers no refusal.
        match check_options(&self.options).and_then(|options| AccountClient::new(&options)) {
            Ok(client) => drop(Box::pin(run(&Arc::new(client), location, &mut report)).await),
            Err(error) => report.fail_with_error("options", &error),
        }
    }
}

/// Runs the steps. Each part returns `None` if the later ones cannot run.
async fn run(
    client: &Arc<AccountClient>,
    location: Option<&str>,
    report: &mut Report<'_>,
) -> Option<()> {
    connection::check(client, report).await?;
    let (documents, sample) = container::check(client, location, report).await?;
    answers::check(&documents, &sample, report).await;
    prices::check(&documents, &sample, report).await;
    Some(())
}

/// The account's options, changed so that the check ends soon, costs little and logs no document.
fn check_options(options: &CosmosOptions) -> Result<CosmosOptions> {
    let cap = options
        .statement()
        .cost_cap
        .map_or(COST_CAP, |cap| cap.min(COST_CAP));
    let changes = CosmosOptions::from_pairs([
        (key::COST_CAP.name, cap.to_string().as_str()),
        (key::READ_RETRIES.name, "3"),
        (key::MAX_THROTTLE_WAIT.name, "10"),
        (key::REQUEST_TIMEOUT.name, "15000"),
        (key::TOKEN_LIMIT.name, "1"),
        (key::CACHE_STALENESS.name, "0"),
    ])?;
    let unwanted = [
        key::DIAGNOSTICS,
        key::INDEX_METRICS,
        key::PAGE_SIZE,
        key::WARM_UP,
    ];
    Ok(unwanted
        .into_iter()
        .fold(options.merge(&changes), CosmosOptions::without))
}
