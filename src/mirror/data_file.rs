//! One Parquet file of a mirror: what the log says of it, and how its rows are read.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::{AsArray, Int64Array, RecordBatch, StringArray};
use datafusion::arrow::buffer::ScalarBuffer;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::ParquetFileReaderFactory;
use datafusion::datasource::physical_plan::parquet::DefaultParquetFileReaderFactory;
use datafusion::object_store::path::Path;
use datafusion::object_store::{self, ObjectStoreExt};
use datafusion::parquet::arrow::arrow_reader::ArrowReaderOptions;
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::arrow::{ParquetRecordBatchStreamBuilder, ProjectionMask};
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use futures::StreamExt;
use futures::stream::BoxStream;
use roaring::RoaringBitmap;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::OnceCell;

use super::delta::actions::Add;
use super::delta::storage::file_error;
use super::document::{Document, KeyHash};
use super::expiry::MAX_TTL_VALUES;
use super::state::now_in_milliseconds;
use super::stored_columns::{KEY_HASH, TS};
use crate::error::{Error, Result};
use crate::json::RAW_BODY;
use crate::plan::folder::Folder;

pub(super) const FILE_PREFIX: &str = "part-";
pub(super) const FILE_SUFFIX: &str = ".parquet";
/// The name of the tag that holds a file's [`Summary`].
const SUMMARY_TAG: &str = "cosmos.summary";
const BATCH_ROWS: usize = 8192;
/// The most JSON behind one batch.
pub(super) const BATCH_BYTES: usize = 32 * 1024 * 1024;

/// Bounds on a file's rows, which spare most reads of it. The field names are part of the format.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Summary {
    pub(super) min_epk: String,
    pub(super) max_epk: String,
    pub(super) min_ts: i64,
    pub(super) max_ts: i64,
    /// The smallest values of `ttl`. It has one more than [`MAX_TTL_VALUES`] if there are more.
    pub(super) ttls: BTreeSet<i64>,
    pub(super) json_bytes: usize,
    pub(super) largest_document: usize,
    /// Whether its columns lack values that only `_rawBody` has.
    pub(super) has_misfits: bool,
    /// The CRC-32 of the whole file. Parquet has none, and reads some damage as other values.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) checksum: Option<u32>,
}

impl Summary {
    pub(super) fn new(first: &Document, has_misfits: bool) -> Self {
        Self {
            min_epk: first.epk.clone(),
            max_epk: first.epk.clone(),
            min_ts: first.ts,
            max_ts: first.ts,
            ttls: BTreeSet::new(),
            json_bytes: 0,
            largest_document: 0,
            has_misfits,
            checksum: None,
        }
    }

    /// That of a file which another program has compacted. It rules nothing out.
    fn unknown() -> Self {
        Self {
            min_epk: String::new(),
            max_epk: "FF".to_owned(),
            min_ts: i64::MIN,
            max_ts: i64::MAX,
            ttls: (1..).take(MAX_TTL_VALUES + 1).collect(),
            json_bytes: usize::MAX,
            largest_document: 2 * 1024 * 1024,
            has_misfits: true,
            checksum: None,
        }
    }

    pub(super) fn add(&mut self, document: &Document) {
        if document.epk < self.min_epk {
            self.min_epk.clone_from(&document.epk);
        } else if document.epk > self.max_epk {
            self.max_epk.clone_from(&document.epk);
        }
        self.min_ts = self.min_ts.min(document.ts);
        self.max_ts = self.max_ts.max(document.ts);
        self.ttls.extend(document.ttl);
        if self.ttls.len() > MAX_TTL_VALUES + 1 {
            self.ttls.pop_last();
        }
        self.json_bytes += document.json.len();
        self.largest_document = self.largest_document.max(document.json.len());
    }

    /// How many of the file's documents fit in a batch of this much JSON.
    pub(super) fn batch_rows(&self, bytes: usize) -> usize {
        (bytes / self.largest_document.max(1)).clamp(1, BATCH_ROWS)
    }
}

