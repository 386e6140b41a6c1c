//! Folders that are named after values, such as `year=2024`: how they are written and read.
//!
//! DataFusion 55 would write NULL as 0 or as empty text. So it is given only a number for each
//! folder, and the files get their real paths when they are published.

use std::fmt::Write;
use std::sync::{Arc, Mutex};

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch, UInt64Array};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::error::Result;
use datafusion::object_store::path::{Path, PathPart};
use indexmap::IndexSet;
use percent_encoding::percent_decode_str;

use crate::error::{excerpt, invalid};
use crate::json::is_text;
use crate::json::text::loses_digits;
use crate::lock::lock;
use crate::warning::warning;

/// What Hive, Spark, DuckDB and pyarrow write for NULL.
const NULL_NAME: &str = "__HIVE_DEFAULT_PARTITION__";
/// The column that DataFusion partitions by.
pub(super) const FOLDER_NUMBER: &str = "__cosmos_folder";
/// The longest name that common file systems take.
const MAX_NAME_BYTES: usize = 255;

/// The partition columns of a write.
#[derive(Debug)]
pub(super) struct Partitioning {
    /// The positions of the partition columns in the input.
    keys: Vec<usize>,
    /// The positions of the columns that go into the files.
    stored: Vec<usize>,
    input: SchemaRef,
    /// The stored columns, and [`FOLDER_NUMBER`].
    pub(super) numbered: SchemaRef,
}

/// The folders of one write, each as the names of its levels. Its position is its number.
#[derive(Debug, Default)]
pub(super) struct Folders(Mutex<IndexSet<Vec<String>>>);

impl Partitioning {
    pub(super) fn new(input: SchemaRef, names: &[&str], keeps_columns: bool) -> Result<Self> {
        let mut keys = Vec::new();
        for name in names {
            let at = input.index_of(name)?;
            let data_type = input.field(at).data_type();
            let reason = match data_type {
                _ if keys.contains(&at) => "it is listed twice",
                _ if name.contains(needs_escape) => "its name has signs: give it another with AS",
                _ if JsonKind::of(data_type).is_none() => "no folder can be named after its type",
                _ => {
                    keys.push(at);
                    continue;
                }
            };
            return Err(invalid!("cannot partition by {name}, because {reason}").into());
        }
        let stored: Vec<usize> = (0..input.fields().len())
            .filter(|at| keeps_columns || !keys.contains(at))
            .collect();
        if stored.is_empty() {
            return Err(invalid!(
                "PARTITIONED BY leaves no column for the files: add one, or set the option \
                 execution.keep_partition_by_columns"
            )
            .into());
        }
        let mut fields = input.project(&stored)?.fields().to_vec();
        fields.push(Arc::new(Field::new(FOLDER_NUMBER, DataType::UInt64, false)));
        Ok(Self {
            keys,
            stored,
            input,
            numbered: Arc::new(Schema::new(fields)),
        })
    }

    /// Returns the stored columns of a batch, with the number of each row's folder.
    pub(super) fn number(&self, batch: &RecordBatch, folders: &Folders) -> Result<RecordBatch> {
        let texts = (self.keys.iter()).map(|at| cast(batch.column(*at), &DataType::Utf8View));
        let texts: Vec<ArrayRef> = texts.collect::<Result<_, _>>()?;
        let (mut numbers, mut known) = (Vec::new(), lock(&folders.0));
        let mut names = vec![String::new(); self.keys.len()];
        for row in 0..batch.num_rows() {
            for ((name, at), values) in names.iter_mut().zip(&self.keys).zip(&texts) {
                let value = (values.is_valid(row)).then(|| values.as_string_view().value(row));
                write_name(self.input.field(*at).name(), value, name)?;
            }
            let number = known.get_index_of(&names);
            numbers.push(number.unwrap_or_else(|| known.insert_full(names.clone()).0) as u64);
        }
        let mut columns = batch.project(&self.stored)?.columns().to_vec();
        columns.push(Arc::new(UInt64Array::from(numbers)));
        Ok(RecordBatch::try_new(Arc::clone(&self.numbered), columns)?)
    }

    /// Warns of each column whose folders will be read as another kind of value.
    pub(super) fn warn_of_changed_kinds(&self, folders: &Folders) {
        let folders = lock(&folders.0);
        for (level, at) in self.keys.iter().enumerate() {
            let field = self.input.field(*at);
            let values = (folders.iter()).filter_map(|names| Some(names[level].split_once('=')?.1));
            let read = infer_type(values);
            if let Some(kind) = JsonKind::of(&read).filter(|_| !read.is_null())
                && Some(kind) != JsonKind::of(field.data_type())
            {
                warning!(
                    "the folders of column {} will be read back as {kind}: to keep its type, \
                     declare it when you read them",
                    field.name()
                );
            }
        }
    }
}

