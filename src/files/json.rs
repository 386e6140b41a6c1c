//! JSON files: documents on lines, in one array, or alone. They are read as a container's are.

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
use crate::json::Rules;
use crate::json::cursor::Cursor;
use crate::json::decode::{Decoder, Output, Source};
use crate::json::documents::Documents;
use crate::json::infer::Inference;
use crate::json::original::{HIDDEN, Original};
use crate::json::path::Path;
use crate::json::text::{push_compact, without_lone_surrogates};

/// Where a file's reader stands, between documents.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum ParserState {
    TopLevel,
    BeforeItem,
    AfterItem,
}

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

    /// The next documents, each checked and on one line.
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

    /// Takes the whole documents off the text that has been read.
    fn take_documents(&mut self) -> Result<Vec<Bytes>> {
        let file = &self.file;
        // The parser refuses half of a surrogate pair, and a document must keep it.
        let sanitized = without_lone_surrogates(&file.text);
        let parsed = sanitized.as_deref().unwrap_or(&file.text);
        let (mut buffer, mut ends, mut at) = (Vec::with_capacity(parsed.len()), Vec::new(), 0);
        while let Some(rest) = parsed.get(at..).filter(|rest| !rest.is_empty()) {
            let (length, state) = match (self.state, rest) {
                (state, [b' ' | b'\t' | b'\r' | b'\n', ..]) => (1, state),
                // Files that were joined together have byte-order marks in the middle.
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

/// None if the document that begins at `start` goes on in the next piece.
fn document_length(file: &TextFile, start: usize, rest: &[u8]) -> Result<Option<usize>> {
    /// The parser may stumble this far before the end of a cut-off token.
    const MAX_ESCAPE_BYTES: usize = 12;
    const EXCERPT_BYTES: usize = 20;
    if let Ok(document) = Cursor::new(rest).skip(Peek::Object) {
        return Ok(Some(document.len()));
    }
    // This parser is slower, and tells where the fault is.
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

/// Adds a file's documents to an inference, until that has seen `max_documents`.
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

pub(super) fn columns(inference: &Inference) -> Schema {
    let mut columns = inference.columns();
    columns.retain(|column| !column.name().starts_with(HIDDEN));
    Schema::new(
        columns
            .into_iter()
            .map(|column| column.with_nullable(true))
            .collect::<Vec<_>>(),
    )
}

pub(super) fn batches(
    file: TextFile,
    schema: &Schema,
    rules: Rules,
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
    let decoder = Decoder::new(schema.fields().iter().map(output).collect(), &[], rules)?;
    let batches = stream::try_unfold(
        (JsonFile::new(file), decoder, memory),
        |(mut file, decoder, memory)| async move {
            let Some(documents) = file.next_documents().await? else {
                return Ok(None);
            };
            let (rows, documents) = (documents.len(), Documents::Items(documents));
            let decoded =
                decoder.decode_within(&documents, rows, &|bytes| memory.try_resize(bytes).is_ok());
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
