//! Turns the rows of an INSERT or a COPY into jobs, according to the write strategy.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::RecordBatch;

use super::bad_rows::Misfits;
use super::document::DocumentEncoder;
use super::failure::{BadRow, Cause, RowInput};
use super::job::{Job, PatchSpec};
use super::limits::{MAX_DOCUMENT_BYTES, check_id, data_error};
use super::plan::WritePlan;
use crate::cosmos::{Address, Container};
use crate::error::Result;
use crate::json::documents::{find, id_of, member, parse, push_key};
use crate::json::path::Path;
use crate::options::WriteStrategy;
use crate::warning::warning;

/// Makes the jobs for the rows of one batch.
pub(super) struct JobBuilder {
    plan: Arc<WritePlan>,
    encoder: DocumentEncoder,
    misfits: Misfits,
    /// The buffer for a row's document, reused from row to row.
    scratch: Vec<u8>,
}

impl JobBuilder {
    pub(super) fn new(plan: &Arc<WritePlan>, batch: &RecordBatch) -> Result<Self> {
        Ok(Self {
            plan: Arc::clone(plan),
            encoder: DocumentEncoder::new(plan, batch)?,
            misfits: Misfits::of(batch),
            scratch: Vec::new(),
        })
    }

    /// Makes the job for one row. A bad row is described by as much of its id and key as is known.
    pub(super) fn job(&mut self, row: usize, container: &Container) -> Result<Job, BadRow> {
        let mut document = std::mem::take(&mut self.scratch);
        document.clear();
        let job = self
            .encoder
            .encode(row, &mut document)
            .inspect_err(|_| self.encoder.encode_bad_row(row, &mut document))
            .inspect(|_| self.encoder.quote_numeric_id(&mut document))
            .inspect(|_| self.encoder.quote_text_keys(&mut document))
            .and_then(|etag| self.misfits.check(row, &mut document).map(|()| etag))
            .and_then(|etag| self.job_for(&document, etag, container));
        let keeps_row = self.plan.keeps_rows;
        let job = job.map(|job| {
            if keeps_row {
                job.with_row(&document)
            } else {
                job
            }
        });
        let job = job.map_err(|error| {
            let id = id_of(&document).or_else(|| self.encoder.id_in_column(row));
            let has_key = self
                .plan
                .key_paths
                .iter()
                .all(|path| find(&document, &path.0).is_some());
            BadRow {
                id,
                key_json: has_key.then(|| self.key_json(&document)),
                cause: Cause::invalid_data(error.to_string()),
                input: (keeps_row && !document.is_empty())
                    .then(|| RowInput::with_document(Bytes::copy_from_slice(&document))),
            }
        });
        self.scratch = document;
        job
    }

    /// Returns the document's partition key as a JSON array.
    fn key_json(&self, document: &[u8]) -> String {
        let mut key = Vec::new();
        push_key(document, &self.plan.key_paths, &mut key);
        String::from_utf8(key).unwrap_or_default()
    }

    /// Warns once if a file's NULL becomes a null key. The document may have been exported without
    /// one.
    fn warn_of_null_key(&self, document: &[u8], id: &str) {
        let is_null = |path: &&Path| find(document, &path.0) == Some(b"null");
        if let Some(path) = self.plan.never_absent_keys.iter().find(is_null) {
            self.plan.null_key_warning.call_once(|| {
                warning!(
                    "the partition key {path} of '{id}' is written as null, which is another key \
                     than a missing one. If the file was exported from documents without it, set \
                     serialization.inclusionMode to NonNull"
                );
            });
        }
    }

    /// Checks an encoded document, and makes the job that the strategy calls for.
    fn job_for(&self, document: &[u8], etag: Option<String>, container: &Container) -> Result<Job> {
        let plan = &self.plan;
        let id = match member(document, "id") {
            None | Some(b"null") => return data_error("its id is null or missing"),
            Some(id) => parse::<String>(id).or_else(|_| data_error("its id is not a string"))?,
        };
        check_id(&id, plan.creates_documents())?;
        if document.len() > MAX_DOCUMENT_BYTES && !plan.strategy.deletes() {
            return data_error(format!(
                "its {} bytes are over the service's limit of 2 MB",
                document.len()
            ));
        }
        self.warn_of_null_key(document, &id);
        let address = address(id, self.key_json(document), container)?;
        let body = || Bytes::copy_from_slice(document);
        Ok(match (plan.strategy, etag) {
            (WriteStrategy::ItemOverwrite, _) => Job::upsert(address, body()),
            (WriteStrategy::ItemAppend, _) | (WriteStrategy::ItemOverwriteIfNotModified, None) => {
                Job::create(address, body())
            }
            (WriteStrategy::ItemOverwriteIfNotModified, Some(etag)) => {
                Job::replace(address, body(), etag)
            }
            (WriteStrategy::ItemDelete, _) => Job::delete(address, None),
            (WriteStrategy::ItemDeleteIfNotModified, None) => {
                return data_error("its _etag is null");
            }
            (WriteStrategy::ItemDeleteIfNotModified, etag) => Job::delete(address, etag),
            (WriteStrategy::ItemPatch | WriteStrategy::ItemPatchIfExists, _) => {
                let changes = plan.patch_changes(&body())?;
                if changes.is_empty() {
                    return data_error("it has nothing to patch besides its id and key");
                }
                Job::patch(
                    address,
                    PatchSpec {
                        changes,
                        must_exist: plan.strategy == WriteStrategy::ItemPatch,
                        filter: plan.filter.clone(),
                        base: None,
                    },
                )
            }
            (WriteStrategy::ItemBulkUpdate, _) => {
                let base = Some(plan.id_and_key_document(document)?);
                Job::patch(
                    address,
                    PatchSpec {
                        changes: plan.patch_changes(&body())?,
                        must_exist: false,
                        filter: None,
                        base,
                    },
                )
            }
        })
    }
}

/// Returns the address of a document, given its partition key as a JSON array.
pub(super) fn address(id: String, key_json: String, container: &Container) -> Result<Address> {
    let key = container.key(parse(key_json.as_bytes())?)?;
    let key_json = if key.is_empty {
        "[]".to_owned()
    } else {
        key_json
    };
    Ok(Address { id, key, key_json })
}
