//! Reads a file in chunks as UTF-8, whatever its compression and character encoding.

use std::collections::HashSet;
use std::fmt::Display;
use std::fs::File;
use std::io::{Read, Take};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use datafusion::error::{DataFusionError, Result};
use datafusion::object_store::path::Path;
use datafusion::object_store::{
    GetResult, GetResultPayload, ObjectMeta, ObjectStore, ObjectStoreExt,
};
use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::kind::COMPRESSIONS;
use super::pipe::PipeCopy;
use crate::error::{Error, invalid};
use crate::lock::lock;
use crate::warning::{Warnings, warning};

/// The approximate number of bytes that are read at a time, and so the size of a batch.
const CHUNK_BYTES: usize = 1024 * 1024;
/// The maximum size of one document or row, which must be held in memory whole.
pub(super) const MAX_RECORD_BYTES: usize = 64 * 1024 * 1024;

/// The subject of the warning that a file's encoding was guessed.
const ENCODING_WARNING: &str = "encoding";
const CTRL_Z: u8 = 0x1a;

/// Opens the files of one table as text.
#[derive(Debug, Default)]
pub(crate) struct Opener {
    /// The encoding that `format.encoding` names, or `None` to detect it.
    pub(super) encoding: Option<&'static Encoding>,
    pub(super) pipe: Option<Arc<PipeCopy>>,
    /// The subjects of the warnings logged so far. Each is logged once, although a file is read to
    /// infer columns and again for each query.
    pub(super) warned: Arc<Mutex<HashSet<String>>>,
}

/// An open file, with a buffer of decoded text. Its user takes a part of `text`, and asks for more.
pub(super) struct TextFile {
    pub(super) label: Arc<FileLabel>,
    /// The text that has been read and not yet taken.
    pub(super) text: Vec<u8>,
    /// The number of the line on which `text` begins.
    pub(super) line: usize,
    /// Whether `text` reaches the end of the file.
    pub(super) is_at_eof: bool,
    /// The rest of the file, decompressed but not decoded.
    bytes: BoxStream<'static, Result<Bytes>>,
    /// `None` while the file has been all ASCII, which does not tell UTF-8 from a code page.
    decoder: Option<Decoder>,
}

/// Names a file in its errors and warnings.
pub(super) struct FileLabel {
    pub(super) name: String,
    warned: Arc<Mutex<HashSet<String>>>,
    warnings: Warnings,
}

impl FileLabel {
    pub(super) fn error_at_line(&self, line: usize, reason: impl Display) -> DataFusionError {
        Error::Data(self.message_at_line(line, reason)).into()
    }

    pub(super) fn message_at_line(&self, line: usize, reason: impl Display) -> String {
        format!("cannot read {}, line {line}: {reason}", self.name)
    }

    /// Logs a warning about this file, unless the table has already logged one on this subject.
    pub(super) fn warn(&self, subject: &str, message: impl FnOnce() -> String) {
        // One warning is enough for a folder of similar files.
        if lock(&self.warned).insert(subject.to_owned()) {
            warning!(to: self.warnings, "in {}, {}", self.name, message());
        }
    }

    /// Fails if the record that begins on `line` has grown too long without an end.
    pub(super) fn check_record_length(&self, line: usize, bytes: usize) -> Result<()> {
        if bytes <= MAX_RECORD_BYTES {
            return Ok(());
        }
        Err(self.error_at_line(
            line,
            "the row or document that begins here is over the limit of 64 MB, or a quote is never \
             closed",
        ))
    }
}

/// Parses the value of `format.encoding`.
pub(super) fn encoding_named(label: &str) -> crate::error::Result<&'static Encoding> {
    Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
        invalid!(
            "format.encoding takes a name such as utf-8, utf-16le or windows-1252, not '{label}'"
        )
    })
}

