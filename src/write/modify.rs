//! Runs an UPDATE or a DELETE. Each row is written under the etag that it was read with.
//!
//! The statement runs in rounds. If another writer has changed a document since it was read, the
//! next round reads it again and evaluates the condition and the values anew. So neither writer's
//! change is lost. `session/modify.rs` plans the query that produces the rows.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Field;
use datafusion::error::DataFusionError;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::future::BoxFuture;
use serde_json::value::RawValue;

use super::dispatch::Dispatcher;
use super::failure::{BadRow, Cause};
use super::input::{InputError, JobStream, job_stream};
use super::job::Job;
pub(crate) use super::job::ReadsAssigned;
use super::limits::checked_ttl;
use super::patch::{Change, PatchAction};
use super::progress::WriteProgress;
use super::rows::address;
use crate::cosmos::{Address, Container, DocumentClient, backoff};
use crate::documents::output::WriteInput;
use crate::error::{Error, ErrorKind, Result};
use crate::json::documents::parse;
use crate::json::encode::Encoder;
use crate::json::encoding::Encoding;
use crate::json::path::Path;
use crate::query::identity;
use crate::query::predicate::Predicate;

/// The statement fails if documents still have etag conflicts after this many rounds.
const MAX_ROUNDS: usize = 100;

/// Plans the statement's rows again, for only the documents that a predicate matches.
pub(crate) type Replan = Box<
    dyn Fn(Predicate) -> BoxFuture<'static, Result<Arc<dyn ExecutionPlan>, DataFusionError>>
        + Send
        + Sync,
>;

/// What a statement does to each of its documents.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ModificationKind {
    /// Deletes without an etag check, since the statement has no condition.
    DeleteAll,
    /// Deletes a document if it has not changed since it was read.
    Delete,
    /// Assigns properties of a document if it has not changed since it was read.
    Update(ReadsAssigned),
}

/// A planned UPDATE or DELETE, which the sink runs.
///
/// The first column of its input is each document's address: a JSON array of the id, the etag and
/// the partition key. For an UPDATE, the other columns are the assigned values.
pub(crate) struct Modification {
    pub(crate) kind: ModificationKind,
    /// Whether all rows are read before any is written. Otherwise the scan might find a document a
    /// second time, or fail at a misfit when some documents are already written.
    pub(crate) buffers_input: bool,
    pub(crate) replan: Replan,
    pub(crate) write_input: WriteInput,
}

impl fmt::Debug for Modification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.kind.fmt(f)
    }
}

