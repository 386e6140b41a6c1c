//! Control groups: one budget for each in a process, kept at the right rate.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Mutex, Weak};
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::Instant;

use super::budget::Budget;
use super::global::{Membership, Sharing};
use super::limiter::Limiter;
use crate::cosmos::account::CosmosAccount;
use crate::cosmos::admin::Resource;
use crate::cosmos::container::Container;
use crate::error::{Result, invalid};
use crate::lock::lock;
use crate::options::{CosmosOptions, OptionKey, Priority, key};

const PROVISIONED_LIFETIME: Duration = Duration::from_secs(15 * 60);

/// The account, the container and the group's name. Request units are provisioned by container,
/// so a name means a separate group on each, as it does in Spark.
type GroupId = (String, String, String);

/// Sessions share a group for as long as one of them lives.
static GROUPS: LazyLock<Mutex<HashMap<GroupId, Weak<Group>>>> = LazyLock::new(Mutex::default);

#[derive(Debug, Clone, PartialEq)]
pub(super) struct GroupConfig {
    pub(super) name: String,
    pub(super) target: Option<u64>,
    pub(super) threshold: Option<f64>,
    pub(super) priority: Option<Priority>,
    pub(super) sharing: Option<Sharing>,
}

impl GroupConfig {
    /// None if there is no budget to keep.
    fn new(options: &CosmosOptions) -> Result<Option<Self>> {
        if !options.throughput_control().enabled {
            return Ok(None);
        }
        let (target, threshold) = (
            options.throughput_control().target,
            options.throughput_control().threshold,
        );
        if target.is_none() && threshold.is_none() {
            return match options.is_set(key::PRIORITY) || options.is_set(key::BUCKET) {
                true => Ok(None),
                false => Err(invalid!(
                    "throughput control needs throughputControl.targetThroughput, \
                     targetThroughputThreshold, priorityLevel or throughputBucket"
                )),
            };
        }
        Ok(Some(Self {
            name: key::CONTROL_NAME
                .required(&options.throughput_control().name, "throughput control")?
                .to_owned(),
            target,
            threshold,
            priority: options.throughput_control().priority,
            sharing: options
                .throughput_control()
                .is_global
                .then(|| Sharing::new(options))
                .transpose()?,
        }))
    }

    /// The whole group's request units a second.
    async fn rate(&self, container: &Container) -> Result<f64> {
        let target = self.target.map_or(f64::INFINITY, |target| target as f64);
        let Some(threshold) = self.threshold else {
            return Ok(target);
        };
        let hint = "Set throughputControl.targetThroughput in place of targetThroughputThreshold";
        let own = Resource::from(&container.location);
        for resource in [
            own,
            Resource {
                container: None,
                ..own
            },
        ] {
            match container.client.throughput(resource).await {
                Ok(Some(provisioned)) => {
                    return Ok(target.min(threshold * provisioned.most() as f64));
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

/// Finds mistakes in the options before anything is sent.
pub(crate) fn check_options(options: &CosmosOptions) -> Result<()> {
    let limits = [key::TARGET, key::THRESHOLD, key::PRIORITY, key::BUCKET];
    match limits.into_iter().find(|key| options.is_set(key)) {
        Some(key) if !options.is_set(key::CONTROL) => Err(invalid!(
            "option {} needs throughputControl.enabled set to true",
            key.name
        )),
        _ => GroupConfig::new(options).map(drop),
    }
}

struct Group {
    budget: Arc<Budget>,
    /// The settings in force, and the task that follows them, which ends when this is dropped.
    upkeep: tokio::sync::Mutex<Option<(GroupConfig, JoinSet<()>)>>,
}

/// The groups and limits that one session has used.
#[derive(Default)]
pub(in crate::cosmos) struct Groups {
    groups: Mutex<HashMap<GroupId, Arc<Group>>>,
    limiters: Mutex<HashMap<GroupId, Arc<Limiter>>>,
}

fn id(container: &Container, name: &str) -> GroupId {
    (
        container.client.endpoint.to_string(),
        container.location.to_string(),
        name.to_owned(),
    )
}

impl Groups {
    pub(super) fn limiter(
        &self,
        container: &Container,
        option: OptionKey,
        rate: f64,
    ) -> Arc<Limiter> {
        let mut limiters = lock(&self.limiters);
        let limiter = limiters
            .entry(id(container, option.name))
            .or_insert_with(|| Arc::new(Limiter::new(rate)));
        limiter.set_rate(rate);
        Arc::clone(limiter)
    }

    /// If a group is given new settings, they replace the old ones for all its users.
    pub(super) async fn budget(
        &self,
        account: &CosmosAccount,
        container: &Arc<Container>,
    ) -> Result<Option<Arc<Budget>>> {
        let Some(group_config) = GroupConfig::new(&account.options)? else {
            return Ok(None);
        };
        let group = self.group(id(container, &group_config.name));
        let mut upkeep = group.upkeep.lock().await;
        if upkeep
            .as_ref()
            .is_none_or(|(running, _)| *running != group_config)
        {
            let rate = group_config.rate(container).await?;
            let membership = match &group_config.sharing {
                Some(sharing) => {
                    Some(Membership::join(account, container, &group_config, sharing, rate).await?)
                }
                None => None,
            };
            group
                .budget
                .limiter
                .set_rate(rate * membership.as_ref().map_or(1.0, Membership::share));
            let mut task = JoinSet::new();
            task.spawn(keep_up(
                Arc::clone(&group.budget),
                Arc::clone(container),
                group_config.clone(),
                membership,
                rate,
            ));
            *upkeep = Some((group_config, task));
        }
        Ok(Some(Arc::clone(&group.budget)))
    }

    fn group(&self, id: GroupId) -> Arc<Group> {
        let mut everyones = lock(&GROUPS);
        everyones.retain(|_, group| group.strong_count() > 0);
        let group = everyones
            .get(&id)
            .and_then(Weak::upgrade)
            .unwrap_or_else(|| {
                Arc::new(Group {
                    budget: Arc::new(Budget::new(1.0)),
                    upkeep: tokio::sync::Mutex::default(),
                })
            });
        everyones.insert(id.clone(), Arc::downgrade(&group));
        lock(&self.groups).insert(id, Arc::clone(&group));
        group
    }
}

/// Follows the provisioned throughput and the other processes. A failure leaves the last rate.
async fn keep_up(
    budget: Arc<Budget>,
    container: Arc<Container>,
    group_config: GroupConfig,
    mut membership: Option<Membership>,
    mut rate: f64,
) {
    let mut rate_read_at = Instant::now();
    loop {
        tokio::time::sleep(
            membership
                .as_mut()
                .map_or(PROVISIONED_LIFETIME, Membership::next_pause),
        )
        .await;
        if rate_read_at.elapsed() >= PROVISIONED_LIFETIME {
            rate_read_at = Instant::now();
            match group_config.rate(&container).await {
                Ok(fresh) => rate = fresh,
                Err(error) => {
                    tracing::warn!("group {} keeps its last target: {error}", group_config.name)
                }
            }
        }
        if let Some(membership) = &mut membership {
            membership.renew_or_warn(budget.limiter.spent(), rate).await;
        }
        budget
            .limiter
            .set_rate(rate * membership.as_ref().map_or(1.0, Membership::share));
    }
}
