//! Shares a group's target among processes, through documents in a control container.
//!
//! Each process regularly writes a document with its load factor, and reads those of the others.
//! Its share of the target is its load divided by the total load. The documents have the format of
//! the Java SDK, so Spark jobs can be in the same group.

use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use chrono::{SecondsFormat, Utc};
use serde_json::{Value, json};
use tokio::time::Instant;
use uuid::Uuid;

use super::config::{GlobalControl, GroupConfig};
use crate::cosmos::container::Container;
use crate::cosmos::documents::client::DocumentClient;
use crate::cosmos::documents::headers::Freshness;
use crate::cosmos::documents::operation::{Address, Operation, OperationType};
use crate::cosmos::documents::pages::{Pages, Scope};
use crate::cosmos::status::code;
use crate::cosmos::transport::client::AccountClient;
use crate::cosmos::transport::retry::Attempts;
use crate::error::{Result, invalid};
use crate::json::path::Path;
use crate::options::CosmosOptions;
use crate::query::sql::Query;
use crate::warning::warning;

/// Stored in each document, in a property that the Java SDK ignores.
const FORMAT_VERSION: u32 = 1;
/// The lowest load factor, as in the Java SDK.
const MIN_LOAD: f64 = 0.1;
/// The load factor that the Java SDK reports when it uses all of its share.
const MAX_LOAD: f64 = 1.0;
/// A process that is not limited by its share asks for this multiple of what it uses.
const HEADROOM: f64 = 1.2;
/// A process that uses this fraction of its share is taken to be limited by it.
const SATURATION: f64 = 0.92;
/// The shortest time over which a process's usage is measured.
const MIN_SAMPLE_SECONDS: f64 = 0.9;
/// Enough for joining to outlast an outage. A renewal also has a time limit.
const MAX_WRITE_RETRIES: usize = 10;
const FIRST_RENEW_DELAY: Duration = Duration::from_millis(250);

/// This process's membership of a group that several processes share.
pub(crate) struct Membership {
    /// The client for the control container.
    client: Arc<DocumentClient>,
    global_control: GlobalControl,
    /// The id of this process's document.
    id: String,
    /// The end of that id, and of those of any documents that it wrote under other settings.
    process_id: String,
    /// The partition key of the documents of all the group's processes.
    group_id: String,
    joined_at: String,
    /// This process's load factor.
    load: f64,
    /// The sum of the load factors of the other processes.
    others_load: f64,
    renew_delay: Duration,
    /// When the load was last measured, and the request units that had been spent by then.
    last_sample: Option<(Instant, f64)>,
    /// The last renewal failed. A series of failures gives only one warning.
    is_failing: bool,
}

impl Membership {
    /// Creates the group's configuration document if it is missing, and registers this process.
    /// `rate` is the whole group's request units per second.
    pub(crate) async fn join(
        control_account: Arc<AccountClient>,
        controlled: &Container,
        group_config: &GroupConfig,
        global_control: &GlobalControl,
        process_id: Uuid,
        rate: f64,
    ) -> Result<Self> {
        let control = Container::open(control_account, global_control.location.clone()).await?;
        if control.key_paths != [Path::top("groupId")] {
            return Err(invalid!(
                "the control container {} must have the partition key /groupId",
                global_control.location
            ));
        }
        if control.details().await?.definition["defaultTtl"].is_null() {
            warning!(
                "the control container {} has TTL off, so dead clients' documents stay, and Spark \
                 jobs count them: set its defaultTtlInSeconds to -1",
                global_control.location
            );
        }
        let prefix = format!("{}/{}", controlled.location, group_config.name);
        let encoded = encoded_id(&prefix, group_config);
        let mut membership = Self {
            client: Arc::new(DocumentClient::unmetered(&control, CosmosOptions::new())),
            global_control: global_control.clone(),
            id: format!("{encoded}{process_id}"),
            process_id: process_id.to_string(),
            group_id: format!("{prefix}.client"),
            joined_at: Utc::now().to_rfc3339_opts(SecondsFormat::Millis, true),
            load: MAX_LOAD,
            others_load: 0.0,
            renew_delay: FIRST_RENEW_DELAY,
            last_sample: None,
            is_failing: false,
        };
        let target = group_config.target.map(|target| target.to_string());
        let threshold = group_config.threshold.map(java_double);
        let config = json!({
            "id": format!("{encoded}.info"),
            "groupId": format!("{prefix}.config"),
            "targetThroughput": target.unwrap_or_default(),
            "targetThroughputThreshold": threshold.unwrap_or_default(),
            "isDefault": false,
            "formatVersion": FORMAT_VERSION,
        });
        membership.store(OperationType::Create, &config).await?;
        membership.renew(rate).await?;
        Ok(membership)
    }

    /// The fraction of the group's rate that this process may use.
    pub(crate) fn share(&self) -> f64 {
        self.load / (self.load + self.others_load)
    }

    /// Returns the delay before the next renewal. It starts short, so that processes that start
    /// together soon find each other, and doubles up to the renew interval.
    pub(crate) fn next_renew_delay(&mut self) -> Duration {
        let renew_delay = self.renew_delay.min(self.global_control.renew_interval);
        self.renew_delay = renew_delay * 2;
        renew_delay
    }

