//! Splits the text of a JSON file into documents, and finds the end of a line that is broken.

use std::ops::Range;

use bytes::Bytes;
use datafusion::error::Result;
use jiter::{Jiter, JiterError, JiterErrorType, Peek};

use crate::files::bad_records::BadRecord;
use crate::files::chunks::Chunk;
use crate::json::cursor::Cursor;
use crate::json::text::{push_compact, without_lone_surrogates};

/// Where the parser is in a file's structure, between two documents.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum ParserState {
    /// Outside any array.
    TopLevel,
    /// In an array, after `[` or a comma.
    BeforeItem,
    /// In an array, after a document.
    AfterItem,
}

/// The whole records of a chunk.
#[derive(Default)]
pub(super) struct Split {
    /// The place of each valid document.
    pub(super) places: Vec<Range<usize>>,
    pub(super) bad_records: Vec<BadRecord>,
    /// The length of the text that they take.
    pub(super) length: usize,
}

/// What is wrong with a record, and where in its chunk.
struct Fault {
    position: usize,
    reason: String,
}

/// Finds the complete documents of a chunk. A broken one in an array is an error, since nothing
/// tells where the next begins.
pub(super) fn split_documents(
    chunk: &Chunk,
    state: &mut ParserState,
    max_documents: usize,
) -> Result<Split> {
    // The parser rejects a lone surrogate, but a document must keep it. So a sanitized copy of the
    // same length is parsed, and documents are cut from the original.
    let sanitized = without_lone_surrogates(&chunk.text);
    let text = sanitized.as_deref().unwrap_or(&chunk.text);
    let mut split = Split::default();
    while split.length < text.len() {
        if split.places.len() == max_documents {
            return Ok(split);
        }
        let at = split.length;
        match next_step(text, at, *state, chunk.is_last) {
            Ok(Some((length, next_state))) => {
                split
                    .places
                    .extend((text[at] == b'{').then_some(at..at + length));
                (split.length, *state) = (at + length, next_state);
            }
            Ok(None) => break,
            Err(fault) if *state == ParserState::TopLevel => {
                if !split.pass_over_line(text, fault, chunk.is_last) {
                    break;
                }
            }
            Err(Fault { position, reason }) if position > at => {
                let line = chunk.line_at(at);
                let reason = format!("{reason}, in the record that begins on line {line}");
                return Err(chunk.error_at(position, reason));
            }
            Err(fault) => return Err(chunk.error_at(at, fault.reason)),
        }
    }
    if chunk.is_last && *state != ParserState::TopLevel {
        let end = chunk.text.trim_ascii_end().len();
        return Err(chunk.error_at(end, "the file ends before its array does"));
    }
    Ok(split)
}

/// Returns the length of the document or the sign at `at`, and the state after it. Returns `None`
/// for a document that continues in the next chunk.
fn next_step(
    text: &[u8],
    at: usize,
    state: ParserState,
    is_last: bool,
) -> Result<Option<(usize, ParserState)>, Fault> {
    use ParserState::{AfterItem, BeforeItem, TopLevel};
    let holds_documents = |items: &[u8]| matches!(items.trim_ascii_start(), [] | [b'{' | b']', ..]);
    Ok(Some(match (state, &text[at..]) {
        (state, [b' ' | b'\t' | b'\r' | b'\n', ..]) => (1, state),
        // Concatenated files have byte-order marks in the middle.
        (TopLevel, [0xef, 0xbb, 0xbf, ..]) => (3, TopLevel),
        (TopLevel, [b',', ..]) | (BeforeItem | AfterItem, [b']', ..]) => (1, TopLevel),
        (TopLevel, [b'[', items @ ..]) if holds_documents(items) => (1, BeforeItem),
        (AfterItem, [b',', ..]) => (1, BeforeItem),
        (AfterItem, _) => {
            return Err(Fault::at(
                at,
                "a comma or ] must follow a document in an array",
            ));
        }
        (_, [b'{', ..]) => {
            let next_state = if state == TopLevel {
                TopLevel
            } else {
                AfterItem
            };
            return Ok(document_length(text, at, is_last)?.map(|length| (length, next_state)));
        }
        _ => {
            return Err(Fault::at(
                at,
                "a document must be a JSON object, which begins with {",
            ));
        }
    }))
}

