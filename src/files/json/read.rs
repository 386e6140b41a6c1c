//! Reads JSON files, which hold documents on lines, in one array, or alone.
//!
//! The documents are decoded in the same way as a container's.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{FieldRef, Schema, SchemaRef};
use datafusion::error::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::object_store::{ObjectMeta, ObjectStore};
use futures::TryStreamExt;
use futures::future::join_all;
use futures::stream::BoxStream;
use memchr::memmem;

use super::split::{ParserState, Split, on_one_line, split_documents};
use crate::error::Error;
use crate::files::bad_records::{BadRecord, FirstError, OnBadRecord};
use crate::files::chunks::{
    Chunk, ChunkParser, ChunkWarnings, Extent, FILES_AT_ONCE, ParseResult, Parsed,
    after_last_line_break, parse_chunks,
};
use crate::files::text::{Opener, TextFile};
use crate::json::DecodeOptions;
use crate::json::decode::{Decoder, Output, Source};
use crate::json::documents::Documents;
use crate::json::infer::Inference;
use crate::json::original::{HIDDEN_PREFIX, Original};
use crate::json::path::Path;
use crate::plan::rejects::ORIGIN_COLUMN;

/// Splits a file's text into documents, and gives those of each chunk to `convert`.
struct JsonParser<F> {
    first_state: ParserState,
    /// In an array, the text from its bracket to the first colon. The other documents probably
    /// begin in the same way.
    item_start: Option<Vec<u8>>,
    convert: F,
}

/// Some documents of a chunk, each of which is valid and on one line.
struct Records<'a> {
    chunk: &'a Chunk,
    places: &'a [Range<usize>],
    documents: Documents,
}

impl<'a> Records<'a> {
    fn new(chunk: &'a Chunk, places: &'a [Range<usize>]) -> Self {
        let document = |place: &Range<usize>| on_one_line(chunk.text.slice(place.clone()));
        Self {
            chunk,
            places,
            documents: Documents::Items(places.iter().map(document).collect()),
        }
    }
}

/// Streams what `convert` makes of a file's documents.
fn parse_file<T: Send + 'static>(
    mut file: TextFile,
    extent: Extent,
    on_bad_record: OnBadRecord,
    convert: impl Fn(&Records) -> crate::error::Result<(T, ChunkWarnings)> + Send + Sync + 'static,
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
    parse_chunks(file, parser, extent, on_bad_record)
}

impl<T: Send, F> ChunkParser for JsonParser<F>
where
    F: Fn(&Records) -> crate::error::Result<(T, ChunkWarnings)> + Send + Sync + 'static,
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
        let Split {
            mut places,
            mut bad_records,
            length,
        } = split_documents(chunk, &mut state, max)?;
        let convert = |places: &[Range<usize>]| (self.convert)(&Records::new(chunk, places));
        let mut converted = convert(&places);
        if let Err(Error::Data(_)) = converted {
            // Each document is tried by itself, to find those that fail.
            places.retain(|place| {
                let Err(Error::Data(reason)) = convert(std::slice::from_ref(place)) else {
                    return true;
                };
                let document = Some(chunk.text.slice(place.clone()));
                let record = BadRecord::new(place.clone(), reason);
                bad_records.push(BadRecord { document, ..record });
                false
            });
            converted = convert(&places);
        }
        let (output, warnings) =
            converted.map_err(|error| Error::Data(format!("in {}, {error}", chunk.label.name)))?;
        Ok(Parsed {
            output,
            records: places.len(),
            length,
            state,
            warnings,
            bad_records,
        })
    }
}

/// Infers the types of the first `max_documents` documents in some files.
pub(in crate::files) async fn infer(
    opener: &Opener,
    store: &dyn ObjectStore,
    files: &[ObjectMeta],
    max_documents: usize,
    cores: usize,
    first_error: &FirstError,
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
            let (part, error) = part?;
            first_error.merge(&error);
            inference.merge(part)?;
        }
    }
    if inference.documents() == 0 {
        first_error.check()?;
    }
    Ok(inference)
}

async fn infer_file(file: TextFile, extent: Extent) -> Result<(Inference, FirstError)> {
    let (name, first_error) = (file.label.name.clone(), FirstError::default());
    let on_bad_record = OnBadRecord::Remember(first_error.clone());
    let mut parts = parse_file(file, extent, on_bad_record, |records| {
        let mut inference = Inference::default();
        inference.add(&records.documents)?;
        Ok((inference, Vec::new()))
    });
    let mut inference = Inference::default();
    while let Some(part) = parts.try_next().await? {
        (inference.merge(part)).map_err(|error| Error::Data(format!("in {name}, {error}")))?;
    }
    Ok((inference, first_error))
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
    schema: &SchemaRef,
    mut decode_options: DecodeOptions,
    memory: MemoryReservation,
    extent: Extent,
    on_bad_record: OnBadRecord,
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
    // A write that leaves its bad rows out must not store NULL for a value that it cannot copy.
    let has_originals = (schema.fields().iter()).any(|it| Original::named(it.name()).is_some());
    decode_options.fails_at_misfits |=
        matches!(on_bad_record, OnBadRecord::Reject(_)) && !has_originals;
    let stored = (schema.fields().iter()).filter(|field| field.name() != ORIGIN_COLUMN);
    let decoder = Decoder::new(stored.map(output).collect(), &[], decode_options)?;
    let (schema, origin_column) = (Arc::clone(schema), schema.index_of(ORIGIN_COLUMN).ok());
    Ok(parse_file(file, extent, on_bad_record, move |records| {
        let (documents, rows) = (&records.documents, records.places.len());
        let memory = memory.new_empty();
        let try_reserve = |bytes| memory.try_resize(bytes).is_ok();
        let (mut batch, found) = decoder.decode_with_reservation(documents, rows, &try_reserve)?;
        if let Some(at) = origin_column {
            let starts = records.places.iter().map(|place| place.start);
            let mut columns = batch.columns().to_vec();
            columns.insert(at, Arc::new(records.chunk.origins(starts)));
            batch = RecordBatch::try_new(Arc::clone(&schema), columns)?;
        }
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
