//! Writes all the rows of each partition key as one transactional batch.
//!
//! Any row may belong to any key, so the whole input is held and checked before anything is sent.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};

use datafusion::execution::memory_pool::MemoryReservation;
use futures::{StreamExt, stream};
use indexmap::IndexMap;
use tokio::sync::{Notify, Semaphore, SemaphorePermit};

use super::cost_cap::{InFlightLimit, check_jobs};
use super::failure::Cause;
use super::input::JobStream;
use super::job::Job;
use super::limits::MAX_DOCUMENT_BYTES;
use super::progress::WriteProgress;
use super::run::Run;
use super::transaction_undo::save_documents;
use crate::cosmos::{BatchOutcome, DocumentClient, Outcome, code};
use crate::error::{Result, excerpt, invalid};
use crate::lock::lock;
use crate::options::CosmosOptions;

/// The service's limit on the operations in one transactional batch.
const MAX_OPERATIONS: usize = 100;
/// How often a transaction is tried if other writers change its documents after they were saved.
const MAX_ROUNDS: usize = 5;

/// Writes the jobs in one transaction for each partition key.
pub(super) async fn write_transactions(run: &mut Run<'_>, jobs: JobStream) -> Result<(), Cause> {
    let memory = run.memory.new_empty();
    let mut groups = group_by_key(run.progress, &memory, jobs).await?;
    if run.progress.dry_run.is_some() {
        let jobs = groups.into_iter().flatten().map(|job| Ok(Ok(job)));
        return run.dispatch(stream::iter(jobs).boxed()).await.map(drop);
    }
    check_jobs(run.client, run.progress, groups.iter().flatten());
    for round in 1.. {
        if groups.is_empty() || run.progress.has_stopped() {
            break;
        }
        save_documents(run, &mut groups).await?;
        let may_repeat = run.progress.undo_log.is_some() && round < MAX_ROUNDS;
        groups = send_groups(run.client, run.progress, groups, may_repeat).await;
    }
    run.progress.settle_charge().await;
    Ok(())
}

/// Sends the transactions. With `may_repeat`, it returns those that found a document other than the
/// one that was saved.
async fn send_groups(
    client: &Arc<DocumentClient>,
    progress: &mut WriteProgress,
    groups: Vec<Vec<Job>>,
    may_repeat: bool,
) -> Vec<Vec<Job>> {
    let shared = Mutex::new(progress);
    let cap_limit = CapLimit {
        in_flight: Mutex::new(InFlightLimit::new(client)),
        request_ended: Notify::new(),
    };
    let concurrency = client.options.write().point_concurrency;
    let ranges = client.container.ranges();
    let limits: Vec<RangeLimits> = ranges
        .iter()
        .map(|_| RangeLimits::new(&client.options))
        .collect();
    let (ranges, limits, shared, cap_limit) = (&ranges, &limits, &shared, &cap_limit);
    let send = |group: Vec<Job>| async move {
        let hash_range = &group[0].address.key.hash_range;
        let at = hash_range.overlapping_indexes(ranges, |range| &range.hash_range);
        let _permits = match limits[at].first() {
            Some(limits) => limits.acquire(group.len()).await,
            None => None,
        };
        send_group(client, shared, cap_limit, group, may_repeat).await
    };
    let repeated = stream::iter(groups).map(send).buffer_unordered(concurrency);
    repeated.filter_map(std::future::ready).collect().await
}

/// Makes transactions wait until the cost cap has room for them.
struct CapLimit {
    in_flight: Mutex<InFlightLimit>,
    request_ended: Notify,
}

impl CapLimit {
    /// A transaction cannot be cut, so one that is too large waits until it can go alone.
    async fn start(&self, group: &[Job]) {
        loop {
            let request_ended = self.request_ended.notified();
            {
                let mut limit = lock(&self.in_flight);
                if limit.is_idle() || limit.affordable(group.iter()) >= group.len() {
                    return limit.start(group);
                }
            }
            request_ended.await;
        }
    }

    fn finish(&self, group: &[Job], outcomes: &[Outcome]) {
        lock(&self.in_flight).finish(group, outcomes);
        self.request_ended.notify_waiters();
    }
}

/// The limits on the transactions that are in flight to one range.
struct RangeLimits {
    transactions: Semaphore,
    operations: Semaphore,
    max_operations: usize,
}

impl RangeLimits {
    fn new(options: &CosmosOptions) -> Self {
        let limit = |option: Option<usize>| option.unwrap_or(Semaphore::MAX_PERMITS);
        let max_operations = limit(options.write().range_operations);
        Self {
            transactions: Semaphore::new(limit(options.write().range_transactions)),
            operations: Semaphore::new(max_operations),
            max_operations,
        }
    }

    /// Waits until a transaction of this many rows may be sent. The semaphores are never closed.
    async fn acquire(&self, rows: usize) -> Option<[SemaphorePermit<'_>; 2]> {
        let operations = rows.min(self.max_operations) as u32;
        Some([
            self.transactions.acquire().await.ok()?,
            self.operations.acquire_many(operations).await.ok()?,
        ])
    }
}

