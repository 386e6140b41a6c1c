//! Writes rows as JSON documents, one on each line.

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Schema;
use datafusion::error::Result;

use crate::files::sink::Serializer;
use crate::json::DOCUMENT_COLUMN;
use crate::json::encode::{Encoder, ObjectEncoder};
use crate::json::encoding::Encoding;
use crate::json::path::Path;
use crate::json::text::push_compact;

/// Writes the documents in the column [`DOCUMENT_COLUMN`] if there is one, or else an object of all
/// the columns for each row.
pub(crate) struct JsonSerializer {
    pub(crate) encoding: Encoding,
    /// Whether a file is one array of its documents.
    pub(crate) is_array: bool,
}

impl JsonSerializer {
    /// Puts the documents that `write` appends on lines of their own.
    fn lines(
        &self,
        rows: usize,
        is_first: bool,
        mut write: impl FnMut(usize, &mut Vec<u8>) -> crate::error::Result<()>,
    ) -> Result<Vec<u8>> {
        let mut out = Vec::new();
        for row in 0..rows {
            if self.is_array {
                out.extend_from_slice(if is_first && row == 0 { b"\n" } else { b",\n" });
            }
            write(row, &mut out)?;
            out.extend((!self.is_array).then_some(b'\n'));
        }
        Ok(out)
    }
}

impl Serializer for JsonSerializer {
    fn header(&self, _: &Schema) -> Vec<u8> {
        self.is_array.then_some(b'[').into_iter().collect()
    }

    fn rows(&self, batch: &RecordBatch, is_first: bool) -> Result<Vec<u8>> {
        let (rows, root) = (batch.num_rows(), Path::default());
        let Some(documents) = batch.column_by_name(DOCUMENT_COLUMN) else {
            let names = batch.schema_ref().fields().iter().map(|field| field.name());
            let members = ObjectEncoder::new(names.zip(batch.columns()), &root, &self.encoding)?;
            return self.lines(rows, is_first, |row, out| members.write(row, out));
        };
        let documents = Encoder::of(documents, true, root, &self.encoding)?;
        let mut line = Vec::new();
        self.lines(rows, is_first, |row, out| {
            line.clear();
            documents.write(row, &mut line)?;
            match &line[..] {
                // An unmatched row of an outer join has no document.
                b"null" => out.extend_from_slice(b"{}"),
                line if memchr::memchr2(b'\n', b'\r', line).is_some() => push_compact(line, out),
                line => out.extend_from_slice(line),
            }
            Ok(())
        })
    }

    fn footer(&self) -> &'static [u8] {
        if self.is_array { b"\n]\n" } else { b"" }
    }
}
