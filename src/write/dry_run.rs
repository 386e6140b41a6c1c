//! Takes the place of the service's writes: it passes on each job that has come as far as its write,
//! and sends nothing.

use std::collections::{HashMap, HashSet};

use bytes::Bytes;
use tokio::sync::mpsc;

use super::estimate::WriteModel;
use super::job::{Job, JobKind};
use super::max_documents::limit_error;
use super::versions::without_system_properties;
use crate::cosmos::{Container, Outcome, Status};
use crate::error::{Result, invalid};
use crate::json::encode::close_bracket;
use crate::json::text::push_json;

/// A job whose write was not sent.
pub(super) struct UnsentWrite {
    pub(super) job: Job,
    /// The document as the write would leave it, or `None` if it would delete it.
    pub(super) after: Option<Bytes>,
}

pub(super) type UnsentSender = mpsc::Sender<Vec<UnsentWrite>>;
pub(super) type UnsentReceiver = mpsc::Receiver<Vec<UnsentWrite>>;

/// Returns the channel from a dry run to its reader. The run waits while the reader does.
pub(super) fn channel() -> (UnsentSender, UnsentReceiver) {
    mpsc::channel(2)
}

/// What the writes of a dry run are for.
pub(super) enum Purpose {
    /// They go to the reader of a `PREVIEW`.
    Preview(UnsentSender),
    /// Their documents are counted. The run fails if there are more than `max`.
    Count { max: usize },
    /// They stay in `waiting`.
    Keep,
}

/// The state of one dry run.
pub(super) struct DryRun {
    purpose: Purpose,
    pub(super) waiting: Vec<UnsentWrite>,
    /// The documents that several rows are for.
    pub(super) repeated: HashSet<String>,
    /// For each of those, what a read would find after the rows so far.
    reads: HashMap<String, Outcome>,
    /// The number of different documents that would change, and of those that would be created and
    /// deleted.
    pub(super) documents: usize,
    pub(super) inserted: usize,
    pub(super) deleted: usize,
    /// The documents that would change, if the run counts them.
    pub(super) changed: HashSet<String>,
    model: WriteModel,
    /// The estimated request units of the writes.
    pub(super) charge: f64,
}

impl DryRun {
    pub(super) fn new(purpose: Purpose, container: &Container) -> Self {
        Self {
            purpose,
            waiting: Vec::new(),
            repeated: HashSet::new(),
            reads: HashMap::new(),
            documents: 0,
            inserted: 0,
            deleted: 0,
            changed: HashSet::new(),
            model: WriteModel::new(&container.cached_details()),
            charge: 0.0,
        }
    }

    /// Takes a write in place of the service.
    pub(super) fn add(&mut self, write: UnsentWrite) {
        let key = write.job.address.document_key();
        if !self.repeated.contains(&key)
            || (self.reads.insert(key.clone(), read_after(&write))).is_none()
        {
            self.documents += 1;
            self.inserted += usize::from(write.job.before().is_none());
            self.deleted += usize::from(write.after.is_none());
        }
        self.charge += self.model.charge_of(&write.job, write.after.as_ref());
        match self.purpose {
            Purpose::Count { .. } => drop(self.changed.insert(key)),
            _ => self.waiting.push(write),
        }
    }

    /// Returns what a job's read would find, if an earlier row would have changed its document.
    pub(super) fn read_for(&self, job: &Job) -> Option<Outcome> {
        self.reads.get(&job.address.document_key()).cloned()
    }

    /// Passes on the writes so far. It fails if no more are wanted.
    pub(super) async fn flush(&mut self) -> Result<()> {
        match &self.purpose {
            Purpose::Preview(sender) if !self.waiting.is_empty() => {
                let sent = sender.send(std::mem::take(&mut self.waiting)).await;
                sent.map_err(|_| invalid!("the preview was not read to its end"))
            }
            Purpose::Count { max } if self.documents > *max => Err(limit_error(None, *max)),
            _ => Ok(()),
        }
    }
}

fn read_after(UnsentWrite { job, after }: &UnsentWrite) -> Outcome {
    let Some(after) = after else {
        return Outcome {
            status: Status::NOT_FOUND,
            ..Outcome::default()
        };
    };
    // The service evaluates a patch filter, for the etag that it knows.
    let kept =
        (job.operation.if_match.as_deref()).filter(|_| matches!(job.kind, JobKind::Patch(_)));
    let mut body = without_system_properties(after);
    body.pop();
    body.extend_from_slice(br#","_etag":"#);
    push_json(kept.unwrap_or("changed"), &mut body);
    close_bracket(&mut body, b'}');
    Outcome {
        status: Status::OK,
        body: body.into(),
        ..Outcome::default()
    }
}
