//! Encodes a row of an INSERT or a COPY as the JSON document to write.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;

use super::limits::{checked_ttl, data_error};
use super::patch::json_equals;
use super::plan::WritePlan;
use crate::error::{Result, excerpt};
use crate::json::documents::{member, members, parse};
use crate::json::encode::{Encoder, ObjectEncoder, close_bracket, json_or_error};
use crate::json::path::Path;
use crate::json::text::push_json;
use crate::json::{DOCUMENT_COLUMN, ORIGIN_RAW_BODY, is_metadata_property, raw};
use crate::warning::warning;

/// Encodes the rows of one batch. A document comes from the raw column if the row has one, and
/// otherwise from the data columns.
pub(super) struct DocumentEncoder {
    plan: Arc<WritePlan>,
    /// Encodes the data columns as one object.
    data: ObjectEncoder,
    id: Option<Encoder>,
    /// The column of whole documents or raw bodies.
    raw: Option<Encoder>,
    /// Whether the raw column holds source documents, which are copied without being validated or
    /// rewritten.
    is_copy: bool,
    /// Whether the raw column is `_origin_rawBody`, whose `_etag` and `_ts` are kept under other
    /// names.
    keeps_origin: bool,
    etag: Option<Encoder>,
    ttl: Option<Encoder>,
}

impl DocumentEncoder {
    /// Prepares to encode a batch, or fails if a column has no JSON form.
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
        })
    }

    /// Returns the value of the column `id`, to name a row whose document could not be encoded.
    pub(super) fn id_in_column(&self, row: usize) -> Option<String> {
        let mut json = Vec::new();
        self.id.as_ref()?.write(row, &mut json).ok()?;
        parse(&json).ok()
    }

    /// Turns a numeric id into a string. The service takes only strings, and files often have
    /// numbers.
    pub(super) fn quote_numeric_id(&self, document: &mut Vec<u8>) {
        let may_be_number = self.is_copy || self.plan.json_columns.contains("id");
        let id = may_be_number.then(|| member(document, "id")).flatten();
        let Some(number @ [b'-' | b'0'..=b'9', ..]) = id else {
            return;
        };
        if self.is_copy {
            self.plan.numeric_id_warning.call_once(|| {
                let number = excerpt(&String::from_utf8_lossy(number));
                warning!(
                    "ids that are numbers, such as {number}, are stored as text, as the service \
                     requires"
                );
            });
        }
        quote(document, "id");
    }

    /// Turns the keys that the container has as text into strings.
    pub(super) fn quote_text_keys(&self, document: &mut Vec<u8>) {
        for name in self.plan.text_keys.get().into_iter().flatten() {
            quote(document, name);
        }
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
        close_bracket(out, b'}');
    }

    /// Warns of each column whose value is lost because the raw body does not hold it too.
    fn warn_of_unwritten(&self, row: usize, body: &[u8]) {
        for (column, warning) in self.data.columns().zip(&self.plan.unwritten_warnings) {
            if warning.is_completed() || column.is_null(row) {
                continue;
            }
            let (name, mut value) = (column.name(), Vec::new());
            // A time is not compared, because encoding it would warn that it is stored as a number.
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
                    warning!(
                        "column {name} is not written, since the raw body is the whole document. \
                         To add it, write SELECT *, ... from a table with inferred columns"
                    );
                });
            }
        }
    }

    /// Writes as much of a row as can be encoded, in place of what `out` holds. A value that JSON
    /// cannot hold is null.
    pub(super) fn encode_bad_row(&self, row: usize, out: &mut Vec<u8>) {
        out.clear();
        if let Some(raw) = self.raw.as_ref().and_then(|column| column.text(row)) {
            return out.extend_from_slice(json_or_error(raw).unwrap_or_default());
        }
        out.push(b'{');
        for column in self.data.columns().chain(&self.ttl) {
            let mut value = Vec::new();
            let is_encoded = column.write(row, &mut value).is_ok() && !value.is_empty();
            push_json(column.name(), out);
            out.push(b':');
            out.extend_from_slice(if is_encoded { &value } else { b"null" });
            out.push(b',');
        }
        close_bracket(out, b'}');
    }

    /// Writes the row's document to `out`, and returns the row's etag if it has one.
    pub(super) fn encode(&self, row: usize, out: &mut Vec<u8>) -> Result<Option<String>> {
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
                close_bracket(out, b'}');
            }
            None => self.data.write(row, out)?,
        }
        let ttl = match ttl.as_slice() {
            _ if self.plan.strategy.deletes() => None,
            b"" | b"null" => self.plan.default_ttl,
            given => Some(checked_ttl(given)?),
        };
        if let Some(seconds) = ttl {
            // The property goes in before the closing brace.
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
}

/// Puts quotes around a top-level property if it is a number or a boolean.
fn quote(document: &mut Vec<u8>, name: &str) {
    if let Some(value @ [b'-' | b'0'..=b'9' | b't' | b'f', ..]) = member(document, name) {
        let start = value.as_ptr().addr() - document.as_ptr().addr();
        document.insert(start + value.len(), b'"');
        document.insert(start, b'"');
    }
}
