//! What must happen before a write is queued, if the statement is a dry run or can be undone.

use futures::FutureExt;
use tokio::time::Instant;

use super::Dispatcher;
use crate::error::Result;
use crate::write::dry_run::UnsentWrite;
use crate::write::failure::Cause;
use crate::write::job::{Job, Stored};
use crate::write::range_queue::{InputState, LINGER, QueueEnd};
use crate::write::requests::Completion;
use crate::write::transitions::JobStatus;

impl Dispatcher<'_> {
    /// Returns the job if it has a step to queue now. That may be a read in place of its write.
    pub(super) fn before_write(&mut self, mut job: Job) -> Option<Job> {
        let is_dry_run = self.progress.dry_run.is_some();
        let must_be_saved = self.progress.undo_log.is_some() && job.undo_record.is_none();
        if !job.is_at_write() || !(is_dry_run || must_be_saved) {
            return Some(job);
        }
        if matches!(job.stored, Stored::Unknown) {
            job.read_first();
            return Some(job);
        }
        if is_dry_run {
            self.pass_to_dry_run(job);
        } else if let Some(log) = &mut self.progress.undo_log {
            log.add(&mut job);
            self.unsaved.jobs.push(job);
            self.unsaved.since.get_or_insert_with(Instant::now);
        }
        None
    }

    /// Starts to save the waiting writes. They wait for more while others keep the service busy, so
    /// that the files are few.
    pub(super) fn save_if_due(&mut self, input_state: InputState) {
        let (Some(log), Some(since)) = (&mut self.progress.undo_log, self.unsaved.since) else {
            return;
        };
        let (waiting, is_open) = (self.unsaved.jobs.len(), input_state == InputState::Open);
        let is_due = log.is_part_full()
            || since.elapsed() >= LINGER
            || (!is_open && (2 * waiting >= self.pending_jobs || self.in_flight.is_empty()));
        if is_due && !self.unsaved.is_saving {
            let jobs = std::mem::take(&mut self.unsaved).jobs;
            self.unsaved.is_saving = true;
            let saving = log.save().map(|saved| Completion::Saved(jobs, saved));
            self.in_flight.push(saving.boxed());
        }
    }

    /// Queues the writes that have been saved.
    pub(super) fn complete_saving(&mut self, jobs: Vec<Job>, saved: Result<()>) {
        self.unsaved.is_saving = false;
        if let Err(error) = saved {
            return self.progress.stop_unsaved(error);
        }
        for job in jobs {
            self.enqueue(job, QueueEnd::Back);
        }
    }

    fn pass_to_dry_run(&mut self, job: Job) {
        match job.after() {
            Ok(after) => {
                self.progress.note_restore(&job, &JobStatus::Written);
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