/// A data file, less its deleted rows.
#[derive(Debug, Clone)]
pub(super) struct DataFile {
    pub(super) add: Add,
    pub(super) summary: Summary,
    /// The number of its rows, with the deleted ones.
    pub(super) rows: u64,
    pub(super) deleted: Arc<RoaringBitmap>,
    /// Whether `deleted` has rows that the deletion vector in `add` lacks.
    pub(super) has_new_deletes: bool,
    /// Whether it must be written again, as when a column has had its type changed.
    pub(super) is_outdated: bool,
    /// It is set once the checksum has been found to be right.
    verified: Arc<OnceCell<()>>,
}

impl DataFile {
    /// Describes a file that has just been written.
    pub(super) fn new(name: String, size: u64, rows: u64, summary: Summary) -> Self {
        let stats = json!({
            "numRecords": rows,
            "minValues": { TS: summary.min_ts },
            "maxValues": { TS: summary.max_ts },
            // They stay as they are when rows are deleted.
            "tightBounds": false,
        });
        let add = Add {
            path: name,
            size,
            modification_time: now_in_milliseconds(),
            data_change: true,
            stats: Some(stats.to_string()),
            tags: Some([(SUMMARY_TAG.to_owned(), Some(json!(summary).to_string()))].into()),
            ..Add::default()
        };
        Self {
            add,
            summary,
            rows,
            deleted: Arc::default(),
            has_new_deletes: false,
            is_outdated: false,
            verified: Arc::default(),
        }
    }

    /// Describes a file in the log. The caller reads its deletion vector.
    pub(super) fn from_action(add: Add, folder: &Folder) -> Result<Self> {
        let stats = add.stats.as_deref().map(serde_json::from_str::<Value>);
        let rows = stats.and_then(|stats| stats.ok()?["numRecords"].as_u64());
        let rows = (rows.filter(|rows| *rows <= u32::MAX.into())).ok_or_else(|| {
            file_error("use", folder, &add.path, "the log lacks its number of rows")
        })?;
        let tag = (add.tags.as_ref()).and_then(|tags| tags.get(SUMMARY_TAG)?.as_deref());
        let summary: Option<Summary> = tag.and_then(|tag| serde_json::from_str(tag).ok());
        Ok(Self {
            is_outdated: summary.is_none(),
            verified: Arc::default(),
            summary: summary.unwrap_or_else(Summary::unknown),
            add,
            rows,
            deleted: Arc::default(),
            has_new_deletes: false,
        })
    }

    pub(super) fn live_rows(&self) -> u64 {
        self.rows.saturating_sub(self.deleted.len())
    }

    pub(super) fn delete(&mut self, row: u32) {
        self.has_new_deletes |= Arc::make_mut(&mut self.deleted).insert(row);
    }

    /// The file as DataFusion names it.
    pub(super) fn partitioned_file(&self, folder: &Folder) -> PartitionedFile {
        let mut file = PartitionedFile::new("", self.add.size);
        let path: Path = folder.path.clone().join(self.add.path.as_str());
        file.object_meta.location = path;
        file
    }

    /// Reads the whole file, and fails if it differs from what was written.
    pub(super) async fn verify_checksum(&self, folder: &Folder) -> Result<()> {
        let Some(expected) = self.summary.checksum else {
            return Ok(());
        };
        let failed = |cause: String| file_error("read", folder, &self.add.path, cause);
        let verify = || async {
            let actual = self
                .checksum(folder)
                .await
                .map_err(|it| failed(it.to_string()))?;
            (actual == expected)
                .then_some(())
                .ok_or_else(|| failed("it is damaged, as its checksum shows".to_owned()))
        };
        self.verified.get_or_try_init(verify).await.copied()
    }

    async fn checksum(&self, folder: &Folder) -> object_store::Result<u32> {
        const BLOCK_BYTES: u64 = 4 * 1024 * 1024;
        let (path, mut hasher) = (
            self.partitioned_file(folder).object_meta.location,
            crc32fast::Hasher::new(),
        );
        for start in (0..self.add.size).step_by(BLOCK_BYTES as usize) {
            let block = start..self.add.size.min(start + BLOCK_BYTES);
            hasher.update(&folder.store.get_range(&path, block).await?);
        }
        Ok(hasher.finalize())
    }

