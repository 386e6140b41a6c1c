//! Reads JSON files, which hold documents on lines, in one array, or alone.
//!
//! The documents are decoded in the same way as a container's.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{FieldRef, Schema};
use datafusion::error::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use jiter::{Jiter, JiterError, JiterErrorType, Peek};

use super::text::TextFile;
use crate::error::Error;
use crate::json::DecodeOptions;
use crate::json::cursor::Cursor;
use crate::json::decode::{Decoder, Output, Source};
use crate::json::documents::Documents;
use crate::json::infer::Inference;
use crate::json::original::{HIDDEN_PREFIX, Original};
use crate::json::path::Path;
use crate::json::text::{push_compact, without_lone_surrogates};

/// Where the parser is in a file's structure, between two documents.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum ParserState {
    /// Outside any array.
    TopLevel,
    /// In an array, after `[` or a comma.
    BeforeItem,
    /// In an array, after a document.
    AfterItem,
}

/// Splits a file's text into documents.
struct JsonFile {
    file: TextFile,
    state: ParserState,
    is_done: bool,
}

impl JsonFile {
    fn new(file: TextFile) -> Self {
        Self {
            file,
            state: ParserState::TopLevel,
            is_done: false,
        }
    }

    /// Returns the next documents, each validated and on one line, or `None` at the end of the
    /// file.
    async fn next_documents(&mut self) -> Result<Option<Vec<Bytes>>> {
        while !self.is_done {
            let documents = self.take_documents()?;
            self.is_done = self.file.is_at_eof;
            if !self.is_done {
                self.file.read_more().await?;
            }
            if !documents.is_empty() {
                return Ok(Some(documents));
            }
        }
        Ok(None)
    }

    /// Removes the complete documents from the text that has been read, and returns them.
    fn take_documents(&mut self) -> Result<Vec<Bytes>> {
        let file = &self.file;
        // The parser rejects a lone surrogate, but a document must keep it. So a sanitized copy of
        // the same length is parsed, and documents are cut from the original.
        let sanitized = without_lone_surrogates(&file.text);
        let parsed = sanitized.as_deref().unwrap_or(&file.text);
        let (mut buffer, mut ends, mut at) = (Vec::with_capacity(parsed.len()), Vec::new(), 0);
        while let Some(rest) = parsed.get(at..).filter(|rest| !rest.is_empty()) {
            let (length, state) = match (self.state, rest) {
                (state, [b' ' | b'\t' | b'\r' | b'\n', ..]) => (1, state),
                // Concatenated files have byte-order marks in the middle.
                (ParserState::TopLevel, [0xef, 0xbb, 0xbf, ..]) => (3, ParserState::TopLevel),
                (ParserState::TopLevel, [b',', ..]) => (1, ParserState::TopLevel),
                (ParserState::TopLevel, [b'[', ..]) | (ParserState::AfterItem, [b',', ..]) => {
                    (1, ParserState::BeforeItem)
                }
                (ParserState::BeforeItem | ParserState::AfterItem, [b']', ..]) => {
                    (1, ParserState::TopLevel)
                }
                (ParserState::AfterItem, _) => {
                    return Err(
                        file.error_at(at, "a comma or ] must follow a document in an array")
                    );
                }
                (state, [b'{', ..]) => {
                    let Some(length) = document_length(file, at, rest)? else {
                        break;
                    };
                    let document = &file.text[at..at + length];
                    if memchr::memchr2(b'\n', b'\r', document).is_some() {
                        push_compact(document, &mut buffer);
                    } else {
                        buffer.extend_from_slice(document);
                    }
                    ends.push(buffer.len());
                    match state {
                        ParserState::TopLevel => (length, ParserState::TopLevel),
                        _ => (length, ParserState::AfterItem),
                    }
                }
                _ => {
                    return Err(
                        file.error_at(at, "a document must be a JSON object, which begins with {")
                    );
                }
            };
            (at, self.state) = (at + length, state);
        }
        if file.is_at_eof && self.state != ParserState::TopLevel {
            return Err(file.error_at(
                file.text.trim_ascii_end().len(),
                "the file ends before its array does",
            ));
        }
        self.file.consume(at);
        let (buffer, starts) = (Bytes::from(buffer), [0].into_iter().chain(ends.clone()));
        Ok(starts
            .zip(ends)
            .map(|(start, end)| buffer.slice(start..end))
            .collect())
    }
}

