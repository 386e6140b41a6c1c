//! Checks all the rows of a statement before it writes one: for bad rows, and for documents that
//! have more than one row.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};

use datafusion::execution::memory_pool::MemoryReservation;
use futures::TryStreamExt;

use super::actions::Verb;
use super::failure::{BadRow, Cause, document_name};
use super::input::JobStream;
use super::job::{Job, JobKind};
use crate::cosmos::{Address, OperationType};
use crate::error::ErrorKind;

/// Whether several rows may be for one document.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Repeats {
    /// The rows come from one scan of the documents.
    Impossible,
    /// They are applied one after another.
    Allowed,
    /// They must make the same change, which is then made once.
    MustAgree(Verb),
    /// The statement is a MERGE.
    Refused,
}

/// What the check has found.
#[derive(Default)]
pub(super) struct Findings {
    /// The number of documents that have a job.
    pub(super) documents: usize,
    /// How many of them would be created, and how many deleted, as far as the jobs show.
    pub(super) inserted: usize,
    pub(super) deleted: usize,
    /// Whether each job would change its document, whatever is stored.
    pub(super) is_exact: bool,
    /// The documents that have several rows.
    pub(super) repeated: HashSet<String>,
    pub(super) first_bad_row: Option<BadRow>,
}

/// What the check needs of a job. It is far smaller than the job.
pub(super) struct Summary {
    address: Address,
    /// A document is known by two hashes, 128 bits in all, which take far less memory than its id.
    document: [u64; 2],
    /// A hash of the job's changes.
    change: u64,
    inserts: bool,
    deletes: bool,
}

/// Returns the function that summarizes the jobs of one check.
pub(super) fn summarizer(repeats: Repeats) -> impl Fn(Job) -> Summary + Clone {
    let hashers = [RandomState::new(), RandomState::new()];
    move |job| {
        let document = (&job.address.key_json, &job.address.id);
        Summary {
            document: hashers.each_ref().map(|hasher| hasher.hash_one(document)),
            change: match repeats {
                Repeats::MustAgree(_) => change_hash(&job, &hashers[0]),
                _ => 0,
            },
            inserts: job.operation.operation_type == OperationType::Create,
            deletes: job.deletes(),
            address: job.address,
        }
    }
}

impl Findings {
    fn add_document(&mut self, job: &Summary) {
        self.documents += 1;
        self.inserted += usize::from(job.inserts);
        self.deleted += usize::from(job.deletes);
    }
}

/// Goes through the jobs without running them, until it has seen `max_documents`. It fails if two
/// rows for one document are more than `repeats` allows.
pub(super) async fn check(
    mut jobs: JobStream<Summary>,
    repeats: Repeats,
    max_documents: usize,
    memory: MemoryReservation,
) -> Result<Findings, Cause> {
    let (mut seen, mut findings) = (HashMap::<[u64; 2], u64>::new(), Findings::default());
    while findings.documents < max_documents
        && let Some(row) = jobs.try_next().await?
    {
        let job = match row {
            Ok(job) => job,
            Err(bad_row) => {
                findings.first_bad_row.get_or_insert(bad_row);
                continue;
            }
        };
        if repeats == Repeats::Impossible {
            findings.add_document(&job);
            continue;
        }
        match (seen.entry(job.document), repeats) {
            (Entry::Vacant(entry), _) => {
                entry.insert(job.change);
                findings.add_document(&job);
            }
            (_, Repeats::Refused) => {
                return Err(repeated_document_error(&job.address, Verb::Merge));
            }
            (Entry::Occupied(first), Repeats::MustAgree(verb)) if *first.get() != job.change => {
                return Err(repeated_document_error(&job.address, verb));
            }
            _ => drop(findings.repeated.insert(job.address.document_key())),
        }
        memory
            .try_resize(seen.capacity() * size_of::<([u64; 2], u64)>())
            .map_err(|error| Cause::from_input_error(error.into()))?;
    }
    Ok(findings)
}

fn change_hash(job: &Job, hasher: &RandomState) -> u64 {
    let JobKind::Update { changes, .. } = &job.kind else {
        return 0;
    };
    let parts: Vec<_> = changes
        .iter()
        .map(|change| (&change.path, &change.value))
        .collect();
    hasher.hash_one(parts)
}

fn repeated_document_error(address: &Address, verb: Verb) -> Cause {
    let reason = format!(
        "this {} has more than one source row for document {}. Keep one row for each, for \
         instance with QUALIFY row_number() OVER (PARTITION BY id ORDER BY ...) = 1",
        verb.keyword(),
        document_name(address)
    );
    Cause::new(ErrorKind::InvalidData, reason)
}