impl Opener {
    /// Returns the name of a file's format, judged by its first bytes.
    pub(super) async fn detect_format(
        &self,
        store: &dyn ObjectStore,
        file: &ObjectMeta,
    ) -> Result<&'static str> {
        const PARQUET: &[u8] = b"PAR1";
        let length = PARQUET.len() as u64;
        if file.size > length && store.get_range(&file.location, 0..length).await? == PARQUET {
            return Ok("parquet");
        }
        // A guessed encoding is reported when the table reads the file, and not here too.
        lock(&self.warned).insert(ENCODING_WARNING.to_owned());
        let text = self.open(store, &file.location).await?.text;
        Ok(
            if matches!(text.trim_ascii_start(), [] | [b'{' | b'[', ..]) {
                "json"
            } else {
                "csv"
            },
        )
    }

    /// Opens a file, detects its compression and any byte-order mark, and reads the first chunk.
    pub(super) async fn open(&self, store: &dyn ObjectStore, location: &Path) -> Result<TextFile> {
        let name = self
            .pipe
            .as_ref()
            .map_or_else(|| format!("/{location}"), |pipe| pipe.name.clone());
        let label = Arc::new(FileLabel {
            name,
            warned: Arc::clone(&self.warned),
            warnings: Warnings::current(),
        });
        let name = &label.name;
        let (head, bytes) = peek(byte_stream(store.get(location).await?)).await?;
        let compression = COMPRESSIONS
            .iter()
            .find(|(_, magic, _)| head.starts_with(magic));
        let (head, bytes) = match compression {
            Some((.., compression)) => {
                let unpacked = peek(compression.convert_stream(bytes)?).await;
                unpacked.map_err(|error| label.error_at_line(1, describe_read_error(&error)))?
            }
            None => (head, bytes),
        };
        let bom_encoding = match head[..] {
            // These are the signatures of ZIP (as in `.xlsx`) and of OLE (as in `.xls`).
            [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
                return Err(invalid!(
                    "{name} is a spreadsheet or an archive, not text: save or unpack it as CSV"
                )
                .into());
            }
            [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
                return Err(invalid!("{name} is in UTF-32: save it as UTF-8").into());
            }
            _ => Encoding::for_bom(&head).map(|(encoding, _)| encoding),
        };
        // In UTF-16, one of the two bytes of a leading ASCII character is zero.
        let utf16_without_bom = match head[..] {
            [1..=255, 0, ..] => Some(UTF_16LE),
            [0, 1..=255, ..] => Some(UTF_16BE),
            _ => None,
        };
        let decoder = bom_encoding
            .or(self.encoding)
            .or(utf16_without_bom)
            .map(Encoding::new_decoder);
        let mut file = TextFile {
            label,
            text: Vec::new(),
            line: 1,
            is_at_eof: false,
            bytes,
            decoder,
        };
        file.read_more().await?;
        Ok(file)
    }
}

/// Streams an object's bytes. A local file is read here in large blocks, because `object_store`
/// would read 8 KB at a time and change threads for each.
fn byte_stream(stored: GetResult) -> BoxStream<'static, Result<Bytes>> {
    const READ_BYTES: usize = CHUNK_BYTES / 2;
    let GetResultPayload::File(file, _) = stored.payload else {
        return stored.into_stream().map_err(DataFusionError::from).boxed();
    };
    let next_chunk = |mut rest: Take<File>| {
        let mut chunk = Vec::with_capacity(rest.limit().min(READ_BYTES as u64) as usize);
        let length = rest
            .by_ref()
            .take(READ_BYTES as u64)
            .read_to_end(&mut chunk)?;
        Ok((length > 0).then(|| (Bytes::from(chunk), rest)))
    };
    stream::try_unfold(file.take(stored.range.end), move |rest| async move {
        let read = tokio::task::spawn_blocking(move || next_chunk(rest)).await;
        read.map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))?
    })
    .boxed()
}

/// Returns the first bytes of a stream, and a stream that still yields all of its bytes.
async fn peek(
    mut bytes: BoxStream<'static, Result<Bytes>>,
) -> Result<(Bytes, BoxStream<'static, Result<Bytes>>)> {
    const MIN_HEAD_BYTES: usize = 8;
    let mut head = Vec::new();
    while head.len() < MIN_HEAD_BYTES {
        let Some(more) = bytes.try_next().await? else {
            bytes = stream::empty().boxed();
            break;
        };
        head.extend_from_slice(&more);
    }
    let head = Bytes::from(head);
    Ok((head.clone(), stream::iter([Ok(head)]).chain(bytes).boxed()))
}

fn describe_read_error(error: &DataFusionError) -> String {
    format!(
        "it is cut off or damaged here ({})",
        error.strip_backtrace()
    )
}

/// Counts line breaks. LF, CR and CRLF each count as one.
pub(super) fn count_line_breaks(text: &[u8]) -> usize {
    let is_break = |at: &usize| text[*at] == b'\n' || text.get(at + 1) != Some(&b'\n');
    memchr::memchr2_iter(b'\n', b'\r', text)
        .filter(is_break)
        .count()
}

impl TextFile {
    /// Returns the line number of a position in `text`.
    pub(super) fn line_at(&self, position: usize) -> usize {
        self.line + count_line_breaks(&self.text[..position.min(self.text.len())])
    }

