//! The throughput control groups of this process, and the tasks that keep their rates up to date.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Mutex, Weak};
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::Instant;
use uuid::Uuid;

use super::config::GroupConfig;
use super::membership::Membership;
use crate::cosmos::container::Container;
use crate::cosmos::pacing::budget::Budget;
use crate::cosmos::pacing::limiter::Limiter;
use crate::cosmos::pacing::pacer::Pacer;
use crate::cosmos::transport::client::AccountClient;
use crate::error::Result;
use crate::lock::lock;
use crate::options::{CosmosOptions, OptionKey, key};
use crate::warning::{Warnings, warning};

const MEGABYTE: f64 = 1024.0 * 1024.0;

/// How often the provisioned throughput is read again.
const THROUGHPUT_REFRESH_INTERVAL: Duration = Duration::from_secs(15 * 60);

/// The account's endpoint, the container and the group's name. Request units are provisioned per
/// container, so the same name is a separate group on each container, as it is in Spark.
type GroupId = (String, String, String);

/// Every group in this process. A group lives as long as any session that has used it.
static GROUPS: LazyLock<Mutex<HashMap<GroupId, Weak<Group>>>> = LazyLock::new(Mutex::default);

/// A throughput control group, whose budget all its users in this process share.
struct Group {
    budget: Arc<Budget>,
    /// This process's name among the group's processes. It stays when the settings change.
    process_id: Uuid,
    /// Those of the latest statement to use the group, which is told if its rate cannot be updated.
    warnings: Arc<Mutex<Warnings>>,
    /// `None` until the group is first used.
    refresher: tokio::sync::Mutex<Option<Refresher>>,
}

/// The background task that keeps a group's rate up to date.
struct Refresher {
    /// The settings that the task was started with.
    config: GroupConfig,
    /// The task is aborted when this is dropped.
    _task: JoinSet<()>,
}

/// The groups and the other rate limiters that one session has used.
#[derive(Default)]
pub(crate) struct RateLimits {
    groups: Mutex<HashMap<GroupId, Arc<Group>>>,
    /// The limiters on requests and bytes. The name in the key is that of the option.
    limiters: Mutex<HashMap<GroupId, Arc<Limiter>>>,
}

fn group_id(container: &Container, name: &str) -> GroupId {
    (
        container.account_client.endpoint.to_string(),
        container.location.to_string(),
        name.to_owned(),
    )
}

impl RateLimits {
    /// The rate limits that the options put on a container.
    ///
    /// `control_account` gives the client of the account that holds the control container. It is
    /// called only when this process joins a group that is shared with others.
    pub(crate) async fn pacer(
        &self,
        options: &CosmosOptions,
        container: &Arc<Container>,
        control_account: impl FnOnce() -> Result<Arc<AccountClient>>,
    ) -> Result<Pacer> {
        let limiter = |key, rate: Option<f64>, unit: f64| {
            rate.map(|rate| self.limiter(container, key, rate * unit))
        };
        let (read, write) = (options.read(), options.write());
        Ok(Pacer {
            budget: self.budget(options, container, control_account).await?,
            reads: limiter(key::READS_PER_SECOND, read.reads_per_second, 1.0),
            read_bytes: limiter(key::READ_MEGABYTES, read.megabytes_per_second, MEGABYTE),
            written_bytes: limiter(key::WRITE_MEGABYTES, write.megabytes_per_second, MEGABYTE),
        })
    }

    /// Returns the session's limiter for one option on one container, set to `rate`.
    fn limiter(&self, container: &Container, option: OptionKey, rate: f64) -> Arc<Limiter> {
        let mut limiters = lock(&self.limiters);
        let limiter = limiters
            .entry(group_id(container, option.name))
            .or_insert_with(|| Arc::new(Limiter::new(rate)));
        limiter.set_rate(rate);
        Arc::clone(limiter)
    }

    /// Returns the budget of the group that the options name, if there is one. If the group has
    /// other settings so far, the new ones replace them for all its users.
    async fn budget(
        &self,
        options: &CosmosOptions,
        container: &Arc<Container>,
        control_account: impl FnOnce() -> Result<Arc<AccountClient>>,
    ) -> Result<Option<Arc<Budget>>> {
        let Some(group_config) = GroupConfig::new(options)? else {
            return Ok(None);
        };
        let group = self.group(group_id(container, &group_config.name));
        *lock(&group.warnings) = Warnings::current();
        let mut refresher = group.refresher.lock().await;
        if refresher
            .as_ref()
            .is_none_or(|running| running.config != group_config)
        {
            let rate = group_config.rate(container).await?;
            let membership = match &group_config.global_control {
                Some(global_control) => Some(
                    Membership::join(
                        control_account()?,
                        container,
                        &group_config,
                        global_control,
                        group.process_id,
                        rate,
                    )
                    .await?,
                ),
                None => None,
            };
            group
                .budget
                .limiter
                .set_rate(rate * membership.as_ref().map_or(1.0, Membership::share));
            let mut task = JoinSet::new();
            task.spawn(refresh_rate(
                Arc::clone(&group.budget),
                Arc::clone(container),
                group_config.clone(),
                membership,
                rate,
                Arc::clone(&group.warnings),
            ));
            *refresher = Some(Refresher {
                config: group_config,
                _task: task,
            });
        }
        Ok(Some(Arc::clone(&group.budget)))
    }

    /// Finds or creates a group, and keeps it alive for as long as this session.
    fn group(&self, id: GroupId) -> Arc<Group> {
        let mut all_groups = lock(&GROUPS);
        all_groups.retain(|_, group| group.strong_count() > 0);
        let group = all_groups
            .get(&id)
            .and_then(Weak::upgrade)
            .unwrap_or_else(|| {
                Arc::new(Group {
                    budget: Arc::new(Budget::new(1.0)),
                    process_id: Uuid::new_v4(),
                    warnings: Arc::default(),
                    refresher: tokio::sync::Mutex::default(),
                })
            });
        all_groups.insert(id.clone(), Arc::downgrade(&group));
        lock(&self.groups).insert(id, Arc::clone(&group));
        group
    }
}

/// Keeps a budget's rate in line with the provisioned throughput and with the load of the other
/// processes, until it is aborted. After a failure, the last rate stays in force.
async fn refresh_rate(
    budget: Arc<Budget>,
    container: Arc<Container>,
    group_config: GroupConfig,
    mut membership: Option<Membership>,
    mut rate: f64,
    warnings: Arc<Mutex<Warnings>>,
) {
    let mut rate_read_at = Instant::now();
    loop {
        tokio::time::sleep(
            membership
                .as_mut()
                .map_or(THROUGHPUT_REFRESH_INTERVAL, Membership::next_renew_delay),
        )
        .await;
        let warnings = lock(&warnings).clone();
        if rate_read_at.elapsed() >= THROUGHPUT_REFRESH_INTERVAL {
            rate_read_at = Instant::now();
            match group_config.rate(&container).await {
                Ok(fresh) => rate = fresh,
                Err(error) => {
                    warning!(to: warnings, "group {} keeps its last target: {error}", group_config.name)
                }
            }
        }
        if let Some(membership) = &mut membership {
            let renewal = membership.renew_or_warn(budget.limiter.spent(), rate);
            warnings.scope(renewal).await;
        }
        budget
            .limiter
            .set_rate(rate * membership.as_ref().map_or(1.0, Membership::share));
    }
}
