//! Decodes JSON documents into Arrow record batches, reading only the requested columns.
//!
//! `layout` says which properties the output needs. The builders in `column`, `scalar` and
//! `originals` collect their values during a `pass`, and `findings` records the misfits.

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

use self::column::{ByteStrings, ObjectBuilder};
pub(crate) use self::findings::Findings;
use self::findings::document_label;
pub(crate) use self::layout::{Output, Source};
use self::pass::{PassError, PassState};
use super::DecodeOptions;
use super::documents::{Documents, id_of, push_address, push_key};
use super::path::Path;
use crate::error::{Error, Result};

/// The largest input that is decoded, which keeps 32-bit offsets far from overflowing. A page from
/// the service is at most 4 MB.
const MAX_INPUT_BYTES: usize = 256 * 1024 * 1024;

/// The memory that decoding may use without a reservation is this much, plus
/// [`BUDGET_PER_INPUT_BYTE`] for each byte of input.
const BASE_BUDGET_BYTES: usize = 16 * 1024 * 1024;
const BUDGET_PER_INPUT_BYTE: usize = 8;

/// Decodes batches of documents into a fixed list of output columns.
#[derive(Debug)]
pub(crate) struct Decoder {
    outputs: Vec<Output>,
    schema: SchemaRef,
    /// The properties that must be decoded to produce the outputs.
    decoded_fields: Fields,
    /// For each output that is a property, its index at each level of `decoded_fields`.
    field_indices: Vec<Vec<usize>>,
    key_paths: Vec<Path>,
    decode_options: DecodeOptions,
}

