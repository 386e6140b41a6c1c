//! Writes documents to data files.
//!
//! Documents with misfits get files of their own. A query decodes those from `_rawBody`, as it
//! would a container's, and can trust the columns of all the others.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BinaryArray, Int64Array, RecordBatch, StringArray};
use datafusion::common::runtime::SpawnedTask;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::basic::{Compression, ZstdLevel};
use datafusion::parquet::file::properties::{EnabledStatistics, WriterProperties};
use serde_json::json;

use super::data_file::{DataFile, FILE_PREFIX, FILE_SUFFIX, Summary};
use super::delta::storage::{file_error, new_file_id};
use super::document::Document;
use super::stored_columns::{EPK, ETAG, KEY, KEY_HASH, StoredColumns, with_stored_names};
use crate::error::{Error, Result};
use crate::json::decode::{Decoder, Findings};
use crate::json::documents::Documents;
use crate::json::{DecodeOptions, RAW_BODY};
use crate::plan::folder::Folder;

const MEGABYTE: usize = 1024 * 1024;
/// A file ends once it holds this much JSON.
pub(super) const FILE_JSON_BYTES: usize = 256 * MEGABYTE;
/// A row group is held in memory until it has this size.
const ROW_GROUP_BYTES: usize = 8 * MEGABYTE;
/// About the most JSON that is decoded at a time.
const BATCH_JSON_BYTES: usize = 4 * MEGABYTE;
/// The most memory that the columns of one batch may take.
const MAX_BATCH_BYTES: usize = 2048 * MEGABYTE;

/// Writes files with one set of columns, for the commit of one version.
pub(super) struct FileWriter {
    folder: Folder,
    version: u64,
    pub(super) columns: Arc<StoredColumns>,
    /// The file for the documents without misfits, and the one for the others.
    open: [Option<OpenFile>; 2],
    finished: Vec<DataFile>,
}

struct OpenFile {
    name: String,
    writer: ArrowWriter<File>,
    rows: u64,
    summary: Summary,
}

impl FileWriter {
    pub(super) fn new(folder: &Folder, version: u64, columns: &Arc<StoredColumns>) -> Self {
        Self {
            folder: folder.clone(),
            version,
            columns: Arc::clone(columns),
            open: [None, None],
            finished: Vec::new(),
        }
    }

    /// Whether a file has ended because it was full.
    pub(super) fn has_full_file(&self) -> bool {
        !self.finished.is_empty()
    }

    pub(super) async fn write(mut self, documents: Vec<Document>) -> Result<Self> {
        self = on_own_thread(move || {
            let mut bytes = 0;
            let batches = documents.split_inclusive(|document| {
                bytes = bytes % BATCH_JSON_BYTES + document.json.len();
                bytes >= BATCH_JSON_BYTES
            });
            for documents in batches {
                self.write_batch(documents)?;
            }
            Ok(self)
        })
        .await?;
        self.finish_files(FILE_JSON_BYTES).await?;
        Ok(self)
    }

    /// Returns the files, which are durable by then.
    pub(super) async fn finish(mut self) -> Result<Vec<DataFile>> {
        self.finish_files(0).await?;
        Ok(self.finished)
    }

    async fn finish_files(&mut self, min_json_bytes: usize) -> Result<()> {
        for slot in &mut self.open {
            let Some(OpenFile {
                name,
                writer,
                rows,
                mut summary,
            }) = slot.take_if(|file| file.summary.json_bytes >= min_json_bytes)
            else {
                continue;
            };
            let finish = async {
                let (file, checksum) = SpawnedTask::spawn_blocking(|| close(writer))
                    .join_unwind()
                    .await??;
                summary.checksum = Some(checksum);
                let size = file.metadata()?.len();
                self.folder.finish_file(&name, file).await.map(|()| size)
            };
            let size = (finish.await).map_err(|it| file_error("write", &self.folder, &name, it))?;
            self.finished.push(DataFile::new(name, size, rows, summary));
        }
        Ok(())
    }

    fn write_batch(&mut self, documents: &[Document]) -> Result<()> {
        let decoder = |allows_duplicates| {
            let options = DecodeOptions {
                allows_duplicates,
                ..DecodeOptions::default()
            };
            Decoder::new(self.columns.properties.clone(), &[], options)
        };
        let (strict, lenient) = (decoder(false)?, decoder(true)?);
        let all: Vec<&Document> = documents.iter().collect();
        if let Ok((batch, findings)) = decode(&strict, &all)
            && findings.misfits.is_empty()
        {
            return self.append(&all, &batch, None);
        }
        let (mut fitting, mut others, mut paths) = (Vec::new(), Vec::new(), Vec::new());
        for document in documents {
            // A document with a property twice has no path to name.
            let misfits = decode(&strict, &[document]).map(|(_, findings)| findings.misfits);
            if misfits.as_ref().is_ok_and(Vec::is_empty) {
                fitting.push(document);
            } else {
                let columns: Vec<&String> = misfits.iter().flatten().map(|it| &it.column).collect();
                paths.push(json!(columns).to_string());
                others.push(document);
            }
        }
        self.append(&fitting, &decode(&strict, &fitting)?.0, None)?;
        self.append(&others, &decode(&lenient, &others)?.0, Some(paths))
    }

