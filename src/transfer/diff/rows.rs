//! Turns the documents that have one key into the rows of `cosmos_diff`.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{ArrayRef, ListBuilder, RecordBatch, StringArray, StringBuilder};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};

use crate::error::{Result, invalid};
use crate::json::documents::{parse, split_id_and_key};
use crate::json::text::push_compact;
use crate::transfer::canonical::{canonical, differing_paths};
use crate::transfer::fingerprints::{Fingerprint, Groups, KeyPaths};
use crate::transfer::spill::Spill;

/// A batch ends at this many rows, at this much JSON, or once this many keys have been compared.
const BATCH_ROWS: usize = 1024;
const BATCH_BYTES: usize = 4 * 1024 * 1024;
const BATCH_KEYS: usize = 100_000;
/// The documents of one key are compared in memory.
const MAX_GROUP_BYTES: usize = 64 * 1024 * 1024;

/// `partition_key`, `left` and `right` hold JSON.
pub(crate) static DIFF_COLUMNS: LazyLock<SchemaRef> = LazyLock::new(|| {
    let text = |name, is_nullable| Field::new(name, DataType::Utf8, is_nullable);
    Arc::new(Schema::new(vec![
        text("id", false),
        text("partition_key", false),
        text("difference", false),
        Field::new("paths", DataType::new_list(DataType::Utf8, true), true),
        text("left", true),
        text("right", true),
    ]))
});

/// The documents of both sides, each at the place that its fingerprint names.
pub(super) struct Comparison {
    pub(super) groups: Groups,
    pub(super) documents: Spill,
    pub(super) key_paths: KeyPaths,
}

struct Document {
    json: Vec<u8>,
    canonical: Vec<u8>,
    side: u8,
}

/// A row, with the document of each side that has one.
struct Difference([Option<Document>; 2]);

impl Comparison {
    /// Returns the next rows, which may be none, or `None` at the end.
    pub(super) fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        let (mut rows, mut bytes, mut keys) = (Vec::new(), 0, 0);
        while rows.len() < BATCH_ROWS
            && bytes < BATCH_BYTES
            && keys < BATCH_KEYS
            && let Some(group) = self.groups.next()?
        {
            keys += 1;
            // Only the documents whose text differs are read again.
            let mut documents = Vec::new();
            for Fingerprint { place, side, .. } in unmatched(
                group.iter().copied(),
                |a, b| a.content == b.content,
                |it| it.side,
            ) {
                let json = self.documents.get(place)?;
                bytes += json.len();
                if bytes > MAX_GROUP_BYTES {
                    return Err(invalid!(
                        "cosmos_diff found over 64 MB of documents with one id and key: give the partition \
                         key as its third argument, such as '/tenant'"
                    ));
                }
                documents.push(Document {
                    canonical: canonical(&json, None),
                    json,
                    side,
                });
            }
            documents.sort_by(|a, b| a.canonical.cmp(&b.canonical));
            let documents = unmatched(
                documents.into_iter(),
                |a, b| a.canonical == b.canonical,
                |it| it.side,
            );
            let (mut lefts, mut rights): (Vec<_>, Vec<_>) =
                documents.into_iter().partition(|it| it.side == 0);
            while !lefts.is_empty() || !rights.is_empty() {
                rows.push(Difference([lefts.pop(), rights.pop()]));
            }
        }
        (keys > 0).then(|| self.to_batch(&rows)).transpose()
    }

    fn to_batch(&self, rows: &[Difference]) -> Result<RecordBatch> {
        let (mut ids, mut keys, mut paths) = (
            Vec::new(),
            Vec::new(),
            ListBuilder::new(StringBuilder::new()),
        );
        for Difference(sides) in rows {
            let document = sides.iter().flatten().next().map_or(&[][..], |it| &it.json);
            let key = self.key_paths.key_of(document);
            let (id, partition_key) = split_id_and_key(&key);
            let id = String::from_utf8_lossy(id);
            ids.push(parse(id.as_bytes()).unwrap_or_else(|_| id.into_owned()));
            keys.push(partition_key);
            paths.append_option(match sides {
                [Some(left), Some(right)] => Some(
                    differing_paths(&left.canonical, &right.canonical)
                        .into_iter()
                        .map(Some),
                ),
                _ => None,
            });
        }
        let differences = rows.iter().map(|Difference(sides)| match sides {
            [Some(_), Some(_)] => "changed",
            [Some(_), None] => "only_left",
            [None, _] => "only_right",
        });
        let documents = |side: usize| -> ArrayRef {
            let texts = rows
                .iter()
                .map(|row| row.0[side].as_ref().map(|it| on_one_line(&it.json)));
            Arc::new(texts.collect::<StringArray>())
        };
        let columns: Vec<ArrayRef> = vec![
            Arc::new(StringArray::from(ids)),
            Arc::new(StringArray::from(keys)),
            Arc::new(StringArray::from_iter_values(differences)),
            Arc::new(paths.finish()),
            documents(0),
            documents(1),
        ];
        Ok(RecordBatch::try_new(Arc::clone(&DIFF_COLUMNS), columns)?)
    }
}

/// Leaves out each two items that are equal and from different sides. Equal ones must be adjacent.
/// A file can have a key more than once, and so can a container under another's partition key.
fn unmatched<T>(
    items: impl Iterator<Item = T>,
    are_equal: fn(&T, &T) -> bool,
    side: fn(&T) -> u8,
) -> Vec<T> {
    let mut rest: Vec<T> = Vec::new();
    for item in items {
        if rest
            .pop_if(|last| side(last) != side(&item) && are_equal(last, &item))
            .is_none()
        {
            rest.push(item);
        }
    }
    rest
}

fn on_one_line(json: &[u8]) -> String {
    let mut compact = Vec::with_capacity(json.len());
    push_compact(json, &mut compact);
    String::from_utf8_lossy(&compact).into_owned()
}
