//! Turns the rows of a batch into jobs.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::RecordBatch;

use super::failure::{BadRow, Cause};
use super::job::{Job, MAX_DOCUMENT_BYTES, PatchSpec};
use super::patch::{Attempt, Change, PatchAction, json_equals};
use super::plan::WritePlan;
use crate::cosmos::{Address, Container};
use crate::error::{Error, Result, excerpt};
use crate::json::documents::{find, member, members, parse, push_key};
use crate::json::encode::{Encoder, ObjectEncoder, close_container, json_or_error};
use crate::json::path::Path;
use crate::json::text::{parse_integer, push_json};
use crate::json::{DOCUMENT_COLUMN, ORIGIN_RAW_BODY, is_metadata_property, raw};
use crate::options::WriteStrategy;

const MAX_ID_BYTES: usize = 1023;

pub(super) struct JobBuilder {
    plan: Arc<WritePlan>,
    data: ObjectEncoder,
    id: Option<Encoder>,
    raw: Option<Encoder>,
    /// The raw column holds source documents, which need no check and get no change.
    is_copy: bool,
    keeps_origin: bool,
    etag: Option<Encoder>,
    ttl: Option<Encoder>,
    scratch: Vec<u8>,
}

fn data_error<T>(reason: impl Into<String>) -> Result<T> {
    Err(Error::Data(reason.into()))
}

impl JobBuilder {
    pub(super) fn new(plan: &Arc<WritePlan>, batch: &RecordBatch) -> Result<Self> {
        let name = |at: usize| batch.schema_ref().field(at).name();
        let column = |at: usize| {
            let is_json = plan.json_columns.contains(name(at));
            Encoder::of(
                batch.column(at),
                is_json,
                Path::top(name(at)),
                &plan.encoding,
            )
        };
        let encoder = |at: Option<usize>| at.map(column).transpose();
        let data = plan
            .data_columns
            .iter()
            .map(|at| column(*at))
            .collect::<Result<_>>()?;
        Ok(Self {
            data: ObjectEncoder::of(data),
            id: encoder(batch.schema_ref().index_of("id").ok())?,
            raw: encoder(plan.raw_column)?,
            is_copy: plan
                .raw_column
                .is_some_and(|at| name(at) == DOCUMENT_COLUMN),
            keeps_origin: plan
                .raw_column
                .is_some_and(|at| name(at) == ORIGIN_RAW_BODY),
            etag: encoder(plan.etag_column)?,
            ttl: encoder(plan.ttl_column)?,
            plan: Arc::clone(plan),
            scratch: Vec::new(),
        })
    }

    pub(super) fn job(&mut self, row: usize, container: &Container) -> Result<Job, BadRow> {
        let mut document = std::mem::take(&mut self.scratch);
        document.clear();
        let job = self
            .encode(row, &mut document)
            .inspect(|_| self.quote_numeric_id(&mut document))
            .and_then(|etag| self.job_for(&document, etag, container));
        let job = job.map_err(|error| {
            let id = id_of(&document).or_else(|| self.id_in_column(row));
            let has_key = self
                .plan
                .key_paths
                .iter()
                .all(|path| find(&document, &path.0).is_some());
            BadRow {
                id,
                key_text: has_key.then(|| self.key_text(&document)),
                cause: Cause::invalid_data(error.to_string()),
            }
        });
        self.scratch = document;
        job
    }

    fn id_in_column(&self, row: usize) -> Option<String> {
        let mut json = Vec::new();
        self.id.as_ref()?.write(row, &mut json).ok()?;
        parse(&json).ok()
    }

    /// The service takes only text for an id, and files often have numbers.
    fn quote_numeric_id(&self, document: &mut Vec<u8>) {
        let may_be_number = self.is_copy || self.plan.json_columns.contains("id");
        let id = may_be_number.then(|| member(document, "id")).flatten();
        let Some(number @ [b'-' | b'0'..=b'9', ..]) = id else {
            return;
        };
        if self.is_copy {
            self.plan.numeric_id_warning.call_once(|| {
                let number = excerpt(&String::from_utf8_lossy(number));
                tracing::warn!("ids that are numbers, such as {number}, are stored as text, as the service requires");
            });
        }
        let start = number.as_ptr().addr() - document.as_ptr().addr();
        let end = start + number.len();
        document.insert(end, b'"');
        document.insert(start, b'"');
    }