    fn append(
        &mut self,
        documents: &[&Document],
        properties: &RecordBatch,
        misfits: Option<Vec<String>>,
    ) -> Result<()> {
        let Some(first) = documents.first() else {
            return Ok(());
        };
        let (schema, has_misfits) = (&self.columns.schema, misfits.is_some());
        let mut columns = (properties.columns().iter().zip(schema.fields()))
            .map(|(array, field)| with_stored_names(array, field.data_type()))
            .collect::<Result<Vec<_>>>()?;
        columns.extend(own_columns(documents, misfits)?);
        let batch = RecordBatch::try_new(Arc::clone(schema), columns)?;
        let mut file = match self.open[usize::from(has_misfits)].take() {
            Some(file) => file,
            None => self.start_file(Summary::new(first, has_misfits))?,
        };
        let mut written = file.writer.write(&batch);
        if written.is_ok() && file.writer.in_progress_size() >= ROW_GROUP_BYTES {
            written = file.writer.flush();
        }
        written.map_err(|error| file_error("write", &self.folder, &file.name, error))?;
        file.rows += documents.len() as u64;
        for document in documents {
            file.summary.add(document);
        }
        self.open[usize::from(has_misfits)] = Some(file);
        Ok(())
    }

    fn start_file(&self, summary: Summary) -> Result<OpenFile> {
        let name = format!("{FILE_PREFIX}{}{FILE_SUFFIX}", new_file_id(self.version));
        let mut properties =
            WriterProperties::builder().set_compression(Compression::ZSTD(ZstdLevel::default()));
        // The values of these hardly repeat, and have no useful order.
        for column in [RAW_BODY, ETAG, KEY, EPK].into_iter().chain(KEY_HASH) {
            properties = properties
                .set_column_dictionary_enabled(column.into(), false)
                .set_column_statistics_enabled(column.into(), EnabledStatistics::None);
        }
        for column in KEY_HASH {
            properties =
                properties.set_column_compression(column.into(), Compression::UNCOMPRESSED);
        }
        let schema = Arc::clone(&self.columns.schema);
        let writer = (self.folder.start_file(&name))
            .and_then(|file| {
                Ok(ArrowWriter::try_new(
                    file,
                    schema,
                    Some(properties.build()),
                )?)
            })
            .map_err(|error| file_error("write", &self.folder, &name, error))?;
        Ok(OpenFile {
            name,
            writer,
            rows: 0,
            summary,
        })
    }
}

/// Ends a Parquet file, and returns it with its checksum.
fn close(writer: ArrowWriter<File>) -> io::Result<(File, u32)> {
    let (mut file, mut hasher, mut block) = (
        writer.into_inner()?,
        crc32fast::Hasher::new(),
        vec![0; MEGABYTE / 4],
    );
    file.rewind()?;
    while let length @ 1.. = file.read(&mut block)? {
        hasher.update(&block[..length]);
    }
    Ok((file, hasher.finalize()))
}

fn decode(decoder: &Decoder, documents: &[&Document]) -> Result<(RecordBatch, Findings)> {
    let texts = Documents::Items(documents.iter().map(|it| it.json.clone()).collect());
    decoder.decode_with_reservation(&texts, documents.len(), &|bytes| bytes <= MAX_BATCH_BYTES)
}

/// Returns the mirror's own columns, in the order of its schema.
fn own_columns(documents: &[&Document], misfits: Option<Vec<String>>) -> Result<[ArrayRef; 9]> {
    let each = || documents.iter();
    let integers = |value: fn(&Document) -> Option<i64>| -> ArrayRef {
        Arc::new(each().map(|it| value(it)).collect::<Int64Array>())
    };
    let texts = |value: fn(&Document) -> Option<&str>| -> ArrayRef {
        Arc::new(each().map(|it| value(it)).collect::<StringArray>())
    };
    let json = BinaryArray::from_iter_values(each().map(|it| &it.json));
    Ok([
        Arc::new(StringArray::try_from_binary(json)?),
        integers(|it| Some(it.ts)),
        texts(|it| it.etag.as_deref()),
        integers(|it| it.ttl),
        texts(|it| Some(&it.key)),
        integers(|it| Some((it.key_hash >> 64) as i64)),
        integers(|it| Some(it.key_hash as i64)),
        texts(|it| Some(&it.epk)),
        Arc::new(misfits.map_or_else(|| StringArray::new_null(documents.len()), StringArray::from)),
    ])
}

/// Runs work that computes or waits for a disk, without holding up the tasks that send requests.
pub(crate) async fn on_own_thread<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let ended = SpawnedTask::spawn_blocking(work).join_unwind().await;
    ended.map_err(|error| Error::Data(error.to_string()))?
}
