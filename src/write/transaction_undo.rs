//! Saves the documents that transactions will replace, and makes those depend on what was saved.

use std::collections::{HashMap, HashSet};

use futures::{StreamExt, stream};

use super::dry_run::Purpose;
use super::failure::{Cause, document_name};
use super::job::{Job, Stored};
use super::run::Run;
use crate::cosmos::{Operation, OperationType};

/// Reads and saves the documents of these upserts. The first job for each then creates it, or
/// replaces it under its etag. Does nothing unless the statement has an undo log.
pub(super) async fn save_documents(
    run: &mut Run<'_>,
    groups: &mut [Vec<Job>],
) -> Result<(), Cause> {
    if run.progress.undo_log.is_none() {
        return Ok(());
    }
    let mut seen = HashSet::new();
    let reads: Vec<_> = (groups.iter().flatten())
        .filter(|job| seen.insert(job.address.document_key()))
        .map(|job| {
            Ok(Ok(Job::upsert(
                job.address.clone(),
                job.operation.body.clone(),
            )))
        })
        .collect();
    let reads = run.dry_run(stream::iter(reads).boxed(), HashSet::new(), Purpose::Keep);
    let mut known: HashMap<String, (Stored, Operation)> = (reads.await?.waiting.into_iter())
        .map(|write| write.job)
        .map(|job| (job.address.document_key(), (job.stored, job.operation)))
        .collect();
    if run.progress.has_stopped() {
        return Ok(());
    }
    let Some(log) = &mut run.progress.undo_log else {
        return Ok(());
    };
    let mut jobs = groups.iter_mut().flatten().peekable();
    while let Some(job) = jobs.next() {
        // A later row for the same document finds this row's.
        let written = Stored::Found(job.operation.body.clone());
        let next = (
            written,
            Operation::new(OperationType::Upsert, Default::default()),
        );
        let Some((stored, write)) = known.insert(job.address.document_key(), next) else {
            let reason = format!(
                "{} cannot be read, so it cannot be saved",
                document_name(&job.address)
            );
            return Err(Cause::invalid_data(reason));
        };
        job.stored = stored;
        job.operation.operation_type = write.operation_type;
        job.operation.if_match = write.if_match;
        log.add(job);
        if (log.is_part_full() || jobs.peek().is_none())
            && let Err(error) = log.save().await
        {
            run.progress.stop_unsaved(error);
            break;
        }
    }
    Ok(())
}
