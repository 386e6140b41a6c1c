//! Runs an `UNDO`: puts back each document that is still as its statement left it.
//!
//! A document is compared by its content. Its etag may never have been learnt, and changes when a
//! later statement is undone. One that is already as it was is passed over, so an undo that was
//! interrupted can simply run again.

use std::collections::HashSet;
use std::future::ready;
use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};

use super::failure::{Cause, document_name};
use super::input::JobStream;
use super::job::{Job, JobKind, Restore};
use super::rows::address;
use super::run::{Run, only_for_documents};
use super::transitions::{JobStatus, MAX_REFUSED_CREATES};
use super::undo::folder::{Part, SavedStatement, UndoProgress};
use super::undo::record::{Line, Record, parse_line};
use super::versions::are_same;
use crate::cosmos::{Address, Container, Operation, OperationType, code};
use crate::error::Result;
use crate::warning::warning;

/// The most documents that a warning names.
const MAX_NAMED: usize = 20;

/// Undoes a statement, and marks it as undone if every document has been dealt with.
pub(super) async fn restore(
    run: &mut Run<'_>,
    statement: &Arc<SavedStatement>,
) -> Result<(), Cause> {
    let (saved, parts) = (Arc::clone(statement), statement.whole_parts()?);
    if statement.end.is_none() {
        warning!(
            "statement {} was killed or is still running, so its last writes may not have been \
             sent. If it is running, undo it again when it has ended",
            statement.number
        );
    }
    let container = Arc::clone(&run.client.container);
    let all_jobs = move || Ok(jobs(&saved, parts.clone(), &container));
    let mut jobs = if run.checks_first() {
        let checked = run.check_jobs(Box::new(all_jobs.clone())).await?;
        run.jobs_to_send(checked).await?
    } else {
        all_jobs()?
    };
    if !run.progress.has_stopped() && run.progress.dry_run.is_none() {
        statement.record_undo(UndoProgress::Started).await?;
    }
    // A unique key may be free only once another document has been restored.
    let blocked = loop {
        let written = run.progress.written;
        let blocked = run.dispatch(jobs).await?;
        if blocked.is_empty() || run.progress.written == written || run.progress.has_stopped() {
            break blocked;
        }
        let keys: HashSet<String> = blocked.iter().map(Address::document_key).collect();
        jobs = only_for_documents(all_jobs()?, Arc::new(keys));
    };
    warn_of(
        blocked.iter().map(document_name),
        "another document has a unique key of",
    );
    let changed = std::mem::take(&mut run.progress.changed_since);
    let outcome = if blocked.is_empty() && changed.is_empty() {
        UndoProgress::Done
    } else {
        UndoProgress::PartlyDone
    };
    warn_of(
        changed.into_values(),
        "someone has since changed or deleted",
    );
    if run.progress.is_complete() && run.progress.dry_run.is_none() {
        statement.record_undo(outcome).await?;
    }
    Ok(())
}

fn warn_of(names: impl ExactSizeIterator<Item = String>, reason: &str) {
    let count = names.len();
    let names = names.take(MAX_NAMED).collect::<Vec<_>>().join(", ");
    match count {
        0 => {}
        1 => warning!("{reason} document {names}, so the undo leaves it as it is"),
        2..=MAX_NAMED => {
            warning!("{reason} {count} documents, so the undo leaves them as they are: {names}");
        }
        _ => warning!(
            "{reason} {count} documents, so the undo leaves them as they are: {names}, and others"
        ),
    }
}

/// Returns a job for each write that may have been applied, the last first.
fn jobs(
    statement: &Arc<SavedStatement>,
    parts: Vec<Part>,
    container: &Arc<Container>,
) -> JobStream {
    let (statement, container) = (Arc::clone(statement), Arc::clone(container));
    let mut not_applied = HashSet::new();
    let job = move |line: Line| {
        ready(match line {
            Line::NotApplied(numbers) => {
                not_applied.extend(numbers);
                Ok(None)
            }
            Line::Write(record) if not_applied.remove(&record.number) => Ok(None),
            Line::Write(record) => job_for(record, &container).map(|job| Some(Ok(job))),
        })
    };
    stream::iter(parts.into_iter().rev())
        .then(move |part| lines_of(Arc::clone(&statement), part))
        .map_ok(|lines| stream::iter(lines.into_iter().rev().map(Ok)))
        .try_flatten()
        .try_filter_map(job)
        .map_err(Cause::from)
        .boxed()
}

async fn lines_of(statement: Arc<SavedStatement>, part: Part) -> Result<Vec<Line>> {
    let (files, name) = (&statement.files, part.name());
    let file = files.read(&name).await?;
    let parse = |(line, number): (&[u8], usize)| {
        parse_line(&file, line)
            .ok_or_else(|| files.damage_error(format!("line {number} of {name} is not a record")))
    };
    let lines = file.trim_ascii_end().split(|byte| *byte == b'\n');
    lines.zip(1..).map(parse).collect()
}

fn job_for(record: Record, container: &Container) -> Result<Job> {
    // A slice would keep its whole file in memory.
    let copy = |document: Bytes| Bytes::copy_from_slice(&document);
    let restore = Restore {
        before: record.before.map(copy),
        after: record.after.map(copy),
        refused_creates: 0,
    };
    let address = address(record.id, record.key_json, container)?;
    Ok(Job::restore(address, restore))
}

impl Job {
    /// Moves a job that restores its document on, given the etag of what a read has found.
    pub(super) fn restore_after_read(&mut self, etag: Option<String>) -> JobStatus {
        let JobKind::Restore(restore) = &self.kind else {
            return JobStatus::Skipped;
        };
        let (before, after) = (restore.before.as_ref(), restore.after.as_ref());
        if before == after || !are_same(self.before(), after) {
            return match (are_same(self.before(), before), self.may_be_applied) {
                (true, true) => JobStatus::Written,
                (true, false) => JobStatus::Skipped,
                (false, _) => JobStatus::ChangedSince,
            };
        }
        self.operation = Operation {
            operation_type: match (before, after) {
                (None, _) => OperationType::Delete,
                (_, None) => OperationType::Create,
                _ => OperationType::Replace,
            },
            body: before.cloned().unwrap_or_default(),
            if_match: etag,
        };
        JobStatus::Continue
    }

    /// Moves such a job on after its write was refused. Returns `None` if the write has failed.
    pub(super) fn restore_after_refusal(&mut self, status_code: u16) -> Option<JobStatus> {
        let JobKind::Restore(restore) = &mut self.kind else {
            return None;
        };
        match (self.operation.operation_type, status_code) {
            (OperationType::Create, code::CONFLICT)
                if restore.refused_creates < MAX_REFUSED_CREATES =>
            {
                restore.refused_creates += 1;
                Some(self.read_document_next())
            }
            // Another document has its unique key, so it is tried again when the others are done.
            (_, code::CONFLICT) => Some(JobStatus::EtagConflict),
            (_, code::NOT_FOUND | code::PRECONDITION_FAILED) => Some(self.retry_after_conflict()),
            _ => None,
        }
    }
}
