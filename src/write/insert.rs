//! Runs an INSERT or a COPY.

use std::sync::Arc;

use datafusion::execution::SendableRecordBatchStream;

use super::collisions::warn_of_collisions;
use super::failure::Cause;
use super::input::MakeJobs;
use super::plan::WritePlan;
use super::precheck::Repeats;
use super::rows::JobBuilder;
use super::run::Run;
use super::transaction::write_transactions;
use crate::options::WriteStrategy;
use crate::warning::warning;

/// Writes the rows. With `reads_all_first`, none is written before the last has been read.
pub(super) async fn insert(
    run: &mut Run<'_>,
    plan: &Arc<WritePlan>,
    input: SendableRecordBatchStream,
    reads_all_first: bool,
) -> Result<(), Cause> {
    let client = run.client;
    let may_collide = plan.strategy == WriteStrategy::ItemOverwrite
        && (client.container.details().await?.documents).is_none_or(|count| count == 0);
    let has_filter = plan.filter.is_some();
    let (plan, container) = (Arc::clone(plan), Arc::clone(&client.container));
    let make_jobs: MakeJobs = Arc::new(move |batch| {
        let (mut rows, container) = (JobBuilder::new(&plan, batch)?, Arc::clone(&container));
        Ok(Box::new(move |row| Some(rows.job(row, &container))))
    });
    let jobs = if run.checks_first() {
        let checked = run.check(input, make_jobs, Repeats::Allowed).await?;
        if has_filter && run.progress.dry_run.is_some() && !checked.findings.repeated.is_empty() {
            warning!(
                "several rows are for one document, and a preview tests write.patch.filter only \
                 on its stored version: the statement may skip rows that are shown here"
            );
        }
        run.jobs_to_send(checked).await?
    } else {
        (run.unchecked_jobs(input, make_jobs, reads_all_first)).await?
    };
    if client.options.write().transactional {
        write_transactions(run, jobs).await?;
    } else {
        let jobs = run.priced(jobs).await;
        run.dispatch(jobs).await?;
    }
    if may_collide {
        warn_of_collisions(client, run.progress).await;
    }
    Ok(())
}
