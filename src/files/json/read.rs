//! Reads JSON files, which hold documents on lines, in one array, or alone.
//!
//! The documents are decoded in the same way as a container's.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{FieldRef, Schema};
use datafusion::error::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::object_store::{ObjectMeta, ObjectStore};
use futures::TryStreamExt;
use futures::future::join_all;
use futures::stream::BoxStream;
use jiter::{Jiter, JiterError, JiterErrorType, Peek};
use memchr::memmem;

use crate::error::Error;
use crate::files::chunks::{
    Chunk, ChunkParser, ChunkWarnings, Extent, FILES_AT_ONCE, ParseResult, Parsed,
    after_last_line_break, parse_chunks,
};
use crate::files::text::{Opener, TextFile};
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

/// Splits a file's text into documents, and gives those of each chunk to `convert`.
struct JsonParser<F> {
    first_state: ParserState,
    /// In an array, the text from its bracket to the first colon. The other documents probably
    /// begin in the same way.
    item_start: Option<Vec<u8>>,
    convert: F,
}

/// Streams what `convert` makes of a file's documents, each of which is valid and on one line.
fn parse_file<T: Send + 'static>(
    mut file: TextFile,
    extent: Extent,
    convert: impl Fn(&Documents, usize) -> crate::error::Result<(T, ChunkWarnings)>
    + Send
    + Sync
    + 'static,
) -> BoxStream<'static, Result<T>> {
    const MAX_START_BYTES: usize = 200;
    let (mut first_state, mut item_start) = (ParserState::TopLevel, None);
    if let [b'[', items @ ..] = file.text.trim_ascii_start() {
        let colon = memchr::memchr(b':', &items[..items.len().min(MAX_START_BYTES)]);
        item_start = Some(items[..colon.map_or(0, |at| at + 1)].to_vec());
        first_state = ParserState::BeforeItem;
        file.take(file.text.len() - items.len());
    }
    let parser = JsonParser {
        first_state,
        item_start,
        convert,
    };
    parse_chunks(file, parser, extent)
}

impl<T: Send, F> ChunkParser for JsonParser<F>
where
    F: Fn(&Documents, usize) -> crate::error::Result<(T, ChunkWarnings)> + Send + Sync + 'static,
{
    type Output = T;
    type State = ParserState;

    fn first_state(&self) -> ParserState {
        self.first_state
    }

    fn guess_boundary(&self, text: &[u8]) -> Option<usize> {
        match &self.item_start {
            Some(start) => memmem::rfind_iter(text, start)
                .find(|at| text[..*at].trim_ascii_end().ends_with(b"},")),
            None => (memmem::rfind(text, b"\n{").map(|at| at + 1))
                .or_else(|| after_last_line_break(text)),
        }
    }

    fn parse(&self, chunk: &Chunk, mut state: ParserState, max: usize) -> ParseResult<Self> {
        let (documents, length) = split_documents(chunk, &mut state, max)?;
        let records = documents.len();
        let (output, warnings) = (self.convert)(&Documents::Items(documents), records)
            .map_err(|error| Error::Data(format!("in {}, {error}", chunk.label.name)))?;
        Ok(Parsed {
            output,
            records,
            length,
            state,
            warnings,
        })
    }
}

/// Returns the complete documents of a chunk, and the length of the text that they take.
fn split_documents(
    chunk: &Chunk,
    state: &mut ParserState,
    max_documents: usize,
) -> Result<(Vec<Bytes>, usize)> {
    // The parser rejects a lone surrogate, but a document must keep it. So a sanitized copy of the
    // same length is parsed, and documents are cut from the original.
    let sanitized = without_lone_surrogates(&chunk.text);
    let parsed = sanitized.as_deref().unwrap_or(&chunk.text);
    let (mut documents, mut at) = (Vec::new(), 0);
    while let Some(rest) = parsed.get(at..).filter(|rest| !rest.is_empty()) {
        if documents.len() == max_documents {
            return Ok((documents, at));
        }
        let (length, next_state) = match (*state, rest) {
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
                return Err(chunk.error_at(at, "a comma or ] must follow a document in an array"));
            }
            (state, [b'{', ..]) => {
                let Some(length) = document_length(chunk, at, rest)? else {
                    break;
                };
                documents.push(on_one_line(chunk.text.slice(at..at + length)));
                match state {
                    ParserState::TopLevel => (length, ParserState::TopLevel),
                    _ => (length, ParserState::AfterItem),
                }
            }
            _ => {
                return Err(
                    chunk.error_at(at, "a document must be a JSON object, which begins with {")
                );
            }
        };
        (at, *state) = (at + length, next_state);
    }
    if chunk.is_last && *state != ParserState::TopLevel {
        let end = chunk.text.trim_ascii_end().len();
        return Err(chunk.error_at(end, "the file ends before its array does"));
    }
    Ok((documents, at))
}

