//! Runs the writes of a `RESTORE`: it deletes some documents, and then stores others as they are.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use serde::Deserialize;
use serde_json::Value;

use super::estimate::{MIN_WRITE_CHARGE, WriteModel};
use super::failure::{BadRow, Cause, RowInput};
use super::input::JobStream;
use super::job::Job;
use super::max_documents::limit_error;
use super::rows::address;
use super::run::{Run, only_for_documents};
use crate::cosmos::{Address, Container, CosmosAccount, Spending};
use crate::error::{Error, ErrorKind, Result, counted};
use crate::json::documents::{member, parse, push_key, split_id_and_key};
use crate::query::index::IndexingPolicy;

/// JSON texts, some at a time.
pub(crate) type Batches = BoxStream<'static, Result<Vec<Bytes>>>;

/// What a restore changes in one container. Each function gives the same texts every time.
pub(crate) struct BackupChanges {
    /// For each document to delete, a JSON array of its id and the levels of its partition key.
    pub(crate) deleted_keys: Box<dyn Fn() -> Batches + Send + Sync>,
    pub(crate) documents: Box<dyn Fn() -> Batches + Send + Sync>,
    /// Whether the container was empty, so that any document in the way is another writer's.
    pub(crate) only_creates: bool,
}

impl fmt::Debug for BackupChanges {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("BackupChanges")
    }
}

/// Returns what it costs to create, or else to replace, one document of a container that may not
/// exist yet.
pub(crate) fn estimated_charge(
    definition: &Value,
    document_bytes: Option<usize>,
    replaces: bool,
) -> f64 {
    let policy = definition
        .get("indexingPolicy")
        .map(IndexingPolicy::deserialize);
    let policy = policy.and_then(Result::ok).unwrap_or_default();
    WriteModel::for_documents(&policy, document_bytes.unwrap_or(1024)).average_charge(replaces)
}

/// Fails if so many changes are over `write.maxDocuments`, or cannot fit in the cost cap.
pub(crate) fn check_limits(
    account: &CosmosAccount,
    spending: &Spending,
    writes: u64,
    deletes: u64,
) -> Result<()> {
    let documents = (writes + deletes) as usize;
    if let Some(max) = account
        .options
        .write()
        .max_documents
        .filter(|max| documents > *max)
    {
        return Err(limit_error(Some(documents), max));
    }
    let least = writes as f64 * MIN_WRITE_CHARGE;
    match account.cost_cap(spending) {
        Some(cap) if writes > 0 && spending.spent() + least > cap => {
            let error = spending.error_for(cap);
            Err(Error::Write {
                id: None,
                reason: format!(
                    "restoring {} would cost at least {least:.1} RU, so {error}",
                    counted(writes, "document")
                ),
                written: 0,
                kind: ErrorKind::CostCap,
                source: Some(Arc::new(error)),
            })
        }
        _ => Ok(()),
    }
}

pub(super) async fn write_from_backup(
    run: &mut Run<'_>,
    changes: &BackupChanges,
) -> Result<(), Cause> {
    let container = Arc::clone(&run.client.container);
    if changes.only_creates {
        let creates = jobs((changes.documents)(), &container, create);
        return run.dispatch(creates).await.map(drop);
    }
    run.dispatch(jobs((changes.deleted_keys)(), &container, delete))
        .await?;
    if run.progress.has_stopped() {
        return Ok(());
    }
    let upserts = || jobs((changes.documents)(), &container, upsert);
    let may_be_blocked = |mut job: Job| {
        job.recomputes_on_conflict = true;
        job
    };
    let blocked = run
        .dispatch(upserts().map_ok(move |row| row.map(may_be_blocked)).boxed())
        .await?;
    if blocked.is_empty() || run.progress.has_stopped() {
        return Ok(());
    }
    // Documents that have exchanged a unique key block each other until their old versions are gone.
    let keys: HashSet<String> = blocked.iter().map(Address::document_key).collect();
    let deletes = blocked
        .into_iter()
        .map(|address| Ok(Ok(Job::delete(address, None))));
    run.dispatch(stream::iter(deletes).boxed()).await?;
    if !run.progress.has_stopped() {
        run.dispatch(only_for_documents(upserts(), Arc::new(keys)))
            .await?;
    }
    Ok(())
}

fn jobs(
    batches: Batches,
    container: &Arc<Container>,
    job: fn(&Bytes, &Container) -> Result<Job>,
) -> JobStream {
    let container = Arc::clone(container);
    let row = move |json: Bytes| {
        job(&json, &container).map_err(|error| BadRow {
            id: None,
            key_json: None,
            cause: Cause::invalid_data(error.to_string()),
            input: Some(RowInput::with_document(json)),
        })
    };
    let texts = batches
        .map_ok(|batch| stream::iter(batch).map(Ok::<_, Error>))
        .try_flatten();
    texts.map_ok(row).map_err(Cause::from).boxed()
}

fn delete(key: &Bytes, container: &Container) -> Result<Job> {
    let (id, partition_key) = split_id_and_key(key);
    Ok(Job::delete(
        address(parse(id)?, partition_key, container)?,
        None,
    ))
}

fn create(document: &Bytes, container: &Container) -> Result<Job> {
    Ok(write(document, container, Job::create)?.into_insert(true))
}

fn upsert(document: &Bytes, container: &Container) -> Result<Job> {
    write(document, container, Job::upsert)
}

fn write(document: &Bytes, container: &Container, job: fn(Address, Bytes) -> Job) -> Result<Job> {
    let (id, mut key) = (
        parse(member(document, "id").unwrap_or_default())?,
        Vec::new(),
    );
    push_key(document, &container.key_paths, &mut key);
    let address = address(id, String::from_utf8_lossy(&key).into_owned(), container)?;
    let mut job = job(address, document.clone());
    job.input = Some(RowInput::with_document(document.clone()));
    Ok(job)
}
