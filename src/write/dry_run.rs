//! Takes the place of the service's writes: it passes on each job that has come as far as its write,
//! and sends nothing.

use std::collections::{HashMap, HashSet};

use bytes::Bytes;
use tokio::sync::mpsc;

use super::estimate::WriteModel;
use super::job::{Job, JobKind};
use super::versions::without_system_properties;
use crate::cosmos::{Outcome, Status};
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

/// The state of one dry run.
pub(super) struct DryRun {
    sender: UnsentSender,
    waiting: Vec<UnsentWrite>,
    /// The documents that several rows are for.
    pub(super) repeated: HashSet<String>,
    /// For each of those, what a read would find after the rows so far.
    reads: HashMap<String, Outcome>,
    /// The number of different documents that would change.
    pub(super) documents: usize,
    model: WriteModel,
    /// The estimated request units of the writes.
    pub(super) charge: f64,
}

impl DryRun {
    pub(super) fn new(sender: UnsentSender, model: WriteModel) -> Self {
        Self {
            sender,
            waiting: Vec::new(),
            repeated: HashSet::new(),
            reads: HashMap::new(),
            documents: 0,
            model,
            charge: 0.0,
        }
    }

    /// Takes a write in place of the service.
    pub(super) fn add(&mut self, write: UnsentWrite) {
        let key = write.job.address.document_key();
        let is_first =
            !self.repeated.contains(&key) || self.reads.insert(key, read_after(&write)).is_none();
        self.documents += usize::from(is_first);
        self.charge += self.model.charge_of(&write.job, write.after.as_ref());
        self.waiting.push(write);
    }

    /// Returns what a job's read would find, if an earlier row would have changed its document.
    pub(super) fn read_for(&self, job: &Job) -> Option<Outcome> {
        self.reads.get(&job.address.document_key()).cloned()
    }

    /// Passes on the writes so far. It fails if the reader wants no more.
    pub(super) async fn flush(&mut self) -> Result<()> {
        if self.waiting.is_empty() {
            return Ok(());
        }
        let sent = self.sender.send(std::mem::take(&mut self.waiting)).await;
        sent.map_err(|_| invalid!("the preview was not read to its end"))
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
