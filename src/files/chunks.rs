//! Parses the chunks of one file on several cores, and returns the results in order.
//!
//! Only a parser can tell where a record begins, since a line break may be inside a cell or a
//! document. So the file is cut where one probably begins, and each chunk is parsed as if it did.
//! That result counts only if the chunk before it ended with a whole record. Otherwise the two are
//! joined and parsed again.

use std::fmt::Display;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::StringArray;
use datafusion::common::runtime::SpawnedTask;
use datafusion::error::{DataFusionError, Result};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::bad_records::{BadRecord, OnBadRecord};
use super::text::{FileLabel, MAX_RECORD_BYTES, TextFile, count_line_breaks};
use crate::plan::rejects::{Origin, RejectedRow};

/// The number of files that columns are inferred from at the same time.
pub(super) const FILES_AT_ONCE: usize = 8;

/// A part of a file's text.
pub(super) struct Chunk {
    pub(super) label: Arc<FileLabel>,
    pub(super) text: Bytes,
    /// The number of the line on which `text` begins.
    pub(super) line: usize,
    pub(super) is_last: bool,
}

impl Chunk {
    /// Returns the line number of a position in `text`.
    pub(super) fn line_at(&self, position: usize) -> usize {
        self.line + count_line_breaks(&self.text[..position.min(self.text.len())])
    }

    /// Returns an error that names the file, and the line of a position in `text`.
    pub(super) fn error_at(&self, position: usize, reason: impl Display) -> DataFusionError {
        self.label.error_at_line(self.line_at(position), reason)
    }

    /// Returns a function like [`Self::line_at`], for positions in ascending order.
    fn line_counter(&self) -> impl FnMut(usize) -> usize {
        let (mut line, mut counted) = (self.line, 0);
        move |position| {
            line += count_line_breaks(&self.text[counted..position]);
            counted = position;
            line
        }
    }

    /// Returns the origins of the records that begin at these positions.
    pub(super) fn origins(&self, starts: impl Iterator<Item = usize>) -> StringArray {
        let lines = starts.map(self.line_counter());
        StringArray::from_iter_values(lines.map(|line| Origin::to_text(&self.label.name, line)))
    }

    fn report(&self, mut records: Vec<BadRecord>, on_bad_record: &OnBadRecord) -> Result<()> {
        records.sort_by_key(|record| record.range.start);
        let mut line_at = self.line_counter();
        for record in records {
            let line = line_at(record.range.start);
            let mut reason = record.reason;
            let further = count_line_breaks(&self.text[record.range.start..record.position]);
            if further > 0 {
                reason += &format!(", in the record that begins on line {line}");
            }
            let text = String::from_utf8_lossy(&self.text[record.range]);
            on_bad_record.apply(RejectedRow {
                error: self.label.message_at_line(line + further, reason),
                document: record.document,
                text: Some(text.trim_end_matches(['\r', '\n']).to_owned()),
                origin: Some(Origin {
                    file: self.label.name.clone(),
                    line,
                }),
                ..RejectedRow::default()
            })?;
        }
        Ok(())
    }
}

/// What a parser has made of the whole records of a chunk.
pub(super) struct Parsed<Output, State> {
    pub(super) output: Output,
    pub(super) records: usize,
    /// The bytes that were parsed. The rest is the start of a record.
    pub(super) length: usize,
    pub(super) state: State,
    pub(super) warnings: ChunkWarnings,
    /// The records that are in `length`, and not in the output.
    pub(super) bad_records: Vec<BadRecord>,
}

impl<State> Parsed<(), State> {
    pub(super) fn with_output<Output>(self, output: Output) -> Parsed<Output, State> {
        Parsed {
            output,
            records: self.records,
            length: self.length,
            state: self.state,
            warnings: self.warnings,
            bad_records: self.bad_records,
        }
    }
}

/// The subject and the text of each warning about a chunk. They are logged only if its result
/// counts.
pub(super) type ChunkWarnings = Vec<(String, String)>;

/// Parses the records of one file.
pub(super) trait ChunkParser: Send + Sync + 'static {
    type Output: Send;
    /// What the parser must know of the text before a chunk.
    type State: Copy + Eq + Send;

    /// The state before the first record, which is also expected at each boundary.
    fn first_state(&self) -> Self::State;

    /// Returns the last position in `text` at which a record probably begins.
    fn guess_boundary(&self, text: &[u8]) -> Option<usize>;

    fn parse(&self, chunk: &Chunk, state: Self::State, max_records: usize) -> ParseResult<Self>;
}

pub(super) type ParseResult<P> =
    Result<Parsed<<P as ChunkParser>::Output, <P as ChunkParser>::State>>;

/// How much of a file is parsed, and how much at a time.
#[derive(Debug, Clone, Copy)]
pub(super) struct Extent {
    pub(super) max_records: usize,
    /// The number of chunks that are parsed at the same time.
    pub(super) tasks: usize,
}

