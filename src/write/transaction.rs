//! Writes all the rows of each partition key as one transaction.
//!
//! Any row may belong to any key, so the whole input is held, and checked, before one is sent.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};

use datafusion::execution::memory_pool::MemoryReservation;
use futures::{StreamExt, stream};
use indexmap::IndexMap;

use super::dispatch::Jobs;
use super::job::Job;
use super::rows::MAX_DOCUMENT_BYTES;
use super::tally::{BadRow, Tally};
use crate::cosmos::channel::Channel;
use crate::cosmos::item::Outcomes;
use crate::error::{Result, excerpt, invalid};
use crate::lock::lock;
use crate::options::key;

const MAX_OPERATIONS: usize = 100;
/// The status of an operation that was undone because another one failed.
const FAILED_DEPENDENCY: u16 = 424;

pub(super) async fn write(
    channel: &Arc<Channel>,
    tally: &mut Tally,
    memory: MemoryReservation,
    jobs: Jobs,
) {
    let groups = match gather(tally, &memory, jobs).await {
        Ok(groups) => groups,
        Err(error) => return tally.stop(None, error),
    };
    let tally = Mutex::new(tally);
    let width = channel.options.count(key::POINT_CONCURRENCY);
    stream::iter(groups)
        .for_each_concurrent(width, |group| send(channel, &tally, group))
        .await;
}

async fn gather(
    tally: &mut Tally,
    memory: &MemoryReservation,
    mut jobs: Jobs,
) -> Result<Vec<Vec<Job>>> {
    let mut by_key: IndexMap<String, Vec<Job>> = IndexMap::new();
    let mut spoiled = HashSet::new();
    while !tally.has_stopped()
        && let Some(job) = jobs.next().await
    {
        match job? {
            Ok(job) => {
                memory.try_grow(job.weight).map_err(|_| invalid!("a transactional write holds its whole input, and this one does not fit in memory: write it in parts"))?;
                by_key
                    .entry(job.address.key_text.clone())
                    .or_default()
                    .push(job);
            }
            Err(bad) => {
                let key = bad.key_text.clone();
                let id = bad.id.clone();
                let reason = bad.reason.clone();
                tally.add_bad(bad);
                match key {
                    Some(key) => drop(spoiled.insert(key)),
                    // Without its key, no group can be known to be whole.
                    None => tally.stop(id, crate::Error::Data(reason)),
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
        let flaw = match group.len() {
            _ if spoiled.contains(&key) => "has a bad row".to_owned(),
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
        reject(
            tally,
            &group,
            &format!("its partition key {} {flaw}", excerpt(&key)),
        );
    }
    Ok(groups)
}

fn reject(tally: &mut Tally, jobs: &[Job], reason: &str) {
    jobs.iter()
        .for_each(|job| tally.add_bad(BadRow::of(job, reason.to_owned())));
}

/// Upserts can be repeated, so a lost reply needs no special care.
async fn send(channel: &Channel, tally: &Mutex<&mut Tally>, mut group: Vec<Job>) {
    while !lock(tally).has_stopped() {
        let operations: Vec<_> = group
            .iter()
            .map(|job| (&job.address, &job.operation))
            .collect();
        let failure = match channel
            .send_transaction(&group[0].address.key, &operations)
            .await
        {
            Err(error) => return lock(tally).stop(None, error),
            Ok(Outcomes::All(outcome)) => Some((0, outcome)),
            Ok(Outcomes::Each(each)) if each.iter().all(|outcome| outcome.error.is_none()) => {
                let was_repeated = group.iter().any(|job| job.is_unsure);
                for (job, outcome) in group.iter_mut().zip(&each) {
                    job.is_unsure = was_repeated || outcome.is_repeat;
                    lock(tally).note_effect(job, outcome.status);
                }
                None
            }
            Ok(Outcomes::Each(each)) => {
                let failed = each
                    .into_iter()
                    .enumerate()
                    .filter(|(_, outcome)| outcome.error.is_some());
                failed.min_by_key(|(_, outcome)| outcome.status.0 == FAILED_DEPENDENCY)
            }
        };
        let Some((at, outcome)) = failure else {
            return lock(tally).add_written(group.len());
        };
        let pause = lock(tally).pause_before_retry(&mut group[at], &outcome);
        let Some(pause) = pause else {
            let (culprit, mut tally) = (group.remove(at), lock(tally));
            if !tally.has_stopped() {
                tally.add_bad(BadRow::of(
                    &culprit,
                    outcome
                        .error
                        .map(|error| error.to_string())
                        .unwrap_or_default(),
                ));
                reject(
                    &mut tally,
                    &group,
                    &format!(
                        "its transaction failed at '{}'",
                        excerpt(&culprit.address.id)
                    ),
                );
            }
            return;
        };
        tokio::time::sleep(pause).await;
        if outcome.status.is_throttled() {
            channel.meter.add_throttled(pause);
        }
    }
}
