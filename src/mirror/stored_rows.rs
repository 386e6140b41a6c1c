//! Reads the whole documents of a stored version, or of some of its rows, as a restore needs them.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::runtime::SpawnedTask;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use roaring::{RoaringBitmap, RoaringTreemap};

use super::contents::Contents;
use super::data_file::{DataFile, shared_texts};
use super::delta::storage::{self, file_error};
use crate::error::{Error, Result};
use crate::json::RAW_BODY;
use crate::plan::folder::Folder;

/// About the most JSON that is read from one file at a time.
const BATCH_BYTES: usize = 256 * 1024;
const CONCURRENT_CHECKS: usize = 4;

/// A row of one version: the index of its file in the high half, and its number there in the low.
pub(crate) type RowId = u64;

impl Contents {
    /// Returns the rows that `other` does not have in the same file. A document that has only moved
    /// to another file is among them.
    pub(crate) fn rows_not_in(&self, other: &Self) -> Self {
        let others: HashMap<&String, &DataFile> =
            other.files.iter().map(|it| (&it.add.path, it)).collect();
        let mut rest = self.clone();
        for file in &mut rest.files {
            if let Some(other) = others.get(&file.add.path) {
                keep_only(file, &other.deleted);
            }
        }
        rest
    }

    /// Returns only these of the rows.
    pub(crate) fn with_only(mut self, rows: &RoaringTreemap) -> Self {
        let by_file: HashMap<u32, &RoaringBitmap> = rows.bitmaps().collect();
        for (file, at) in self.files.iter_mut().zip(0..) {
            keep_only(file, by_file.get(&at).unwrap_or(&&RoaringBitmap::new()));
        }
        self
    }

    /// The average size of a document's JSON, if the files say it.
    pub(crate) fn document_bytes(&self) -> Option<usize> {
        let bytes = (self.files.iter())
            .try_fold(0_usize, |sum, it| sum.checked_add(it.summary.json_bytes))?;
        bytes.checked_div(self.files.iter().map(|file| file.rows as usize).sum())
    }

    /// Fails if a data file is missing or has another size. It only lists the folder.
    pub(crate) async fn check_files_exist(&self) -> Result<()> {
        let listing = storage::list(&self.folder).await?.objects;
        let sizes: HashMap<_, _> = listing
            .iter()
            .map(|it| (it.location.filename(), it.size))
            .collect();
        for DataFile { add, .. } in &self.files {
            let problem = match sizes.get(&Some(add.path.as_str())) {
                Some(size) if *size == add.size => continue,
                Some(size) => format!("it has {size} bytes, and should have {}", add.size),
                None => "it does not exist".to_owned(),
            };
            return Err(file_error("read", &self.folder, &add.path, problem));
        }
        Ok(())
    }

    /// Fails if a file that has some of the rows differs from what was written.
    pub(crate) async fn verify_checksums(&self) -> Result<()> {
        let files = self.files.iter().filter(|file| file.live_rows() > 0);
        let checks: Vec<_> = files
            .map(|file| file.verify_checksum(&self.folder))
            .collect();
        stream::iter(checks)
            .buffer_unordered(CONCURRENT_CHECKS)
            .try_collect()
            .await
    }

    /// Like [`Self::verify_checksums`], for files of about `bytes` in all, which are chosen at random.
    pub(crate) async fn verify_some_checksums(&self, mut bytes: u64) -> Result<()> {
        let mut some = self.clone();
        fastrand::shuffle(&mut some.files);
        some.files.retain(|file| {
            let is_chosen = bytes > 0;
            bytes = bytes.saturating_sub(file.add.size);
            is_chosen
        });
        some.verify_checksums().await
    }

    /// Returns what `convert` makes of each document, in no order. It runs on other tasks.
    ///
    /// A file mostly holds one range, so `concurrent_files` are read in turns. Otherwise a write of
    /// the documents would load one partition at a time.
    pub(crate) fn documents<T: Send + 'static>(
        &self,
        concurrent_files: usize,
        convert: impl Fn(RowId, &[u8]) -> T + Send + Sync + 'static,
    ) -> BoxStream<'static, Result<Vec<T>>> {
        let (folder, convert) = (self.folder.clone(), Arc::new(convert));
        let files = self.files.iter().cloned().zip(0_u64..);
        let files: Vec<_> = files.filter(|(file, _)| file.live_rows() > 0).collect();
        let read = move |(file, at): (DataFile, u64)| {
            let convert = Arc::clone(&convert);
            read_file(file, folder.clone(), move |row, json| {
                convert((at << 32) | u64::from(row), json)
            })
        };
        stream::iter(files)
            .flat_map_unordered(concurrent_files, read)
            .boxed()
    }
}

fn keep_only(file: &mut DataFile, kept: &RoaringBitmap) {
    let mut others = RoaringBitmap::new();
    others.insert_range(0..file.rows as u32);
    *Arc::make_mut(&mut file.deleted) |= others - kept;
}

/// Reads and converts a file's live rows on a task of its own, which keeps one batch ahead.
fn read_file<T: Send + 'static>(
    file: DataFile,
    folder: Folder,
    convert: impl Fn(u32, &[u8]) -> T + Send + 'static,
) -> BoxStream<'static, Result<Vec<T>>> {
    let (sender, mut receiver) = tokio::sync::mpsc::channel(1);
    let task = SpawnedTask::spawn(async move {
        let batch_rows = file.summary.batch_rows(BATCH_BYTES);
        let mut batches = file
            .read_in_batches(&folder, &[RAW_BODY], batch_rows)
            .await?;
        while let Some(rows) = batches.try_next().await? {
            let texts = shared_texts(rows.text(RAW_BODY)?);
            let converted: Vec<T> = rows
                .live()
                .map(|at| convert(rows.number(at), &texts[at]))
                .collect();
            if sender.send(Ok(converted)).await.is_err() {
                break;
            }
        }
        Ok(Vec::new())
    });
    let outcome = async {
        task.join_unwind()
            .await
            .map_err(|error| Error::Data(error.to_string()))?
    };
    stream::poll_fn(move |context| receiver.poll_recv(context))
        .chain(stream::once(outcome))
        .boxed()
}