fn on_one_line(document: Bytes) -> Bytes {
    if memchr::memchr2(b'\n', b'\r', &document).is_none() {
        return document;
    }
    let mut compact = Vec::with_capacity(document.len());
    push_compact(&document, &mut compact);
    compact.into()
}

/// Validates the document that `rest` begins with, and returns its length. Returns `None` if it
/// continues in the next chunk. `start` is its position in the chunk.
fn document_length(chunk: &Chunk, start: usize, rest: &[u8]) -> Result<Option<usize>> {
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
    if !chunk.is_last && index + MAX_ESCAPE_BYTES >= rest.len() {
        return Ok(None);
    }
    let reason = match error_type {
        _ if index >= rest.trim_ascii_end().len() => {
            return Err(chunk.error_at(start, "the file ends inside the document that begins here"));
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
    Err(chunk.error_at(
        start + index,
        format!(
            "{reason}, in the document that begins on line {}",
            chunk.line_at(start)
        ),
    ))
}

/// Infers the types of the first `max_documents` documents in some files.
pub(in crate::files) async fn infer(
    opener: &Opener,
    store: &dyn ObjectStore,
    files: &[ObjectMeta],
    max_documents: usize,
    cores: usize,
) -> Result<Inference> {
    let mut inference = Inference::default();
    // Under a limit, each file must know how many documents those before it had.
    let is_limited = max_documents < usize::MAX;
    for files in files.chunks(if is_limited { 1 } else { FILES_AT_ONCE }) {
        let extent = Extent {
            max_records: max_documents - inference.documents(),
            ..Extent::all(cores, files.len())
        };
        if extent.max_records == 0 {
            break;
        }
        let parts = files.iter().map(|file| async move {
            infer_file(opener.open(store, &file.location).await?, extent).await
        });
        for part in join_all(parts).await {
            inference.merge(part?)?;
        }
    }
    Ok(inference)
}

async fn infer_file(file: TextFile, extent: Extent) -> Result<Inference> {
    let name = file.label.name.clone();
    let mut parts = parse_file(file, extent, |documents, _| {
        let mut inference = Inference::default();
        inference.add(documents)?;
        Ok((inference, Vec::new()))
    });
    let mut inference = Inference::default();
    while let Some(part) = parts.try_next().await? {
        (inference.merge(part)).map_err(|error| Error::Data(format!("in {name}, {error}")))?;
    }
    Ok(inference)
}

/// Returns the inferred columns, all nullable, without any that have a hidden column's name.
pub(in crate::files) fn columns(inference: &Inference) -> Schema {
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
pub(in crate::files) fn batches(
    file: TextFile,
    schema: &Schema,
    decode_options: DecodeOptions,
    memory: MemoryReservation,
    extent: Extent,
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
    Ok(parse_file(file, extent, move |documents, rows| {
        let memory = memory.new_empty();
        let try_reserve = |bytes| memory.try_resize(bytes).is_ok();
        let (batch, found) = decoder.decode_with_reservation(documents, rows, &try_reserve)?;
        let warnings = found.misfits.iter().map(|misfit| {
            let message = format!(
                "{}. Such values read as NULL: declare the column as VARCHAR to keep them",
                misfit.describe(documents)
            );
            (misfit.column.clone(), message)
        });
        Ok((batch, warnings.collect()))
    }))
}