impl Folders {
    /// Returns a file's path with its folder's real name in place of the number.
    pub(super) fn real_path(&self, numbered: &Path) -> Path {
        let folders = lock(&self.0);
        let names_of = |part: &PathPart<'_>| {
            let number = part.as_ref().strip_prefix(FOLDER_NUMBER)?.get(1..)?;
            folders.get_index(number.parse().ok()?)
        };
        let mut parts = Vec::new();
        for part in numbered.parts() {
            match names_of(&part) {
                // `parse` takes a name as it is, where `from` would escape it again.
                Some(names) => parts.extend(
                    (names.iter())
                        .map(|name| PathPart::parse(name).unwrap_or(name.as_str().into())),
                ),
                None => parts.push(part),
            }
        }
        parts.into_iter().collect()
    }
}

/// Whether a character has a meaning in a path, a pattern or a URL, or Windows refuses it.
fn needs_escape(sign: char) -> bool {
    sign.is_ascii_control() || "\"#%*/:<=>?[\\]^{|}".contains(sign)
}

/// Replaces `name` with that of the folder for a column's value.
fn write_name(column: &str, value: Option<&str>, name: &mut String) -> Result<()> {
    name.clear();
    name.extend([column, "="]);
    let text = value.unwrap_or(NULL_NAME);
    for (at, sign) in text.char_indices() {
        // Windows drops a dot or a space at the end of a name.
        if needs_escape(sign) || (matches!(sign, '.' | ' ') && at + 1 == text.len()) {
            let _ = write!(name, "%{:02X}", u32::from(sign));
        } else {
            name.push(sign);
        }
    }
    let reason = match value {
        Some(NULL_NAME) => "which a folder uses for NULL",
        _ if name.len() > MAX_NAME_BYTES => "which is too long for the name of a folder",
        _ => return Ok(()),
    };
    let text = excerpt(text);
    Err(invalid!("column {column} holds '{text}', {reason}: partition by another value").into())
}

/// Infers a column's type from the parts of folder names after `=`. A value is a number only if it
/// is written as a number would be, so `007` is text. The type is `Null` if there are only NULLs.
pub(super) fn infer_type<'a>(values: impl Iterator<Item = &'a str>) -> DataType {
    let (mut known, mut has_long_integer) = (DataType::Null, false);
    for value in values.filter(|value| *value != NULL_NAME) {
        let value = percent_decode_str(value).decode_utf8_lossy();
        let is_long = loses_digits(value.as_bytes());
        let own = match serde_json::from_str(&value) {
            _ if value.contains(['E', ' ', '\t', '\r', '\n']) => DataType::Utf8,
            Ok(serde_json::Value::Bool(_)) => DataType::Boolean,
            Ok(serde_json::Value::Number(number)) if number.is_i64() => DataType::Int64,
            Ok(serde_json::Value::Number(_)) if !is_long && is_fraction(&value) => {
                DataType::Float64
            }
            _ => DataType::Utf8,
        };
        has_long_integer |= is_long;
        known = match (known, own) {
            (DataType::Null, own) => own,
            (known, own) if known == own => own,
            (known, own) if known.is_numeric() && own.is_numeric() => DataType::Float64,
            _ => return DataType::Utf8,
        };
    }
    if known == DataType::Float64 && has_long_integer {
        return DataType::Utf8;
    }
    known
}

/// Whether a number has a point, or an exponent with a sign. `12e3` may well be a hash.
fn is_fraction(number: &str) -> bool {
    number.contains(['.', '+']) || number.contains("e-")
}

/// The kinds of value that text without a type can stand for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum JsonKind {
    Boolean,
    Number,
    /// Times are among these, as in a JSON file.
    Text,
}

impl JsonKind {
    /// Returns `None` for nested and binary values.
    pub(super) fn of(data_type: &DataType) -> Option<Self> {
        match data_type {
            DataType::Dictionary(_, values) => Self::of(values),
            DataType::Boolean => Some(Self::Boolean),
            other if other.is_numeric() => Some(Self::Number),
            other if is_text(other) || other.is_temporal() || other.is_null() => Some(Self::Text),
            _ => None,
        }
    }
}

impl std::fmt::Display for JsonKind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Boolean => "booleans",
            Self::Number => "numbers",
            Self::Text => "text",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn folders_are_numbers_only_if_nothing_is_lost() {
        let cases: [(&[&str], DataType); 12] = [
            (&["9", "-10", NULL_NAME], DataType::Int64),
            (&["9", "2.5", "1e-7", "1e+20"], DataType::Float64),
            (&["true", "false"], DataType::Boolean),
            (&[NULL_NAME], DataType::Null),
            (&["09", "10"], DataType::Utf8),
            (&["1", ""], DataType::Utf8),
            (&["1", "true"], DataType::Utf8),
            (&["1%20"], DataType::Utf8),
            (&["12e3"], DataType::Utf8),
            (&["12345678901234567890"], DataType::Utf8),
            (&["9007199254740993", "0.5"], DataType::Utf8),
            (&["2024-03-01"], DataType::Utf8),
        ];
        for (values, expected) in cases {
            assert_eq!(infer_type(values.iter().copied()), expected, "{values:?}");
        }
    }
}