impl Decoder {
    /// Creates a decoder. Fails if an output has a type that JSON cannot be read as.
    pub(crate) fn new(
        outputs: Vec<Output>,
        key_paths: &[Path],
        decode_options: DecodeOptions,
    ) -> Result<Self> {
        let decoded_fields = layout::fields_to_decode(&outputs);
        let field_indices = layout::field_indices(&outputs, &decoded_fields);
        // The builder is created only to check the types.
        ObjectBuilder::new(&decoded_fields, &Path::default(), decode_options.time, 0)?;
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
            decoded_fields,
            field_indices,
            key_paths,
            decode_options,
        })
    }

    pub(crate) fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    /// Decodes without a memory limit, for columns that are known to be small. `rows` is an
    /// estimate of the number of documents.
    pub(crate) fn decode(
        &self,
        documents: &Documents,
        rows: usize,
    ) -> Result<(RecordBatch, Findings)> {
        self.decode_with_reservation(documents, rows, &|_| true)
    }

    /// Decodes within a memory limit. If the columns grow far larger than their JSON, `try_reserve`
    /// is called with the total bytes needed, and decoding fails if it returns false.
    pub(crate) fn decode_with_reservation(
        &self,
        documents: &Documents,
        rows: usize,
        try_reserve: &dyn Fn(usize) -> bool,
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
            let texts = documents.split_raw()?;
            (originals, rows) = (
                originals::arrays(&self.outputs, &texts, &self.key_paths)?,
                texts.len(),
            );
            if originals.len() == self.outputs.len() {
                let batch = RecordBatch::try_new(Arc::clone(&self.schema), originals)?;
                return Ok((batch, Findings::default()));
            }
        }
        let mut budget = BASE_BUDGET_BYTES + BUDGET_PER_INPUT_BYTE * documents.size();
        let mut repaired = None;
        // Repairs and a larger budget are rarely needed, so each costs another pass instead of
        // slowing the first one.
        loop {
            let input = repaired.as_ref().unwrap_or(documents);
            match self.decode_pass(input, rows.min(input.size()), budget, &originals) {
                Ok(decoded) => return Ok(decoded),
                Err(PassError::Failed(error)) => return Err(*error),
                Err(PassError::Json(error)) => {
                    repaired = Some(input.repair_surrogates().ok_or(*error)?)
                }
                Err(PassError::Duplicate { .. }) if self.decode_options.allows_duplicates => {
                    repaired = Some(Documents::from_values(&input.parse()?));
                }
                Err(PassError::Duplicate { property, row }) => {
                    return Err(Error::Data(format!(
                        "{} has the property {property} twice: set \
                         read.allowInvalidJsonWithDuplicateJsonProperties to take the last",
                        document_label(documents, row)
                    )));
                }
                Err(PassError::OverBudget { column, row }) => {
                    budget = budget.saturating_mul(2);
                    // A growing buffer is up to twice as large as its contents.
                    if !try_reserve(budget.saturating_mul(2)) {
                        return Err(memory_limit_error(&column, &document_label(documents, row)));
                    }
                }
            }
        }
    }

    /// Makes one attempt to decode the documents, without repairing them. `originals` has the
    /// arrays of the outputs that are original JSON.
    fn decode_pass(
        &self,
        documents: &Documents,
        expected_rows: usize,
        budget: usize,
        originals: &[ArrayRef],
    ) -> Result<(RecordBatch, Findings), PassError> {
        let mut root = ObjectBuilder::new(
            &self.decoded_fields,
            &Path::default(),
            self.decode_options.time,
            expected_rows,
        )?;
        let mut computed: Vec<(&Source, ByteStrings)> = (self.outputs.iter())
            .filter(|output| output.source.path().is_none() && !output.source.is_original())
            .map(|output| (&output.source, ByteStrings::new(expected_rows)))
            .collect();
        let (mut pass, root_path) = (
            PassState {
                row: 0,
                budget,
                reads_quoted_numbers: self.decode_options.reads_quoted_numbers,
            },
            Path::default(),
        );
        documents.for_each(|json, peek| {
            let start = json.position();
            pass.reserve(root.min_bytes, &root_path)?;
            if peek == Peek::Object {
                root.push(json, &mut pass)?;
            } else {
                json.skip(peek)?;
                root.push_null();
            }
            for (source, strings) in &mut computed {
                self.push_computed(source, json.since(start), &mut strings.bytes);
                strings.end_value();
            }
            pass.row += 1;
            Ok::<_, PassError>(())
        })?;

        let mut findings = Findings::default();
        let columns = root.finish(&mut findings)?;
        if let Some(misfit) = findings
            .misfits
            .first()
            .filter(|_| self.decode_options.fails_at_misfits)
        {
            let hint = if let Some(cure) = self.decode_options.misfit_cure {
                cure
            } else if self.decode_options.selects_rows_to_modify {
                "The column was inferred from a sample without such a value, and UPDATE and DELETE \
                 do not take it for NULL. Use a table that declares the column (as DOUBLE for any \
                 number, or VARCHAR for any value), or raise read.inferSchema.samplingSize"
            } else {
                "Declare the column as VARCHAR, or set read.schemaConversionMode to Relaxed"
            };
            return Err(Error::Data(format!("{}. {hint}", misfit.describe(documents))).into());
        }
        let mut computed = computed.into_iter().map(|(_, strings)| strings);
        let mut arrays = Vec::with_capacity(self.outputs.len());
        let mut originals = originals.iter().cloned();
        for (output, indices) in self.outputs.iter().zip(&self.field_indices) {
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
                Some(strings) => strings.into_text(None, output.field.data_type())?,
                None => array_at(&columns, indices).ok_or_else(|| {
                    Error::Data(format!("column {} was not decoded", output.field.name()))
                })?,
            };
            check_not_null(output, &array, documents)?;
            arrays.push(array);
        }
        let options = RecordBatchOptions::new().with_row_count(Some(pass.row));
        let batch = RecordBatch::try_new_with_options(Arc::clone(&self.schema), arrays, &options);
        Ok((batch.map_err(Error::from)?, findings))
    }

    /// Appends the value of an output that is computed from a document's id and partition key.
    fn push_computed(&self, source: &Source, document: &[u8], out: &mut Vec<u8>) {
        match source {
            Source::Identity => {
                out.extend_from_slice(b"id(");
                out.extend_from_slice(id_of(document).unwrap_or_default().as_bytes());
                out.extend_from_slice(b").pk(");
                push_key(document, &self.key_paths, out);
                out.push(b')');
            }
            Source::Address => push_address(document, &self.key_paths, out),
            _ => {}
        }
    }
}

/// The array that is reached by following `indices` down through struct arrays.
fn array_at(columns: &[ArrayRef], indices: &[usize]) -> Option<ArrayRef> {
    let (first, rest) = indices.split_first()?;
    let top = columns.get(*first)?;
    rest.iter()
        .try_fold(top, |array, at| array.as_struct_opt()?.columns().get(*at))
        .cloned()
}

/// Fails if a NOT NULL output has a null.
fn check_not_null(output: &Output, array: &ArrayRef, documents: &Documents) -> Result<()> {
    let nulls = array.nulls().filter(|_| !output.field.is_nullable());
    let Some(row) = nulls.and_then(|nulls| nulls.iter().position(|is_valid| !is_valid)) else {
        return Ok(());
    };
    Err(Error::Data(format!(
        "column {} is NOT NULL, but {} has no fitting value for it: declare it nullable, or leave \
         read.inferSchema.forceNullableProperties on",
        output.field.name(),
        document_label(documents, row)
    )))
}

/// The error for a batch that exceeds the memory limit. `column` is empty unless a list or map
/// caused it.
fn memory_limit_error(column: &str, document: &str) -> Error {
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