    /// Reads some of the mirror's own columns, with the deleted rows.
    pub(super) async fn read(
        &self,
        folder: &Folder,
        columns: &[&str],
    ) -> Result<BoxStream<'static, Result<Rows>>> {
        let batch_rows = if columns.contains(&RAW_BODY) {
            self.summary.batch_rows(BATCH_BYTES)
        } else {
            BATCH_ROWS
        };
        self.read_in_batches(folder, columns, batch_rows).await
    }

    pub(super) async fn read_in_batches(
        &self,
        folder: &Folder,
        columns: &[&str],
        batch_rows: usize,
    ) -> Result<BoxStream<'static, Result<Rows>>> {
        let (place, name) = (folder.clone(), self.add.path.clone());
        let failed = move |cause: String| file_error("read", &place, &name, cause);
        let reader: Box<dyn AsyncFileReader> =
            DefaultParquetFileReaderFactory::new(Arc::clone(&folder.store))
                .create_reader(
                    0,
                    self.partitioned_file(folder),
                    None,
                    &ExecutionPlanMetricsSet::new(),
                )
                .map_err(|error| failed(error.to_string()))?;
        let options = ArrowReaderOptions::new().with_skip_arrow_metadata(true);
        let builder = ParquetRecordBatchStreamBuilder::new_with_options(reader, options).await;
        let builder = builder.map_err(|error| failed(error.to_string()))?;
        let indexes = columns.iter().map(|name| builder.schema().index_of(name));
        let indexes =
            (indexes.collect::<Result<Vec<_>, _>>()).map_err(|it| failed(it.to_string()))?;
        let projection = ProjectionMask::roots(builder.parquet_schema(), indexes);
        let batches = builder
            .with_projection(projection)
            .with_batch_size(batch_rows)
            .build();
        let batches = batches.map_err(|error| failed(error.to_string()))?;
        let (deleted, mut next) = (Arc::clone(&self.deleted), 0);
        let rows = batches.map(move |batch| {
            let batch = batch.map_err(|error| failed(error.to_string()))?;
            let first = next;
            next += batch.num_rows() as u32;
            Ok(Rows {
                batch,
                first,
                deleted: Arc::clone(&deleted),
            })
        });
        Ok(rows.boxed())
    }
}

/// Consecutive rows of a data file.
pub(super) struct Rows {
    batch: RecordBatch,
    /// The number of the first one in its file.
    first: u32,
    deleted: Arc<RoaringBitmap>,
}

impl Rows {
    /// The number in the file of the row at an index.
    pub(super) fn number(&self, at: usize) -> u32 {
        self.first + at as u32
    }

    /// The indexes of the rows that were not deleted when they were read.
    pub(super) fn live(&self) -> impl Iterator<Item = usize> {
        let mut deleted = self.deleted.range(self.first..).peekable();
        (0..self.batch.num_rows()).filter(move |at| deleted.next_if_eq(&self.number(*at)).is_none())
    }

    pub(super) fn text(&self, column: &str) -> Result<&StringArray> {
        (self
            .batch
            .column_by_name(column)
            .and_then(AsArray::as_string_opt))
        .ok_or_else(|| wrong_type(column))
    }

    pub(super) fn integers(&self, column: &str) -> Result<&Int64Array> {
        (self
            .batch
            .column_by_name(column)
            .and_then(AsArray::as_primitive_opt))
        .ok_or_else(|| wrong_type(column))
    }

    /// Returns a function from a row's index to the hash of its key.
    pub(super) fn key_hashes(&self) -> Result<impl Fn(usize) -> KeyHash> {
        let (high, low) = (self.integers(KEY_HASH[0])?, self.integers(KEY_HASH[1])?);
        let half = |column: &Int64Array, at| KeyHash::from(column.value(at).cast_unsigned());
        Ok(move |at| (half(high, at) << 64) | half(low, at))
    }
}

fn wrong_type(column: &str) -> Error {
    Error::Data(format!(
        "a file of the mirror has another type for {column}"
    ))
}

/// Returns the values of a column of text, without copying them.
pub(super) fn shared_texts(column: &StringArray) -> Vec<Bytes> {
    let all = Bytes::from_owner(ScalarBuffer::<u8>::from(column.values().clone()));
    let offsets = column.value_offsets().windows(2);
    offsets
        .map(|ends| all.slice(ends[0] as usize..ends[1] as usize))
        .collect()
}