    /// Writes a source document without its system properties, and with `write.ttl` if it has none.
    fn copy_document(&self, document: &[u8], out: &mut Vec<u8>) {
        let mut default_ttl = self.plan.default_ttl.filter(|_| self.plan.may_set_ttl);
        if default_ttl.is_none() && !raw::may_have_reserved_name(document) {
            return out.extend_from_slice(document);
        }
        out.push(b'{');
        for member in raw::members(document) {
            match member.name().as_ref() {
                name if is_metadata_property(name) => continue,
                "ttl" if default_ttl.is_some() && member.value == b"null" => continue,
                "ttl" => default_ttl = None,
                _ => {}
            }
            member.copy_to(out);
        }
        if let Some(seconds) = default_ttl {
            out.extend_from_slice(format!("\"ttl\":{seconds}").as_bytes());
        }
        close_container(out, b'}');
    }

    /// Names each column whose value the raw body does not hold as well.
    fn warn_of_unwritten(&self, row: usize, body: &[u8]) {
        for (column, warning) in self.data.columns().zip(&self.plan.unwritten_warnings) {
            if warning.is_completed() || column.is_null(row) {
                continue;
            }
            let (name, mut value) = (column.name(), Vec::new());
            // To encode a time would warn that it is stored as a number.
            let is_in_body = !column.is_time()
                && column.write(row, &mut value).is_ok()
                && member(body, name).is_some_and(|in_body| {
                    in_body == value
                        || parse(in_body)
                            .ok()
                            .zip(parse(&value).ok())
                            .is_some_and(|(a, b)| json_equals(&a, &b))
                });
            if !is_in_body {
                warning.call_once(|| {
                    tracing::warn!(
                        "column {name} is not written, since the raw body is the whole document. To add \
                         it, write SELECT *, ... from a table with inferred columns"
                    );
                });
            }
        }
    }

    /// Writes the row's document, and returns its etag.
    fn encode(&self, row: usize, out: &mut Vec<u8>) -> Result<Option<String>> {
        let mut etag = self
            .etag
            .as_ref()
            .and_then(|column| column.text(row))
            .map(str::to_owned);
        let mut ttl = Vec::new();
        if let Some(column) = &self.ttl {
            column.write(row, &mut ttl)?;
        }
        match self.raw.as_ref().and_then(|column| column.text(row)) {
            Some(document) if self.is_copy => {
                self.copy_document(json_or_error(document)?, out);
                return Ok(etag.filter(|etag| !etag.is_empty()));
            }
            Some(raw) => {
                self.warn_of_unwritten(row, raw.as_bytes());
                out.push(b'{');
                let copied = members(raw.as_bytes(), |name, value| {
                    let kept_name = match name {
                        "_etag" if self.keeps_origin => "_origin_etag",
                        "_ts" if self.keeps_origin => "_origin_ts",
                        name => name,
                    };
                    let is_replaced =
                        self.keeps_origin && ["_origin_etag", "_origin_ts"].contains(&name);
                    if kept_name == "_etag" && etag.is_none() {
                        etag = parse(value).ok();
                    } else if name == "ttl" {
                        if matches!(ttl.as_slice(), b"" | b"null") {
                            ttl = value.to_vec();
                        }
                    } else if !is_metadata_property(kept_name) && !is_replaced {
                        push_json(kept_name, out);
                        out.push(b':');
                        out.extend_from_slice(value);
                        out.push(b',');
                    }
                });
                copied.or_else(|error| {
                    data_error(format!("its raw body is not a JSON object: {error}"))
                })?;
                close_container(out, b'}');
            }
            None => self.data.write(row, out)?,
        }
        let ttl = match ttl.as_slice() {
            _ if self.plan.strategy.deletes() => None,
            b"" | b"null" => self.plan.default_ttl,
            given => Some(checked_ttl(given)?),
        };
        if let Some(seconds) = ttl {
            out.pop();
            out.extend_from_slice(
                format!(
                    "{}\"ttl\":{seconds}}}",
                    if out.len() > 1 { "," } else { "" }
                )
                .as_bytes(),
            );
        }
        Ok(etag.filter(|etag| !etag.is_empty()))
    }

