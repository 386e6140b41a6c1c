//! JSON documents to Arrow, driven by the columns that are wanted.

mod column;
mod findings;
mod layout;
mod originals;
mod pass;
mod scalar;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::{Fields, Schema, SchemaRef};
use jiter::Peek;

use self::column::{Object, Spans};
pub(crate) use self::findings::Findings;
use self::findings::name;
pub(crate) use self::layout::{Output, Source};
use self::pass::{Progress, Stop};
use super::Rules;
use super::documents::{Documents, id_of, member, push_key};
use super::path::Path;
use crate::error::{Error, Result};

/// A page holds at most 4 MB. This keeps 32-bit offsets far from overflowing.
const MAX_INPUT_BYTES: usize = 256 * 1024 * 1024;

/// What decoding may take without asking for room: this much, and a multiple of its input.
const FREE_BYTES: usize = 16 * 1024 * 1024;
const FREE_BYTES_PER_INPUT_BYTE: usize = 8;

#[derive(Debug)]
pub(crate) struct Decoder {
    outputs: Vec<Output>,
    schema: SchemaRef,
    /// The part of a document that the outputs need.
    needed: Fields,
    /// For each output that is a property, its position at each level of `needed`.
    places: Vec<Vec<usize>>,
    key_paths: Vec<Path>,
    rules: Rules,
}

impl Decoder {
    pub(crate) fn new(outputs: Vec<Output>, key_paths: &[Path], rules: Rules) -> Result<Self> {
        let needed = layout::needed_fields(&outputs);
        let places = layout::places(&outputs, &needed);
        Object::new(&needed, &Path::default(), rules.time, 0)?;
        let schema = Schema::new(
            outputs
                .iter()
                .map(|o| Arc::clone(&o.field))
                .collect::<Fields>(),
        );
        let key_paths = key_paths.to_vec();
        Ok(Self {
            outputs,
            schema: Arc::new(schema),
            needed,
            places,
            key_paths,
            rules,
        })
    }

    pub(crate) fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    /// For columns that are known to be narrow. `rows` is a guess at the number of documents.
    pub(crate) fn decode(
        &self,
        documents: &Documents,
        rows: usize,
    ) -> Result<(RecordBatch, Findings)> {
        self.decode_within(documents, rows, &|_| true)
    }

    /// `has_room` is asked for a number of bytes when the columns grow far beyond their JSON.
    pub(crate) fn decode_within(
        &self,
        documents: &Documents,
        rows: usize,
        has_room: &dyn Fn(usize) -> bool,
    ) -> Result<(RecordBatch, Findings)> {
        if documents.size() > MAX_INPUT_BYTES {
            return Err(Error::Data(
                "a reply of the service is over the limit of 256 MB".to_owned(),
            ));
        }
        let (mut originals, mut rows) = (Vec::new(), rows);
        if self
            .outputs
            .iter()
            .any(|output| output.source.is_original())
        {
            let unparsed = documents.unparsed()?;
            (originals, rows) = (originals::arrays(&self.outputs, &unparsed)?, unparsed.len());
            if originals.len() == self.outputs.len() {
                let batch = RecordBatch::try_new(Arc::clone(&self.schema), originals)?;
                return Ok((batch, Findings::default()));
            }
        }
        let mut room = FREE_BYTES + FREE_BYTES_PER_INPUT_BYTE * documents.size();
        let mut repaired = None;
        // Repairs and more room are rarely needed, so they cost a pass instead of slowing the first.
        loop {
            let input = repaired.as_ref().unwrap_or(documents);
            match self.decode_as_they_are(input, rows.min(input.size()), room, &originals) {
                Ok(decoded) => return Ok(decoded),
                Err(Stop::Failed(error)) => return Err(*error),
                Err(Stop::Json(error)) => repaired = Some(input.mended().ok_or(*error)?),
                Err(Stop::Duplicate { .. }) if self.rules.allows_duplicates => {
                    repaired = Some(Documents::from_values(&input.parse()?));
                }
                Err(Stop::Duplicate { property, row }) => {
                    return Err(Error::Data(format!(
                        "{} has the property {property} twice: set \
                         read.allowInvalidJsonWithDuplicateJsonProperties to take the last",
                        name(documents, row)
                    )));
                }
                Err(Stop::OutOfRoom { column, row }) => {
                    room = room.saturating_mul(2);
                    // A growing buffer is up to twice as large as its contents.
                    if !has_room(room.saturating_mul(2)) {
                        return Err(too_large(&column, &name(documents, row)));
                    }
                }
            }
        }
    }

