//! Keeps a write within `write.maxDocuments`, before it has changed anything.

use std::future::ready;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};

use super::dry_run::Purpose;
use super::failure::{BadRow, Cause};
use super::job::Job;
use super::run::{CheckedJobs, Run};
use crate::error::{Error, invalid};

/// Counting stops this far past the limit, so that a statement which is far over it costs little.
pub(super) const COUNTED_PAST_LIMIT: usize = 1000;

/// Fails if the jobs would change too many documents.
///
/// If that depends on the stored documents, a dry run reads them. Only the jobs of the documents
/// that it would change are then kept, so the limit holds whatever other writers do meanwhile.
pub(super) async fn keep_within(
    run: &mut Run<'_>,
    checked: CheckedJobs,
    max: usize,
) -> Result<CheckedJobs, Cause> {
    let CheckedJobs {
        mut findings,
        replay,
    } = checked;
    if findings.documents <= max {
        return Ok(CheckedJobs { findings, replay });
    }
    if findings.is_exact {
        let is_counted = findings.documents < max.saturating_add(COUNTED_PAST_LIMIT);
        return Err(limit_error(is_counted.then_some(findings.documents), max).into());
    }
    let repeated = findings.repeated.clone();
    let writes = run
        .dry_run(replay()?, repeated, Purpose::Count { max })
        .await?;
    (findings.documents, findings.deleted) = (writes.changed.len(), writes.deleted);
    (findings.inserted, findings.is_exact) = (writes.inserted, true);
    // The dry run has reported the bad rows.
    let changed = Arc::new(writes.changed);
    let replay = move || {
        let changed = Arc::clone(&changed);
        let is_kept = move |row: &Result<Job, BadRow>| {
            ready((row.as_ref()).is_ok_and(|job| changed.contains(&job.address.document_key())))
        };
        Ok(replay()?.try_filter(is_kept).boxed())
    };
    Ok(CheckedJobs {
        findings,
        replay: Box::new(replay),
    })
}

/// The error for a statement that would change `documents`, or an unknown number above `max`.
pub(super) fn limit_error(documents: Option<usize>, max: usize) -> Error {
    let count = documents.map_or(format!("more than {max}"), |count| count.to_string());
    invalid!(
        "the statement would change {count} documents, and write.maxDocuments is {max}, so it has \
         changed none. PREVIEW shows them: narrow the statement, or raise the limit"
    )
}