    fn key_text(&self, document: &[u8]) -> String {
        let mut key = Vec::new();
        push_key(document, &self.plan.key_paths, &mut key);
        String::from_utf8(key).unwrap_or_default()
    }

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
        let address = address(id, self.key_text(document), container)?;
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
                let changes = self.changes(&body())?;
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
                let base = Some(self.id_and_key_document(document)?);
                Job::patch(
                    address,
                    PatchSpec {
                        changes: self.changes(&body())?,
                        must_exist: false,
                        filter: None,
                        base,
                    },
                )
            }
        })
    }

    /// A document that has only the id and the key.
    fn id_and_key_document(&self, document: &[u8]) -> Result<serde_json::Value> {
        let mut bare = serde_json::json!({});
        for path in [Path::top("id")].iter().chain(&self.plan.key_paths) {
            let Some(value) = find(document, &path.0) else {
                continue;
            };
            let change = Change {
                action: PatchAction::Merge,
                path: path.pointer(),
                value: Bytes::copy_from_slice(value),
            };
            change
                .apply(&mut bare, Attempt::First)
                .map_err(Error::Data)?;
        }
        Ok(bare)
    }

    fn changes(&self, document: &Bytes) -> Result<Vec<Change>> {
        let mut found = Vec::new();
        members(document, |name, value| {
            found.push((name.to_owned(), document.slice_ref(value)));
        })?;
        let mut changes = Vec::new();
        for (name, value) in found {
            let config = self.plan.config(&name);
            let is_listed = self.plan.configs.contains_key(&name);
            match config.action {
                // Expiry that an option asks for, whether or not the document had any.
                _ if name == "ttl" && !is_listed => changes.push(Change {
                    action: PatchAction::Set,
                    path: config.path,
                    value,
                }),
                None => {}
                _ if self.plan.is_immutable(&config.path) => {}
                Some(PatchAction::Remove) if is_listed => {}
                Some(action) => self.push_change(
                    action,
                    config.path,
                    stored_value(&name, value, config.is_raw_json, action)?,
                    &mut changes,
                )?,
            }
        }
        // A removal needs no value, so it does not depend on the inclusion mode.
        for config in self
            .plan
            .configs
            .values()
            .filter(|config| config.action == Some(PatchAction::Remove))
        {
            self.push_change(
                PatchAction::Remove,
                config.path.clone(),
                Bytes::new(),
                &mut changes,
            )?;
        }
        Ok(changes)
    }

    /// A column that holds a nested key patches its other fields one by one, and leaves the key.
    fn push_change(
        &self,
        action: PatchAction,
        path: String,
        value: Bytes,
        changes: &mut Vec<Change>,
    ) -> Result<()> {
        let holds_key = self
            .plan
            .key_paths
            .iter()
            .any(|key| key.0.len() > 1 && key.pointer().starts_with(&format!("{path}/")));
        if !holds_key && !self.plan.is_immutable(&path) {
            changes.push(Change {
                action,
                path,
                value,
            });
        } else if holds_key && value.starts_with(b"{") {
            let mut fields = Vec::new();
            members(&value, |name, inner| {
                fields.push((
                    format!("{path}{}", Path::top(name).pointer()),
                    value.slice_ref(inner),
                ));
            })?;
            for (path, inner) in fields {
                self.push_change(action, path, inner, changes)?;
            }
        }
        Ok(())
    }
}

fn stored_value(
    column: &str,
    value: Bytes,
    is_raw_json: bool,
    action: PatchAction,
) -> Result<Bytes> {
    let value = if is_raw_json && value.starts_with(b"\"") {
        Bytes::from(parse::<String>(&value)?.trim().to_owned())
    } else {
        value
    };
    if is_raw_json && let Err(error) = parse::<serde::de::IgnoredAny>(&value) {
        return data_error(format!("column {column} is marked rawJson, but {error}"));
    }
    match (action, value.first()) {
        (PatchAction::Increment, Some(b'-' | b'0'..=b'9')) => Ok(value),
        (PatchAction::Increment, _) => data_error(format!(
            "column {column} is an increment, and holds no number"
        )),
        _ => Ok(value),
    }
}

pub(super) fn address(id: String, key_text: String, container: &Container) -> Result<Address> {
    Ok(Address {
        key: container.key(parse(key_text.as_bytes())?)?,
        id,
        key_text,
    })
}

pub(super) fn checked_ttl(json: &[u8]) -> Result<i64> {
    match parse_integer(json).filter(|_| matches!(json, [b'-' | b'0'..=b'9', ..])) {
        Some(seconds @ (-1 | 1..=2_147_483_647)) => Ok(seconds as i64),
        _ => data_error(format!(
            "its ttl is {}, not -1 or a positive whole number of seconds",
            excerpt(&String::from_utf8_lossy(json))
        )),
    }
}

/// The service stores some ids that it then cannot read or delete by id. Those that exist already
/// can still be changed in bulk.
fn check_id(id: &str, is_new: bool) -> Result<()> {
    let has_invalid_characters =
        id.contains(|c: char| "/\\?#".contains(c) || c.is_control()) || id.ends_with(' ');
    match id.len() {
        0 => data_error("its id is empty"),
        length if length > MAX_ID_BYTES => {
            data_error("its id is over the service's limit of 1,023 bytes")
        }
        _ if is_new && has_invalid_characters => {
            data_error("an id cannot hold / \\ ? # or a control character, or end in a space")
        }
        _ => Ok(()),
    }
}