impl Fault {
    fn at(position: usize, reason: impl Into<String>) -> Self {
        let reason = reason.into();
        Self { position, reason }
    }
}

fn is_line_break(byte: &u8) -> bool {
    matches!(byte, b'\n' | b'\r')
}

impl Split {
    /// Passes over the broken record at `length`. Returns false if it may go on in the next chunk.
    fn pass_over_line(&mut self, text: &[u8], mut fault: Fault, is_last: bool) -> bool {
        let mut start = self.length;
        // What looked like a document just before it is only its beginning.
        while let Some(place) = self.places.pop_if(|place| {
            let gap = &text[place.end..start];
            let is_continued = gap.contains(&b',') && text[start] == b'"';
            let follows_bad_record =
                (self.bad_records.last()).is_some_and(|it| it.range.start >= place.end);
            !follows_bad_record && (is_continued || !gap.iter().any(is_line_break))
        }) {
            start = place.start;
        }
        let Some(end) = end_of_record(text, start, self.length).or(is_last.then_some(text.len()))
        else {
            self.length = start;
            return false;
        };
        if end < text.len() && fault.position >= end {
            fault = Fault::at(start, "the document that begins here is not closed");
        }
        let record = BadRecord::new(start..end, fault.reason);
        let position = fault.position.min(end);
        self.bad_records.push(BadRecord { position, ..record });
        self.length = end;
        true
    }
}

/// Returns the start of the first line after `from` that is no part of the record at `start`. One
/// that is indented further, or that begins with a name or a closing sign, is a part.
fn end_of_record(text: &[u8], start: usize, from: usize) -> Option<usize> {
    let is_indent = |byte: &&u8| matches!(byte, b' ' | b'\t');
    let own_indent = text[..start].iter().rev().take_while(is_indent).count();
    let mut lines = memchr::memchr2_iter(b'\n', b'\r', &text[from..]).map(|at| from + at + 1);
    lines.find(|line| {
        let indent = text[*line..].iter().take_while(is_indent).count();
        let first = text.get(line + indent);
        indent <= own_indent && first.is_some_and(|sign| !b"\"}]\r\n".contains(sign))
    })
}

pub(super) fn on_one_line(document: Bytes) -> Bytes {
    if memchr::memchr2(b'\n', b'\r', &document).is_none() {
        return document;
    }
    let mut compact = Vec::with_capacity(document.len());
    push_compact(&document, &mut compact);
    compact.into()
}

/// Validates the document at `start`, and returns its length. Returns `None` if it continues in the
/// next chunk.
fn document_length(text: &[u8], start: usize, is_last: bool) -> Result<Option<usize>, Fault> {
    /// The length of an escaped surrogate pair. If a chunk ends inside a token, the parser may
    /// report the error this far before the end.
    const MAX_ESCAPE_BYTES: usize = 12;
    const EXCERPT_BYTES: usize = 20;
    let rest = &text[start..];
    if let Ok(document) = Cursor::new(rest).skip(Peek::Object) {
        return Ok(Some(document.len()));
    }
    // This parser is slower, but reports the position of the error.
    let mut json = Jiter::new(rest);
    let Err(JiterError { error_type, index }) = json.next_skip() else {
        return Ok(Some(json.current_index()));
    };
    if !is_last && index + MAX_ESCAPE_BYTES >= rest.len() {
        return Ok(None);
    }
    Err(match error_type {
        _ if index >= rest.trim_ascii_end().len() => {
            Fault::at(start, "the file ends inside the document that begins here")
        }
        JiterErrorType::JsonError(reason) => {
            let near = String::from_utf8_lossy(&rest[index..rest.len().min(index + EXCERPT_BYTES)]);
            let near = near.lines().next().unwrap_or_default();
            Fault::at(start + index, format!("{reason} at '{near}'"))
        }
        other => Fault::at(start + index, other.to_string()),
    })
}
