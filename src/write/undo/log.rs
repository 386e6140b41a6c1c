//! Collects the records of one write, and saves many at a time.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;
use tokio::sync::OnceCell;

use super::folder::{End, FORMAT_VERSION, Header, StatementFiles, UndoFolder, now};
use super::record::{push_not_applied, push_write};
use crate::cosmos::Container;
use crate::error::Result;
use crate::options::CosmosOptions;
use crate::write::job::{Job, Stored};

/// A part is saved once it is this large.
const PART_BYTES: usize = 4 * 1024 * 1024;

/// A session config extension, which has the SQL of the statement that runs.
#[derive(Debug, Clone)]
pub(crate) struct StatementText(pub(in crate::write) String);

impl StatementText {
    /// Returns the start of a statement, unless that may hold a secret.
    pub(crate) fn of(sql: &str) -> Option<Self> {
        const MAX_CHARACTERS: usize = 2000;
        let start: String = sql.trim().chars().take(MAX_CHARACTERS).collect();
        (!CosmosOptions::mentions_secret(&start)).then_some(Self(start))
    }
}

/// The records of one statement that are not saved yet.
pub(in crate::write) struct UndoLog {
    destination: Arc<Destination>,
    unsaved: Vec<u8>,
    /// The number of records so far, and of those whose write was not applied.
    records: u64,
    void_records: u64,
    /// The numbers of the latter that have not been saved.
    not_applied: Vec<u64>,
    parts: usize,
    /// Whether a part could not be saved, so that no later one may be.
    pub(in crate::write) has_failed: bool,
}

/// The statement's number and subfolder, which are made with its first part.
struct Destination {
    folder: UndoFolder,
    header: Header,
    files: OnceCell<(u64, StatementFiles)>,
}

impl UndoLog {
    pub(in crate::write) fn new(
        folder: UndoFolder,
        statement: String,
        endpoint: &str,
        container: &Container,
    ) -> Self {
        let header = Header {
            format_version: FORMAT_VERSION,
            statement,
            started_at: now(),
            endpoint: endpoint.to_owned(),
            location: container.location.clone(),
            container_rid: container.rid().to_owned(),
        };
        Self {
            destination: Arc::new(Destination {
                folder,
                header,
                files: OnceCell::new(),
            }),
            unsaved: Vec::new(),
            records: 0,
            void_records: 0,
            not_applied: Vec::new(),
            parts: 0,
            has_failed: false,
        }
    }

    /// Returns the statement's number in its folder, once it has saved anything.
    pub(in crate::write) fn number(&self) -> Option<u64> {
        self.destination.files.get().map(|(number, _)| *number)
    }

    /// Records a job's write. It may be sent once the next [`Self::save`] has succeeded.
    pub(in crate::write) fn add(&mut self, job: &mut Job) {
        self.records += 1;
        push_write(self.records, job, &mut self.unsaved);
        job.undo_record = Some(self.records);
        // Any later write of the job is for a version that it must read again.
        job.stored = Stored::Unknown;
    }

    /// Takes note that a job's write was refused or never sent, unless a lost reply leaves that open.
    /// An undo then leaves its document alone, even if another writer has made the same change.
    pub(in crate::write) fn add_not_applied(&mut self, job: &Job) {
        if let Some(number) = job.undo_record.filter(|_| !job.may_be_applied) {
            self.not_applied.push(number);
            self.void_records += 1;
        }
    }

    pub(in crate::write) fn is_part_full(&self) -> bool {
        self.unsaved.len() >= PART_BYTES
    }

    /// Whether so much waits to be saved that no more should be read.
    pub(in crate::write) fn is_backed_up(&self) -> bool {
        self.unsaved.len() >= 2 * PART_BYTES
    }

    /// Saves the records so far as the next part. Only one call may be unfinished at a time.
    pub(in crate::write) fn save(&mut self) -> BoxFuture<'static, Result<()>> {
        if !self.not_applied.is_empty() {
            push_not_applied(&std::mem::take(&mut self.not_applied), &mut self.unsaved);
        }
        self.parts += 1;
        let (number, records) = (self.parts, Bytes::from(std::mem::take(&mut self.unsaved)));
        let destination = Arc::clone(&self.destination);
        Box::pin(async move {
            let Destination {
                folder,
                header,
                files,
            } = destination.as_ref();
            let files = files.get_or_try_init(|| folder.add_statement(header));
            let (_, files) = files.await?;
            files.add_part(number, records).await
        })
    }

    /// Records how the statement has ended, if it has saved anything.
    pub(in crate::write) async fn finish(
        mut self,
        documents: u64,
        is_complete: bool,
    ) -> Result<()> {
        let destination = Arc::clone(&self.destination);
        let Some((_, files)) = destination.files.get().filter(|_| !self.has_failed) else {
            return Ok(());
        };
        // The writes of these records were never sent.
        self.unsaved.clear();
        if !self.not_applied.is_empty() {
            self.save().await?;
        }
        let end = End {
            parts: self.parts,
            documents,
            records: self.records - self.void_records,
            is_complete,
        };
        files.add_end(&end).await
    }
}