/// Reads all the jobs, and groups them by partition key. A group that has a bad row, or is too
/// large for a transaction, is reported as bad rows and left out.
async fn group_by_key(
    progress: &mut WriteProgress,
    memory: &MemoryReservation,
    mut jobs: JobStream,
) -> Result<Vec<Vec<Job>>, Cause> {
    let mut by_key: IndexMap<String, Vec<Job>> = IndexMap::new();
    let mut keys_with_bad_rows = HashSet::new();
    while !progress.has_stopped()
        && let Some(job) = jobs.next().await
    {
        match job? {
            Ok(job) => {
                progress.check_columns(&job);
                memory.try_grow(job.memory_size).map_err(|_| {
                    invalid!(
                        "a transactional write holds its whole input, and this one does not fit \
                         in memory: write it in parts"
                    )
                })?;
                by_key
                    .entry(job.address.key_json.clone())
                    .or_default()
                    .push(job);
            }
            Err(bad) => {
                let key = bad.key_json.clone();
                let id = bad.id.clone();
                let cause = bad.cause.clone();
                progress.add_bad_row(bad);
                match key {
                    Some(key) => drop(keys_with_bad_rows.insert(key)),
                    // The bad row could belong to any group, so none is known to be complete.
                    None => progress.stop(id, cause),
                }
            }
        }
    }
    let mut groups = Vec::new();
    for (key, group) in by_key {
        let bytes: usize = group
            .iter()
            .map(|job| job.operation.size(&job.address))
            .sum();
        let problem = match group.len() {
            _ if keys_with_bad_rows.contains(&key) => "has a bad row".to_owned(),
            _ if group.iter().any(|job| job.address.key.is_empty) => {
                "is that of a container which was once not partitioned, and cannot have a \
                 transaction: give the row a key, or turn write.bulk.transactional off"
                    .to_owned()
            }
            rows if rows > MAX_OPERATIONS => {
                format!("has {rows} rows, and a transaction takes at most {MAX_OPERATIONS}")
            }
            _ if bytes > MAX_DOCUMENT_BYTES => {
                format!("has {bytes} bytes, and a transaction takes at most 2 MB")
            }
            _ => {
                groups.push(group);
                continue;
            }
        };
        reject_all(
            progress,
            &group,
            &Cause::invalid_data(format!("its partition key {} {problem}", excerpt(&key))),
        );
    }
    Ok(groups)
}

/// Reports each job as a bad row.
fn reject_all(progress: &mut WriteProgress, jobs: &[Job], cause: &Cause) {
    for job in jobs {
        progress.add_bad_row(job.bad_row(cause.clone()));
    }
}

/// Sends one transaction, with retries. It is safe to repeat, so a lost response needs no special
/// care. With `may_repeat`, it returns the jobs if the condition of one has failed.
async fn send_group(
    client: &DocumentClient,
    progress: &Mutex<&mut WriteProgress>,
    cap_limit: &CapLimit,
    mut group: Vec<Job>,
    may_repeat: bool,
) -> Option<Vec<Job>> {
    let not_applied = |group: &mut [Job]| {
        let may_be_applied = group.iter().any(|job| job.may_be_applied);
        for job in group {
            job.may_be_applied = may_be_applied;
            lock(progress).add_not_applied(job);
        }
    };
    loop {
        cap_limit.start(&group).await;
        check_jobs(client, &mut lock(progress), group.iter());
        if lock(progress).has_stopped() {
            cap_limit.finish(&group, &[]);
            not_applied(&mut group);
            return None;
        }
        let operations: Vec<_> = group
            .iter()
            .map(|job| (&job.address, &job.operation))
            .collect();
        lock(progress).start_request(&group);
        let reply = client
            .send_transaction(&group[0].address.key, &operations)
            .await;
        lock(progress).end_request(&group);
        cap_limit.finish(
            &group,
            reply.as_ref().map_or(&[], BatchOutcome::per_operation),
        );
        let failure = match reply {
            Err(error) => {
                lock(progress).stop(None, error);
                return None;
            }
            Ok(BatchOutcome::RequestFailed(outcome)) => Some((0, outcome)),
            Ok(BatchOutcome::PerOperation(each))
                if each.iter().all(|outcome| outcome.failure.is_none()) =>
            {
                let was_repeated = group.iter().any(|job| job.may_be_applied);
                for (job, outcome) in group.iter_mut().zip(&each) {
                    job.may_be_applied = was_repeated || outcome.was_resent;
                    lock(progress).count_created_or_replaced(job, outcome.status);
                }
                None
            }
            Ok(BatchOutcome::PerOperation(each)) => {
                let failed = each
                    .into_iter()
                    .enumerate()
                    .filter(|(_, outcome)| outcome.failure.is_some());
                // This finds the operation that failed by itself. The others only depended on it.
                failed.min_by_key(|(_, outcome)| outcome.status.code() == code::FAILED_DEPENDENCY)
            }
        };
        let Some((at, outcome)) = failure else {
            lock(progress).add_written(group.len());
            return None;
        };
        group[at].may_be_applied |= outcome.was_resent;
        let pause = lock(progress).delay_before_retry(&mut group[at], &outcome);
        let Some(pause) = pause else {
            not_applied(&mut group);
            let refusals = [code::CONFLICT, code::NOT_FOUND, code::PRECONDITION_FAILED];
            if may_repeat && refusals.contains(&outcome.status.code()) {
                return Some(group);
            }
            let (failed_job, mut progress) = (group.remove(at), lock(progress));
            if !progress.has_stopped() {
                let cause = Cause::from_outcome(&outcome);
                progress.add_bad_row(failed_job.bad_row(cause.clone()));
                let reason = format!(
                    "its transaction failed at '{}'",
                    excerpt(&failed_job.address.id)
                );
                reject_all(&mut progress, &group, &cause.with_reason(reason));
            }
            return None;
        };
        tokio::time::sleep(pause).await;
        if outcome.status.is_throttled() {
            client.meter.add_throttled(pause);
        }
    }
}
