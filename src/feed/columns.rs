//! The columns of a change feed: those of the changed document, and the change's metadata.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use serde_json::{Value, json};

use crate::error::Result;
use crate::json::decode::{Output, Source};
use crate::json::documents::{Documents, member, members, parse};
use crate::json::path::Path;
use crate::json::text::push_json;
use crate::json::{FEED_PREFIX, RAW_BODY};
use crate::options::ChangeFeedMode;

/// Returns the metadata columns that follow the document's columns in an inferred schema.
pub(crate) fn metadata_fields(mode: ChangeFeedMode) -> Vec<Field> {
    let all = [
        ("_lsn", DataType::Int64),
        ("operationType", DataType::Utf8),
        ("crts", DataType::Int64),
        ("previous", DataType::Utf8),
        ("previousImageLSN", DataType::Int64),
        ("metadata", DataType::Utf8),
    ];
    let count = if mode == ChangeFeedMode::LatestVersion {
        1
    } else {
        all.len()
    };
    all.into_iter()
        .take(count)
        .map(|(name, data_type)| Field::new(name, data_type, true))
        .collect()
}

/// Whether a column comes from the change's metadata rather than from a property of the document.
pub(crate) fn is_metadata_column(name: &str, mode: ChangeFeedMode) -> bool {
    name == RAW_BODY
        || (name == "_ttlExpired" && mode == ChangeFeedMode::AllVersionsAndDeletes)
        || metadata_fields(mode)
            .iter()
            .any(|field| field.name() == name)
}

/// Returns the decoder output for a column. A metadata column reads the property that [`flatten`]
/// adds for it.
pub(super) fn output(field: &FieldRef, mode: ChangeFeedMode) -> Output {
    if is_metadata_column(field.name(), mode) {
        Output {
            source: Source::Property(Path::top(&format!("{FEED_PREFIX}{}", field.name()))),
            field: Arc::clone(field),
        }
    } else {
        Output::column(field)
    }
}

/// One entry of the feed. Each field is JSON text.
pub(super) struct Change<'a> {
    /// The document after the change. A delete has none.
    pub(super) current: Option<&'a [u8]>,
    /// The document before the change, if the service sent it.
    previous: Option<&'a [u8]>,
    metadata: Option<&'a [u8]>,
}

impl<'a> Change<'a> {
    /// Parses an entry, which is either a bare document or an object that wraps the document in
    /// `current`. Only a bare document has an `id` at the top level.
    pub(super) fn parse(entry: &'a [u8]) -> Result<Self> {
        let mut change = Self {
            current: None,
            previous: None,
            metadata: None,
        };
        let mut is_bare = false;
        members(entry, |name, value| {
            // A delete's `current` is missing, null or empty.
            let image =
                Some(value).filter(|value| value.starts_with(b"{") && value.contains(&b':'));
            match name {
                "id" => is_bare = true,
                "current" => change.current = image,
                "previous" => change.previous = image,
                "metadata" => change.metadata = image,
                _ => {}
            }
        })?;
        Ok(if is_bare {
            Self {
                current: Some(entry),
                previous: None,
                metadata: None,
            }
        } else {
            change
        })
    }

    /// Returns the JSON value of a metadata column for this change.
    pub(super) fn metadata_column(&self, column: &str) -> Option<&'a [u8]> {
        let from_metadata = |name: &str| member(self.metadata?, name);
        match column {
            RAW_BODY => self.current,
            "previous" => self.previous,
            "metadata" => self.metadata,
            "_lsn" => from_metadata("lsn").or_else(|| member(self.current?, "_lsn")),
            "_ttlExpired" => from_metadata("timeToLiveExpired").or(Some(b"false")),
            name => from_metadata(name),
        }
    }

    /// Builds a document that holds only the id and the partition key of a deleted one. They come
    /// from the metadata, or else from the previous image.
    pub(super) fn deleted_document(&self, key_paths: &[Path]) -> Result<Vec<u8>> {
        let metadata: Value = parse(self.metadata.unwrap_or(b"{}"))?;
        let previous: Value = parse(self.previous.unwrap_or(b"{}"))?;
        let mut document = json!({ "id": metadata.get("id").or(previous.get("id")) });
        for (level, path) in key_paths.iter().enumerate() {
            // The partition key is documented as an object, but has also been seen as an array.
            let in_metadata = match &metadata["partitionKey"] {
                Value::Array(levels) => levels.get(level),
                Value::Object(levels) => {
                    let named = [path.0.join("/"), path.to_string(), path.pointer()]
                        .into_iter()
                        .find_map(|name| levels.get(&name));
                    let by_position = levels
                        .values()
                        .nth(level)
                        .filter(|_| levels.len() == key_paths.len());
                    named
                        .or(metadata["partitionKey"].pointer(&path.pointer()))
                        .or(by_position)
                }
                _ => None,
            };
            let Some(value) = in_metadata
                .or(previous.pointer(&path.pointer()))
                .filter(|value| !value.is_object())
            else {
                continue;
            };
            let slot = path.0.iter().try_fold(&mut document, |parent, name| {
                (parent.is_null() || parent.is_object()).then(|| &mut parent[name.as_str()])
            });
            if let Some(slot) = slot {
                slot.clone_from(value);
            }
        }
        Ok(document.to_string().into_bytes())
    }
}

/// Returns the log sequence number of the last change in a page.
pub(super) fn last_lsn(documents: &Documents) -> Option<u64> {
    let entries = documents.split().ok()?;
    let last = Change::parse(entries.last()?).ok()?;
    parse(last.metadata_column("_lsn")?).ok()
}

/// Converts each change to its document, and adds the metadata columns that `outputs` need as
/// properties whose names start with [`FEED_PREFIX`].
pub(super) fn flatten(
    entries: &Documents,
    outputs: &[Output],
    key_paths: &[Path],
) -> Result<Documents> {
    let names = outputs
        .iter()
        .filter_map(|output| output.source.path()?.0.first());
    let metadata_columns: Vec<(&String, &str)> = names
        .filter_map(|name| Some((name, name.strip_prefix(FEED_PREFIX)?)))
        .collect();
    let flatten_entry = |entry: Bytes| {
        let change = Change::parse(&entry)?;
        let mut document = match change.current {
            Some(current) if metadata_columns.is_empty() => return Ok(entry.slice_ref(current)),
            Some(current) => current.to_vec(),
            None => change.deleted_document(key_paths)?,
        };
        // Remove the closing brace, so that properties can be appended.
        document.pop();
        for (name, value) in metadata_columns
            .iter()
            .filter_map(|(name, column)| Some((name, change.metadata_column(column)?)))
        {
            document.push(b',');
            push_json(name, &mut document);
            document.push(b':');
            document.extend_from_slice(value);
        }
        document.push(b'}');
        Ok(document.into())
    };
    Ok(Documents::Items(
        entries
            .split()?
            .into_iter()
            .map(flatten_entry)
            .collect::<Result<_>>()?,
    ))
}