    /// Updates this process's load from the request units `spent` in total, and publishes it. If
    /// that fails, the last share stays in force.
    pub(crate) async fn renew_or_warn(&mut self, spent: f64, rate: f64) {
        let last_load = self.load;
        if let Some((sampled_at, spent_before)) = self
            .last_sample
            .filter(|(sampled_at, _)| sampled_at.elapsed().as_secs_f64() >= MIN_SAMPLE_SECONDS)
        {
            let used = (spent - spent_before) / sampled_at.elapsed().as_secs_f64() / rate;
            self.load = next_load_factor(used, self.load, self.others_load);
            self.last_sample = None;
        }
        self.last_sample.get_or_insert((Instant::now(), spent));
        let timeout = Duration::from_secs(self.global_control.expire_seconds);
        let renewed = tokio::time::timeout(timeout, self.renew(rate)).await;
        let failure = renewed
            .unwrap_or_else(|_| Err(invalid!("no answer in time")))
            .err();
        if let Some(error) = &failure {
            self.load = last_load;
            if !self.is_failing {
                warning!("throughput control keeps its last share until it can renew it: {error}");
            }
        }
        self.is_failing = failure.is_some();
    }

    /// Writes this process's document, then reads those of the others. In this order, at least one
    /// of two processes that renew at the same time sees the other.
    async fn renew(&mut self, rate: f64) -> Result<()> {
        let document = json!({
            "id": self.id,
            "groupId": self.group_id,
            "initializeTime": self.joined_at,
            "loadFactor": self.load,
            "allocatedThroughput": rate * self.share(),
            "ttl": self.global_control.expire_seconds,
            "formatVersion": FORMAT_VERSION,
        });
        self.store(OperationType::Upsert, &document).await?;
        let scope = Scope::PartitionKey(
            self.client
                .container
                .key(vec![document["groupId"].clone()])?,
        );
        let query = Query::verbatim("SELECT * FROM c").body();
        let clients = Pages::open(&self.client, query, &scope, Freshness::BeforeWrite)
            .await?
            .values(usize::MAX)
            .await?;
        self.others_load = others_load(&clients, &self.process_id);
        Ok(())
    }

    /// Writes a document to the control container, with retries.
    async fn store(&self, operation_type: OperationType, document: &Value) -> Result<()> {
        let address = Address {
            id: document["id"].as_str().unwrap_or_default().to_owned(),
            key: self
                .client
                .container
                .key(vec![document["groupId"].clone()])?,
            key_json: json!([document["groupId"]]).to_string(),
        };
        let operation = Operation::new(operation_type, document.to_string().into());
        let (policy, mut attempts) = (
            self.client.retry_policy().fixed(MAX_WRITE_RETRIES),
            Attempts::default(),
        );
        loop {
            let outcome = self
                .client
                .send_point_operation(&address, &operation)
                .await?;
            // A conflict means that another process has created the same document.
            if outcome.status.code() == code::CONFLICT {
                return Ok(());
            }
            let Some(failure) = outcome.failure else {
                return Ok(());
            };
            let decision = policy.decide(
                &mut attempts,
                outcome.status,
                outcome.retry_after,
                fastrand::f64(),
            );
            match decision.delay() {
                Some(delay) => {
                    self.client.report_pause(outcome.status, delay);
                    tokio::time::sleep(delay).await;
                }
                None => return Err(failure.error),
            }
        }
    }
}

/// Returns the load factor that gives a process the share that it needs. `used` is the fraction of
/// the group's rate that it has been using.
pub(crate) fn next_load_factor(used: f64, load: f64, others_load: f64) -> f64 {
    let (needed, share) = (used * HEADROOM, load / (load + others_load));
    if used >= SATURATION * share || needed >= 1.0 {
        // The load is doubled instead of set to the maximum, because the process may need only a
        // little more, and no other process can use the part of its share that it leaves unused.
        (2.0 * load).min(MAX_LOAD)
    } else if others_load == 0.0 {
        needed.max(MIN_LOAD)
    } else {
        (others_load * needed / (1.0 - needed)).clamp(MIN_LOAD, MAX_LOAD)
    }
}

/// Sums the load factors of the other processes whose documents have not expired.
///
/// Expiry is checked here too, because the container may have TTL off. The current time is taken
/// from the newest `_ts`, that of the document just written, so only the service's clock is used.
pub(crate) fn others_load(clients: &[Value], process_id: &str) -> f64 {
    let now = clients
        .iter()
        .filter_map(|client| client["_ts"].as_i64())
        .max()
        .unwrap_or(0);
    let is_alive = |client: &&Value| match (client["_ts"].as_i64(), client["ttl"].as_i64()) {
        (Some(written), Some(ttl)) if ttl > 0 => now - written <= ttl,
        _ => true,
    };
    let others = clients
        .iter()
        .filter(|client| {
            !client["id"]
                .as_str()
                .is_some_and(|id| id.ends_with(process_id))
        })
        .filter(is_alive);
    others
        .filter_map(|client| client["loadFactor"].as_f64())
        .filter(|load| *load > 0.0)
        .sum()
}

/// The prefix of a group's document ids, encoded as the Java SDK does it.
pub(crate) fn encoded_id(prefix: &str, group_config: &GroupConfig) -> String {
    let parts = [
        group_config.target.map(|target| format!("t-{target}")),
        group_config
            .threshold
            .map(|threshold| format!("tt-{}", java_double(threshold))),
        // The Java SDK includes the priority only if there is a threshold.
        group_config
            .threshold
            .and(group_config.priority.as_ref())
            .map(|priority| format!("p-{priority}")),
    ];
    URL_SAFE_NO_PAD.encode(format!(
        "{prefix}/{}",
        parts.into_iter().flatten().collect::<Vec<_>>().join("_")
    ))
}

/// Formats a number as Java does, with `.0` after a whole number.
fn java_double(number: f64) -> String {
    format!("{number:?}")
}
