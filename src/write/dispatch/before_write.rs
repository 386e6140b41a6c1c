//! What must happen before a write is queued, if the statement is a dry run or can be undone.

use super::Dispatcher;
use crate::write::dry_run::UnsentWrite;
use crate::write::failure::Cause;
use crate::write::job::{Job, Stored};
use crate::write::transitions::JobStatus;

impl Dispatcher<'_> {
    /// Returns the job if it has a step to queue now. That may be a read in place of its write.
    pub(super) fn before_write(&mut self, mut job: Job) -> Option<Job> {
        if !job.is_at_write() || self.progress.dry_run.is_none() {
            return Some(job);
        }
        if matches!(job.stored, Stored::Unknown) {
            job.read_first();
            return Some(job);
        }
        self.pass_to_dry_run(job);
        None
    }

    fn pass_to_dry_run(&mut self, job: Job) {
        match job.after() {
            Ok(after) => {
                self.release(&job);
                if let Some(dry_run) = &mut self.progress.dry_run {
                    dry_run.add(UnsentWrite { job, after });
                }
            }
            Err(reason) => {
                self.handle_job_status(job, JobStatus::Failed(Cause::invalid_data(reason)));
            }
        }
    }
}
