//! The validated options of a throughput control group.

use std::time::Duration;

use crate::cosmos::admin::resources::Admin;
use crate::cosmos::container::Container;
use crate::cosmos::location::{Location, Resource};
use crate::error::{Result, invalid};
use crate::options::{CosmosOptions, Priority, key};

/// The settings of a group that has a budget of request units.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct GroupConfig {
    pub(crate) name: String,
    /// The limit in request units per second.
    pub(crate) target: Option<u64>,
    /// The limit as a fraction of the provisioned throughput.
    pub(crate) threshold: Option<f64>,
    pub(crate) priority: Option<Priority>,
    /// `None` if this process has the whole budget to itself.
    pub(crate) global_control: Option<GlobalControl>,
}

impl GroupConfig {
    /// Returns `None` if throughput control is off, or sets only a priority or a bucket.
    pub(super) fn new(options: &CosmosOptions) -> Result<Option<Self>> {
        let control = options.throughput_control();
        if !control.enabled {
            return Ok(None);
        }
        if control.target.is_none() && control.threshold.is_none() {
            if options.is_set(key::PRIORITY) || options.is_set(key::BUCKET) {
                return Ok(None);
            }
            return Err(invalid!(
                "throughput control needs throughputControl.targetThroughput, \
                 targetThroughputThreshold, priorityLevel or throughputBucket"
            ));
        }
        Ok(Some(Self {
            name: key::CONTROL_NAME
                .required(&control.name, "throughput control")?
                .to_owned(),
            target: control.target,
            threshold: control.threshold,
            priority: control.priority,
            global_control: control
                .is_global
                .then(|| GlobalControl::new(options))
                .transpose()?,
        }))
    }

    /// Returns the request units per second for the whole group. A threshold applies to the
    /// container's provisioned throughput, or to its database's if it has none of its own.
    pub(super) async fn rate(&self, container: &Container) -> Result<f64> {
        let target = self.target.map_or(f64::INFINITY, |target| target as f64);
        let Some(threshold) = self.threshold else {
            return Ok(target);
        };
        let hint = "Set throughputControl.targetThroughput in place of targetThroughputThreshold";
        let own = Resource::from(&container.location);
        let database = Resource {
            container: None,
            ..own
        };
        for resource in [own, database] {
            match Admin::new(&container.account_client, &container.account_client.options)
                .throughput(resource)
                .await
            {
                Ok(Some(provisioned)) => {
                    return Ok(target.min(threshold * provisioned.max_rate() as f64));
                }
                Ok(None) => {}
                Err(error) => return Err(error.with_hint(&format!("Or: {hint}"))),
            }
        }
        Err(invalid!(
            "{own} has no provisioned throughput, as on a serverless account. {hint}"
        ))
    }
}

/// Validates the throughput control options without sending a request.
pub(crate) fn check_control_options(options: &CosmosOptions) -> Result<()> {
    let limits = [key::TARGET, key::THRESHOLD, key::PRIORITY, key::BUCKET];
    match limits.into_iter().find(|key| options.is_set(key)) {
        Some(key) if !options.is_set(key::CONTROL) => Err(invalid!(
            "option {} needs throughputControl.enabled set to true",
            key.name
        )),
        _ => GroupConfig::new(options).map(drop),
    }
}

/// The settings for sharing a group's budget among processes.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct GlobalControl {
    /// The control container, in which each process keeps a document.
    pub(super) location: Location,
    /// How often a process writes its document and reads those of the others.
    pub(super) renew_interval: Duration,
    /// The TTL of a process's document.
    pub(super) expire_seconds: u64,
}

impl GlobalControl {
    pub(crate) fn new(options: &CosmosOptions) -> Result<Self> {
        let control = options.throughput_control();
        let (Some(database), Some(container)) =
            (control.database.as_deref(), control.container.as_deref())
        else {
            return Err(invalid!(
                "to share the target among processes, set throughputControl.globalControl.database \
                 and .container; for this process alone, set {} to false",
                key::GLOBAL.name
            ));
        };
        let renew_interval = control.renew_interval;
        let expiry = control.expire_interval;
        let expiry = expiry.unwrap_or(2 * renew_interval + Duration::from_secs(1));
        if Duration::from_secs(expiry.as_secs()) <= renew_interval {
            return Err(invalid!(
                "{}, in whole seconds, must be longer than the renew interval",
                key::EXPIRE_INTERVAL.name
            ));
        }
        Ok(Self {
            location: Location::new(database, container)?,
            renew_interval,
            expire_seconds: expiry.as_secs(),
        })
    }
}
