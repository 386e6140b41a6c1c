//! Builds JSON objects by copying source documents, with some properties removed or assigned.

use std::collections::{HashMap, HashSet};

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::DataType;

use super::encode::{Encoder, close_bracket, json_or_error};
use super::encoding::Encoding;
use super::path::Path;
use super::raw;
use crate::error::{Error, Result};

/// Describes how to build an object from source documents and assigned values.
#[derive(Debug)]
pub(crate) struct Edits {
    /// The object's path in the written document, for error messages and the inclusion mode.
    pub(crate) path: Path,
    /// For each source document, the properties to omit. If there is no source document, the object
    /// has only the assigned properties.
    pub(crate) removed: Vec<HashSet<String>>,
    /// The properties to set, and whether each one's column is JSON text.
    pub(crate) assigned: Vec<(String, bool)>,
    pub(crate) encoding: Encoding,
}

/// Applies [`Edits`] to the rows of one batch.
pub(crate) struct Editor<'a> {
    edits: &'a Edits,
    documents: Vec<ArrayRef>,
    /// The `"name":` prefix and the encoder of each assigned property.
    values: Vec<(Vec<u8>, Encoder)>,
    /// The index in `values` of each assigned property.
    positions: HashMap<&'a str, usize>,
}

impl Edits {
    /// Creates an editor for one batch. `columns` has the source documents, followed by the
    /// assigned values.
    pub(crate) fn editor(&self, columns: &[ArrayRef]) -> Result<Editor<'_>> {
        let (documents, values) = columns.split_at(self.removed.len().min(columns.len()));
        let value = |((name, is_json), array): (&(String, bool), &ArrayRef)| {
            let encoder = Encoder::of(array, *is_json, self.path.child(name), &self.encoding)?;
            Ok((encoder.member_prefix(), encoder))
        };
        Ok(Editor {
            edits: self,
            documents: documents
                .iter()
                .map(|array| cast(array, &DataType::Utf8))
                .collect::<Result<_, _>>()?,
            values: self
                .assigned
                .iter()
                .zip(values)
                .map(value)
                .collect::<Result<_>>()?,
            positions: self
                .assigned
                .iter()
                .map(|(name, _)| name.as_str())
                .zip(0..)
                .collect(),
        })
    }
}

impl Editor<'_> {
    /// Appends one row's object. An assigned property keeps its position in the source document,
    /// and new properties come last.
    pub(crate) fn write(&self, row: usize, out: &mut Vec<u8>) -> Result<()> {
        let mut is_written = vec![false; self.values.len()];
        // Several documents occur only when a join selects two wildcards. They may share a
        // property, which must then have the same value in each.
        let mut copied = HashMap::new();
        out.push(b'{');
        for (documents, removed) in self.documents.iter().zip(&self.edits.removed) {
            let document = if documents.is_valid(row) {
                documents.as_string::<i32>().value(row)
            } else {
                ""
            };
            for member in raw::members(json_or_error(document)?) {
                let name = member.name();
                if let Some(at) = self.positions.get(name.as_ref()) {
                    if !std::mem::replace(&mut is_written[*at], true) {
                        self.write_value(*at, row, out)?;
                    }
                    continue;
                }
                if removed.contains(name.as_ref()) {
                    continue;
                }
                match (self.documents.len() > 1)
                    .then(|| copied.insert(name, member.value))
                    .flatten()
                {
                    None => member.copy_to(out),
                    Some(earlier) if earlier == member.value => {}
                    Some(_) => {
                        return Err(Error::Data(format!(
                            "two joined documents differ in their property {}: select one with \
                             its table's name and .*, and list the other's columns",
                            member.name()
                        )));
                    }
                }
            }
        }
        for (at, (name, _)) in self.edits.assigned.iter().enumerate() {
            let is_replacement = || {
                self.edits
                    .removed
                    .iter()
                    .any(|removed| removed.contains(name))
            };
            // A missing property that is replaced by NULL stays missing.
            if !(is_written[at] || self.values[at].1.is_null(row) && is_replacement()) {
                self.write_value(at, row, out)?;
            }
        }
        close_bracket(out, b'}');
        Ok(())
    }

    fn write_value(&self, at: usize, row: usize, out: &mut Vec<u8>) -> Result<()> {
        let (prefix, values) = &self.values[at];
        if !values.is_omitted(row) {
            out.extend_from_slice(prefix);
            values.write(row, out)?;
            out.push(b',');
        }
        Ok(())
    }
}