/// Validates the document that `rest` begins with, and returns its length. Returns `None` if it
/// continues in the next chunk. `start` is its position in the file's text.
fn document_length(file: &TextFile, start: usize, rest: &[u8]) -> Result<Option<usize>> {
    /// The length of an escaped surrogate pair. If a chunk ends inside a token, the parser may
    /// report the error this far before the end.
    const MAX_ESCAPE_BYTES: usize = 12;
    const EXCERPT_BYTES: usize = 20;
    if let Ok(document) = Cursor::new(rest).skip(Peek::Object) {
        return Ok(Some(document.len()));
    }
    // This parser is slower, but reports the position of the error.
    let mut json = Jiter::new(rest);
    let Err(JiterError { error_type, index }) = json.next_skip() else {
        return Ok(Some(json.current_index()));
    };
    if !file.is_at_eof && index + MAX_ESCAPE_BYTES >= rest.len() {
        return Ok(None);
    }
    let reason = match error_type {
        _ if index >= rest.trim_ascii_end().len() => {
            return Err(file.error_at(start, "the file ends inside the document that begins here"));
        }
        JiterErrorType::JsonError(reason) => {
            let near = &rest[index.min(rest.len())..rest.len().min(index + EXCERPT_BYTES)];
            format!(
                "{reason} at '{}'",
                String::from_utf8_lossy(near)
                    .lines()
                    .next()
                    .unwrap_or_default()
            )
        }
        other => other.to_string(),
    };
    Err(file.error_at(
        start + index,
        format!(
            "{reason}, in the document that begins on line {}",
            file.line_at(start)
        ),
    ))
}

/// Adds a file's documents to `inference`, until that has seen `max_documents`.
pub(super) async fn infer(
    file: TextFile,
    inference: &mut Inference,
    max_documents: usize,
) -> Result<()> {
    let mut file = JsonFile::new(file);
    while inference.documents() < max_documents
        && let Some(mut documents) = file.next_documents().await?
    {
        documents.truncate(max_documents - inference.documents());
        inference
            .add(&Documents::Items(documents))
            .map_err(|error| with_file_name(&file.file, &error))?;
    }
    Ok(())
}

/// Returns the inferred columns, all nullable, without any that have a hidden column's name.
pub(super) fn columns(inference: &Inference) -> Schema {
    let mut columns = inference.columns();
    columns.retain(|column| !column.name().starts_with(HIDDEN_PREFIX));
    Schema::new(
        columns
            .into_iter()
            .map(|column| column.with_nullable(true))
            .collect::<Vec<_>>(),
    )
}

/// Streams a file as batches of `schema`, which may include hidden columns of original JSON.
pub(super) fn batches(
    file: TextFile,
    schema: &Schema,
    decode_options: DecodeOptions,
    memory: MemoryReservation,
) -> Result<BoxStream<'static, Result<RecordBatch>>> {
    let output = |field: &FieldRef| {
        let source = match Original::named(field.name()) {
            Some(Original::Document) => Source::RawBody,
            Some(Original::Property(name)) => Source::Original(Path::top(name)),
            None => Source::Property(Path::top(field.name())),
        };
        Output {
            source,
            field: Arc::clone(field),
        }
    };
    let decoder = Decoder::new(
        schema.fields().iter().map(output).collect(),
        &[],
        decode_options,
    )?;
    let batches = stream::try_unfold(
        (JsonFile::new(file), decoder, memory),
        |(mut file, decoder, memory)| async move {
            let Some(documents) = file.next_documents().await? else {
                return Ok(None);
            };
            let (rows, documents) = (documents.len(), Documents::Items(documents));
            let decoded = decoder.decode_with_reservation(&documents, rows, &|bytes| {
                memory.try_resize(bytes).is_ok()
            });
            memory.free();
            let (batch, found) = decoded.map_err(|error| with_file_name(&file.file, &error))?;
            for misfit in &found.misfits {
                file.file.warn(&misfit.column, || {
                    format!(
                        "{}. Such values read as NULL: declare the column as VARCHAR to keep them",
                        misfit.describe(&documents)
                    )
                });
            }
            Ok(Some((batch, (file, decoder, memory))))
        },
    );
    Ok(batches.boxed())
}

fn with_file_name(file: &TextFile, error: &Error) -> Error {
    Error::Data(format!("in {}, {error}", file.name))
}