impl Modification {
    /// Returns the statement's keyword, for `EXPLAIN`.
    pub(super) fn name(&self) -> &'static str {
        if matches!(self.kind, ModificationKind::Update(_)) {
            "UPDATE"
        } else {
            "DELETE"
        }
    }

    /// Writes the input, and then runs further rounds for the documents that had etag conflicts.
    /// Results and failures are recorded in `progress`.
    pub(super) async fn run(
        &self,
        client: &Arc<DocumentClient>,
        progress: &mut WriteProgress,
        memory: &MemoryReservation,
        input: SendableRecordBatchStream,
        input_error: &InputError,
        context: &Arc<TaskContext>,
    ) {
        let rounds = async {
            let mut jobs = self.jobs_for_input(client, input, input_error, None);
            for round in 1.. {
                let conflicted = Dispatcher::new(client, progress, memory.new_empty())
                    .await?
                    .run(jobs)
                    .await;
                let Some(first) = conflicted.first().filter(|_| !progress.has_stopped()) else {
                    break;
                };
                if round == MAX_ROUNDS {
                    let id = &first.id;
                    let reason = format!(
                        "other writers changed document '{id}' {MAX_ROUNDS} times before it could \
                         be written"
                    );
                    return Err(Cause::new(ErrorKind::PreconditionFailed, reason));
                }
                tokio::time::sleep(backoff(round.min(5) - 1, fastrand::f64())).await;
                let keys = conflicted
                    .iter()
                    .map(|address| Ok((address.id.as_str(), parse(address.key_json.as_bytes())?)))
                    .collect::<Result<Vec<_>>>()?;
                let plan = (self.replan)(identity::documents(
                    keys.into_iter(),
                    &client.container.key_paths,
                ))
                .await;
                let input = plan.and_then(|plan| execute_stream(plan, Arc::clone(context)));
                jobs = self.jobs_for_input(
                    client,
                    input.map_err(|error| Cause::from_input_error(Arc::new(error)))?,
                    input_error,
                    Some(conflicted),
                );
            }
            Ok(())
        };
        if let Err(error) = rounds.await {
            progress.stop(None, error);
        }
    }

    /// Makes the jobs of one round. If `only` is given, rows for other documents are left out.
    fn jobs_for_input(
        &self,
        client: &DocumentClient,
        input: SendableRecordBatchStream,
        input_error: &InputError,
        only: Option<Vec<Address>>,
    ) -> JobStream {
        let only: Option<Arc<HashSet<_>>> = only.map(|all| {
            Arc::new(
                all.into_iter()
                    .map(|address| (address.id, address.key_json))
                    .collect(),
            )
        });
        let (kind, container) = (self.kind, Arc::clone(&client.container));
        let WriteInput {
            encoding,
            json_columns,
            ..
        } = self.write_input.clone();
        let encoding = encoding.unwrap_or_else(|| Encoding::new(&client.options));
        job_stream(input, input_error, move |batch: &RecordBatch| {
            let encoder = |(field, array): (&Arc<Field>, _)| {
                let path = Path::top(field.name());
                let is_json = json_columns.contains(field.name());
                Ok((
                    path.pointer(),
                    Encoder::of(array, is_json, path, &encoding)?,
                ))
            };
            let columns: Vec<_> = batch
                .schema_ref()
                .fields()
                .iter()
                .zip(batch.columns())
                .map(encoder)
                .collect::<Result<_>>()?;
            let (container, only) = (Arc::clone(&container), only.clone());
            let is_selected = move |job: &Job| {
                only.as_ref().is_none_or(|only| {
                    only.contains(&(job.address.id.clone(), job.address.key_json.clone()))
                })
            };
            Ok(move |row| {
                Some(job_for_row(kind, &columns, row, &container))
                    .filter(|job| job.as_ref().map_or(true, &is_selected))
            })
        })
    }
}

/// Makes the job for one row. `columns` has the JSON pointer and the encoder of each input column.
fn job_for_row(
    kind: ModificationKind,
    columns: &[(String, Encoder)],
    row: usize,
    container: &Container,
) -> Result<Job, BadRow> {
    let bad = |id: Option<&String>, error: Error| BadRow {
        id: id.cloned(),
        key_json: None,
        cause: Cause::invalid_data(error.to_string()),
    };
    let text = columns
        .first()
        .and_then(|(_, addresses)| addresses.text(row))
        .unwrap_or_default();
    let (id, etag, key): (String, String, Box<RawValue>) =
        parse(text.as_bytes()).map_err(|error| bad(None, error))?;
    let address = address(id.clone(), key.get().to_owned(), container)
        .map_err(|error| bad(Some(&id), error))?;
    let mut job = match kind {
        ModificationKind::DeleteAll => Job::delete(address, None),
        ModificationKind::Delete => Job::delete(address, Some(etag)),
        ModificationKind::Update(reads) => {
            let changes = columns
                .iter()
                .skip(1)
                .map(|(path, values)| change_for_column(path, values, row))
                .collect::<Result<_>>();
            Job::update(
                address,
                changes.map_err(|error| bad(Some(&id), error))?,
                etag,
                reads,
            )
        }
    };
    job.recomputes_on_conflict = true;
    Ok(job)
}

/// Returns the change that assigns one value. The property is removed instead if the inclusion mode
/// would leave the value out of a new document, or if it is a NULL `ttl`.
fn change_for_column(path: &str, values: &Encoder, row: usize) -> Result<Change> {
    let is_ttl = path == "/ttl";
    if values.is_omitted(row) || (is_ttl && values.is_null(row)) {
        return Ok(Change {
            action: PatchAction::Unset,
            path: path.to_owned(),
            value: Bytes::new(),
        });
    }
    let mut value = Vec::new();
    values.write(row, &mut value)?;
    if is_ttl {
        value = checked_ttl(&value)?.to_string().into_bytes();
    }
    Ok(Change {
        action: PatchAction::Set,
        path: path.to_owned(),
        value: value.into(),
    })
}