impl Extent {
    /// All the records of a file that shares `cores` with `files` files, itself included.
    pub(super) fn all(cores: usize, files: usize) -> Self {
        /// One task reads the file, and cannot feed more than these.
        const MAX_TASKS: usize = 16;
        Self {
            max_records: usize::MAX,
            tasks: (1 + cores.div_ceil(files.max(1))).min(MAX_TASKS),
        }
    }
}

/// Parses the rest of a file.
pub(super) fn parse_chunks<P: ChunkParser>(
    file: TextFile,
    parser: P,
    extent: Extent,
    on_bad_record: OnBadRecord,
) -> BoxStream<'static, Result<P::Output>> {
    let parser = Arc::new(parser);
    let sequence = Sequence {
        state: parser.first_state(),
        parser: Arc::clone(&parser),
        unparsed: Vec::new(),
        line: file.line,
        tried_bytes: 0,
        records_left: extent.max_records,
        on_bad_record,
    };
    let attempts = cut(file, Arc::clone(&parser))
        .map(move |chunk| attempt(chunk, Arc::clone(&parser), extent.max_records))
        .buffered(extent.tasks)
        .boxed();
    stream::try_unfold((attempts, sequence), |(mut attempts, mut sequence)| async {
        while sequence.records_left > 0
            && let Some((chunk, attempt)) = attempts.try_next().await?
        {
            if let Some(output) = sequence.add(chunk, attempt)? {
                return Ok(Some((output, (attempts, sequence))));
            }
        }
        Ok(None)
    })
    .boxed()
}

/// Cuts a file into chunks at the boundaries that the parser guesses.
fn cut<P: ChunkParser>(file: TextFile, parser: Arc<P>) -> BoxStream<'static, Result<Chunk>> {
    stream::try_unfold(Some((file, parser, true)), |state| async {
        let Some((mut file, parser, is_first)) = state else {
            return Ok(None);
        };
        if !is_first {
            file.read_more().await?;
        }
        let boundary = (parser.guess_boundary(&file.text)).filter(|at| *at > 0 && !file.is_at_eof);
        let chunk = Chunk {
            label: Arc::clone(&file.label),
            line: file.line,
            is_last: file.is_at_eof,
            text: file.take(boundary.unwrap_or(file.text.len())),
        };
        let state = (!chunk.is_last).then_some((file, parser, false));
        Ok(Some((chunk, state)))
    })
    .boxed()
}

/// Parses a chunk on a task of its own, as if a record began with it.
async fn attempt<P: ChunkParser>(
    chunk: Result<Chunk>,
    parser: Arc<P>,
    max_records: usize,
) -> Result<(Chunk, ParseResult<P>)> {
    let chunk = chunk?;
    let task = SpawnedTask::spawn(async move {
        let attempt = parser.parse(&chunk, parser.first_state(), max_records);
        (chunk, attempt)
    });
    (task.join_unwind().await).map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))
}

/// Takes the chunks in order, and parses those again whose attempt began wrongly.
struct Sequence<P: ChunkParser> {
    parser: Arc<P>,
    state: P::State,
    /// The start of a record that has not ended yet.
    unparsed: Vec<u8>,
    /// The number of the line on which `unparsed` begins.
    line: usize,
    /// The length that `unparsed` had when it was last parsed.
    tried_bytes: usize,
    records_left: usize,
    on_bad_record: OnBadRecord,
}

impl<P: ChunkParser> Sequence<P> {
    fn add(&mut self, mut chunk: Chunk, mut attempt: ParseResult<P>) -> Result<Option<P::Output>> {
        let counts = self.unparsed.is_empty()
            && self.state == self.parser.first_state()
            && (attempt.as_ref()).is_ok_and(|parsed| parsed.records <= self.records_left);
        if !counts {
            if !self.unparsed.is_empty() {
                self.unparsed.extend_from_slice(&chunk.text);
                // A long record is parsed again only once it has doubled.
                let enough = MAX_RECORD_BYTES.min(2 * self.tried_bytes);
                if !chunk.is_last && self.unparsed.len() <= enough {
                    return Ok(None);
                }
                (chunk.text, chunk.line) = (std::mem::take(&mut self.unparsed).into(), self.line);
            }
            attempt = self.parser.parse(&chunk, self.state, self.records_left);
        }
        let parsed = attempt?;
        chunk.report(parsed.bad_records, &self.on_bad_record)?;
        for (subject, message) in parsed.warnings {
            chunk.label.warn(&subject, || message);
        }
        self.unparsed = chunk.text[parsed.length..].to_vec();
        if !self.unparsed.is_empty() {
            self.line = chunk.line_at(parsed.length);
        }
        (self.state, self.tried_bytes) = (parsed.state, self.unparsed.len());
        self.records_left -= parsed.records;
        if self.records_left > 0 {
            (chunk.label).check_record_length(self.line, self.unparsed.len())?;
        }
        Ok(Some(parsed.output))
    }
}

/// Returns the position after the last line break in `text`.
pub(super) fn after_last_line_break(text: &[u8]) -> Option<usize> {
    let last = memchr::memrchr(b'\n', text);
    // A final CR may be half of a CRLF.
    let last = last.or_else(|| memchr::memrchr(b'\r', text.split_last()?.1));
    Some(last? + 1)
}