    fn decode_as_they_are(
        &self,
        documents: &Documents,
        expected_rows: usize,
        room: usize,
        originals: &[ArrayRef],
    ) -> Result<(RecordBatch, Findings), Stop> {
        let mut root = Object::new(
            &self.needed,
            &Path::default(),
            self.rules.time,
            expected_rows,
        )?;
        let mut computed: Vec<(&Source, Spans)> = (self.outputs.iter())
            .filter(|output| output.source.path().is_none() && !output.source.is_original())
            .map(|output| (&output.source, Spans::new(expected_rows)))
            .collect();
        let (mut progress, whole) = (
            Progress {
                row: 0,
                room,
                reads_quoted_numbers: self.rules.reads_quoted_numbers,
            },
            Path::default(),
        );
        documents.for_each(|json, peek| {
            let start = json.position();
            progress.spend(root.width, &whole)?;
            if peek == Peek::Object {
                root.push(json, &mut progress)?;
            } else {
                json.skip(peek)?;
                root.push_null();
            }
            for (source, spans) in &mut computed {
                self.compute(source, json.since(start), &mut spans.bytes);
                spans.end_value();
            }
            progress.row += 1;
            Ok::<_, Stop>(())
        })?;

        let mut found = Findings::default();
        let columns = root.finish(&mut found)?;
        if let Some(misfit) = found.misfits.first().filter(|_| self.rules.is_strict) {
            let cure = if self.rules.guards_write {
                "The column was inferred from a sample without such a value, and UPDATE and DELETE \
                 do not take it for NULL. Use a table that declares the column (as DOUBLE for any \
                 number, or VARCHAR for any value), or raise read.inferSchema.samplingSize"
            } else {
                "Declare the column as VARCHAR, or set read.schemaConversionMode to Relaxed"
            };
            return Err(Error::Data(format!("{}. {cure}", misfit.describe(documents))).into());
        }
        let mut computed = computed.into_iter().map(|(_, spans)| spans);
        let mut arrays = Vec::with_capacity(self.outputs.len());
        let mut originals = originals.iter().cloned();
        for (output, place) in self.outputs.iter().zip(&self.places) {
            if output.source.is_original() {
                arrays.extend(originals.next());
                continue;
            }
            let array = match output
                .source
                .path()
                .is_none()
                .then(|| computed.next())
                .flatten()
            {
                Some(spans) => spans.into_text(None, output.field.data_type())?,
                None => nested(&columns, place).ok_or_else(|| {
                    Error::Data(format!("column {} was not decoded", output.field.name()))
                })?,
            };
            check_not_null(output, &array, documents)?;
            arrays.push(array);
        }
        let options = RecordBatchOptions::new().with_row_count(Some(progress.row));
        let batch = RecordBatch::try_new_with_options(Arc::clone(&self.schema), arrays, &options);
        Ok((batch.map_err(Error::from)?, found))
    }

    fn compute(&self, source: &Source, document: &[u8], out: &mut Vec<u8>) {
        match source {
            Source::Property(_) | Source::Original(_) | Source::Document | Source::RawBody => {}
            Source::Identity => {
                out.extend_from_slice(b"id(");
                out.extend_from_slice(id_of(document).unwrap_or_default().as_bytes());
                out.extend_from_slice(b").pk(");
                push_key(document, &self.key_paths, out);
                out.push(b')');
            }
            Source::Address => {
                out.push(b'[');
                for name in ["id", "_etag"] {
                    out.extend_from_slice(member(document, name).unwrap_or(b"null"));
                    out.push(b',');
                }
                push_key(document, &self.key_paths, out);
                out.push(b']');
            }
        }
    }
}

fn nested(columns: &[ArrayRef], place: &[usize]) -> Option<ArrayRef> {
    let (first, rest) = place.split_first()?;
    let top = columns.get(*first)?;
    rest.iter()
        .try_fold(top, |array, at| array.as_struct_opt()?.columns().get(*at))
        .cloned()
}

fn check_not_null(output: &Output, array: &ArrayRef, documents: &Documents) -> Result<()> {
    let nulls = array.nulls().filter(|_| !output.field.is_nullable());
    let Some(row) = nulls.and_then(|nulls| nulls.iter().position(|is_valid| !is_valid)) else {
        return Ok(());
    };
    Err(Error::Data(format!(
        "column {} is NOT NULL, but {} has no fitting value for it: declare it nullable, or leave \
         read.inferSchema.forceNullableProperties on",
        output.field.name(),
        name(documents, row)
    )))
}

fn too_large(column: &str, document: &str) -> Error {
    Error::Data(match column {
        "" => format!(
            "the columns do not fit in the memory limit at {document}: select fewer, lower \
             read.maxItemCount, or raise the limit"
        ),
        _ => format!(
            "column {} of {document} does not fit in the memory limit, since each of its items \
             takes room for every field: declare it as VARCHAR, leave it out, or raise the limit",
            column.replace(".[]", "[]")
        ),
    })
}