    /// Removes the first `bytes` bytes from `text`, and returns them.
    pub(super) fn take(&mut self, bytes: usize) -> Bytes {
        // A CR stays if it may be half of a CRLF, which must count as one line break.
        let may_be_split = !self.is_at_eof && matches!(self.text.get(bytes), None | Some(b'\n'));
        let bytes = bytes - usize::from(may_be_split && self.text[..bytes].ends_with(b"\r"));
        self.line = self.line_at(bytes);
        let rest = self.text.split_off(bytes);
        std::mem::replace(&mut self.text, rest).into()
    }

    /// Appends a chunk to `text`. The chunk is at least as long as `text`, so that a long record is
    /// parsed again only a few times.
    pub(super) async fn read_more(&mut self) -> Result<()> {
        self.label.check_record_length(self.line, self.text.len())?;
        let mut chunk = Vec::new();
        while !self.is_at_eof && chunk.len() < CHUNK_BYTES.max(self.text.len()) {
            match self.bytes.try_next().await {
                Ok(Some(bytes)) => chunk.extend_from_slice(&bytes),
                Ok(None) => self.is_at_eof = true,
                Err(error) => {
                    let line = self.line_at(self.text.len()) + count_line_breaks(&chunk);
                    return Err(self.label.error_at_line(line, describe_read_error(&error)));
                }
            }
        }
        self.decode(&chunk)?;
        // DOS tools end a file with Ctrl-Z.
        self.text.pop_if(|last| self.is_at_eof && *last == CTRL_Z);
        Ok(())
    }

    /// Appends a chunk to `text` as UTF-8. Fails at bytes that are invalid in the file's encoding.
    fn decode(&mut self, chunk: &[u8]) -> Result<()> {
        if self.decoder.is_none() && !chunk.is_ascii() {
            self.decoder = Some(
                self.detect_encoding(chunk)
                    .new_decoder_without_bom_handling(),
            );
        }
        let Some(decoder) = &mut self.decoder else {
            self.text.extend_from_slice(chunk);
            return Ok(());
        };
        let start = self.text.len();
        let capacity = decoder.max_utf8_buffer_length_without_replacement(chunk.len());
        self.text.resize(start + capacity.unwrap_or(0), 0);
        let (outcome, _, written) = decoder.decode_to_utf8_without_replacement(
            chunk,
            &mut self.text[start..],
            self.is_at_eof,
        );
        self.text.truncate(start + written);
        if outcome == DecoderResult::InputEmpty {
            return Ok(());
        }
        let reason = format!(
            "this is not {} text: name the file's encoding in format.encoding",
            decoder.encoding().name()
        );
        Err(self
            .label
            .error_at_line(self.line_at(self.text.len()), reason))
    }

    /// Guesses the file's encoding from its first chunk that is not ASCII. Warns unless it is
    /// UTF-8.
    fn detect_encoding(&self, chunk: &[u8]) -> &'static Encoding {
        let valid = match std::str::from_utf8(chunk) {
            Ok(_) => return UTF_8,
            Err(cut_off) if cut_off.error_len().is_none() && !self.is_at_eof => return UTF_8,
            Err(error) => &chunk[..error.valid_up_to()],
        };
        // Text in a code page is seldom valid UTF-8 by accident. So if most of the non-ASCII text
        // is valid, the file is damaged UTF-8, which decoding then reports.
        let (mut letters, mut invalid_sequences) = (0, 0);
        for part in chunk.utf8_chunks() {
            letters += part.valid().chars().filter(|c| !c.is_ascii()).count();
            invalid_sequences += usize::from(!part.invalid().is_empty());
        }
        if letters >= invalid_sequences {
            return UTF_8;
        }
        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        detector.feed(chunk, self.is_at_eof);
        let guess = detector.guess(None, Utf8Detection::Deny);
        let encoding = if has_too_few_letters_to_detect(chunk) {
            WINDOWS_1252
        } else {
            guess
        };
        self.label.warn(ENCODING_WARNING, || {
            format!(
                "line {} is not UTF-8, and the file is read as {}. If its letters come out wrong, \
                 name its encoding in format.encoding",
                self.line_at(self.text.len()) + count_line_breaks(valid),
                encoding.name()
            )
        });
        encoding
    }
}

/// Whether a chunk has only a few isolated non-ASCII bytes. These fit many code pages, of which
/// Windows-1252 is by far the most common.
fn has_too_few_letters_to_detect(chunk: &[u8]) -> bool {
    const MIN_LETTERS: usize = 8;
    let has_run = chunk
        .windows(3)
        .any(|run| run.iter().all(|byte| !byte.is_ascii()));
    !has_run && chunk.iter().filter(|byte| !byte.is_ascii()).count() < MIN_LETTERS
}
