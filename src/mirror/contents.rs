//! The rows of a mirror: those of one version, and the changes since that are not committed.
//!
//! A query and a refresh gather changes in the same way. Only a refresh goes on to write them.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::Array;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{HashMap, HashSet};
use futures::{StreamExt, TryStreamExt, stream};

use super::data_file::{DataFile, Rows};
use super::delta::log::Log;
use super::delta::schema::has_columns;
use super::delta::snapshot::Snapshot;
use super::delta::storage::{self, file_error};
use super::document::{Change, Document, KeyHash};
use super::expiry::Expiry;
use super::file_writer::FileWriter;
use super::state::{DEFINITION_DOMAIN, DOMAIN, State, parse_stored};
use super::stored_columns::{ETAG, KEY_HASH, StoredColumns, TS, TTL};
use crate::error::{Error, Result, invalid};
use crate::json::infer::Inference;
use crate::options::{CosmosOptions, key};
use crate::plan::folder::Folder;

/// How many files are read at a time.
const CONCURRENT_READS: usize = 4;
/// The memory that a change takes beside its document's JSON.
const CHANGE_BYTES: usize = 256;

/// A mirror's rows and its state.
#[derive(Debug, Clone)]
pub(crate) struct Contents {
    pub(crate) folder: Folder,
    pub(crate) state: State,
    /// The version that the changes are made to. A first load has none.
    pub(super) base: Option<Arc<Snapshot>>,
    /// The definition that a backup is to commit with the changes.
    pub(super) new_definition: Option<String>,
    /// The types that are committed. A value of another kind is a misfit.
    settled: Arc<Inference>,
    /// The columns of `files`.
    pub(super) columns: Arc<StoredColumns>,
    pub(super) files: Vec<DataFile>,
    /// The documents that are in no file yet.
    pub(super) new_documents: HashMap<KeyHash, Document>,
    /// The keys of those of them that have replaced a row.
    updated: HashSet<KeyHash>,
    /// The keys whose earlier rows are yet to be found in `files`.
    replaced: HashMap<KeyHash, Replaced>,
    /// About the memory that the new documents take.
    change_bytes: usize,
    has_new_misfits: bool,
    /// How many documents have gone into files since `base`.
    pub(super) saved: u64,
    /// How many have been deleted since `base`.
    pub(crate) deleted: u64,
}

/// Why a key's earlier row must go.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Replaced {
    ByNewVersion,
    ByDelete,
}

impl Contents {
    /// Returns the contents of a load that is not committed.
    pub(super) fn new(folder: &Folder, state: State, files: Vec<DataFile>) -> Result<Self> {
        let nested = state.options()?.mirror().nested;
        Ok(Self {
            folder: folder.clone(),
            base: None,
            new_definition: None,
            settled: Arc::new(state.columns.clone()),
            columns: Arc::new(StoredColumns::new(&state.columns, nested)),
            state,
            saved: files.iter().map(DataFile::live_rows).sum(),
            files,
            new_documents: HashMap::new(),
            updated: HashSet::new(),
            replaced: HashMap::new(),
            change_bytes: 0,
            has_new_misfits: false,
            deleted: 0,
        })
    }

    /// Reads one version. It fails if another program has changed the rows or the columns.
    pub(super) async fn read(folder: &Folder, log: &Log, version: u64) -> Result<Self> {
        let snapshot = log.snapshot(version).await?;
        let state = state_of(&snapshot, folder)?;
        let changed_by_another = || {
            invalid!(
                "another program has changed the mirror at {}: REFRESH MIRROR ... FULL loads it again",
                folder.display_path
            )
        };
        for later in state.version.saturating_add(1)..=version {
            let changes_data = log.actions(later).await?.iter().any(|action| {
                action.add.as_ref().is_some_and(|add| add.data_change)
                    || action.remove.as_ref().is_some_and(|it| it.data_change)
            });
            if changes_data {
                return Err(changed_by_another());
            }
        }
        let files = snapshot.files.values().cloned();
        let mut files =
            (files.map(|add| DataFile::from_action(add, folder))).collect::<Result<Vec<_>>>()?;
        read_deletion_vectors(folder, &mut files).await?;
        let contents = Self::new(folder, state, files)?;
        if !has_columns(
            &snapshot.metadata.schema_string,
            contents.columns.schema.fields(),
        ) {
            return Err(changed_by_another());
        }
        Ok(Self {
            base: Some(Arc::new(snapshot)),
            saved: 0,
            ..contents
        })
    }

    /// The version that the changes are made to.
    pub(crate) fn version(&self) -> u64 {
        self.base.as_ref().map_or(0, |base| base.version)
    }

    /// The container's definition, as a backup has stored it.
    pub(crate) fn definition(&self) -> Option<&str> {
        let domain = self.base.as_ref()?.domains.get(DEFINITION_DOMAIN)?;
        Some(&domain.configuration)
    }

    /// Has the next commit store the options, and a definition unless that is stored already.
    pub(super) fn set_settings(&mut self, options: &CosmosOptions, definition: Option<&str>) {
        // Only BACKUP, which gives a definition, changes how long a backup's versions are kept.
        if definition.is_none() && self.definition().is_some() {
            self.state
                .store_options(&options.clone().without(key::RETENTION));
        } else {
            self.state.store_options(options);
        }
        self.new_definition =
            (definition.filter(|it| self.definition() != Some(it))).map(str::to_owned);
    }

    /// The id of the Delta table, which no other folder has unless it is a copy.
    pub(crate) fn table_id(&self) -> &str {
        self.base.as_ref().map_or("", |base| &base.metadata.id)
    }

    /// The version that a commit would add.
    pub(super) fn next_version(&self) -> u64 {
        self.base.as_ref().map_or(0, |base| base.version + 1)
    }

    pub(crate) fn rows(&self) -> u64 {
        self.files.iter().map(DataFile::live_rows).sum::<u64>() + self.new_documents.len() as u64
    }

    pub(crate) fn has_misfits(&self) -> bool {
        self.has_new_misfits
            || (self.files.iter()).any(|file| file.summary.has_misfits && file.live_rows() > 0)
    }

    /// The size of the data files.
    pub(crate) fn bytes(&self) -> u64 {
        self.files.iter().map(|file| file.add.size).sum()
    }

    /// How many documents have been written since the version.
    pub(crate) fn written(&self) -> u64 {
        self.saved + self.new_documents.len() as u64
    }

    /// Takes changes in the order in which they were made. [`Self::remove_replaced_rows`] must
    /// follow before the rows are read.
    pub(super) fn apply(&mut self, changes: Vec<Change>) -> Result<()> {
        let written: Vec<Bytes> = (changes.iter())
            .filter_map(|change| match change {
                Change::Written(document) => Some(document.json.clone()),
                Change::Deleted(_) => None,
            })
            .collect();
        self.has_new_misfits |= self.state.columns.add_fitting(&written, &self.settled)?;
        for change in changes {
            let key = change.key_hash();
            self.remove_new_document(key);
            let reason = match change {
                Change::Written(mut document) => {
                    // A slice would keep its whole page in memory.
                    document.json = Bytes::copy_from_slice(&document.json);
                    self.change_bytes += document.json.len() + CHANGE_BYTES;
                    self.new_documents.insert(key, document);
                    Replaced::ByNewVersion
                }
                Change::Deleted(_) => {
                    self.deleted += u64::from(self.updated.remove(&key));
                    Replaced::ByDelete
                }
            };
            self.replaced.insert(key, reason);
        }
        Ok(())
    }

    fn remove_new_document(&mut self, key: KeyHash) {
        if let Some(document) = self.new_documents.remove(&key) {
            self.change_bytes -= document.json.len() + CHANGE_BYTES;
        }
    }

    /// About the memory that the changes take.
    pub(super) fn memory(&self) -> usize {
        self.change_bytes + self.replaced.len() * 2 * size_of::<KeyHash>()
    }

    /// Deletes the earlier rows of the keys that have changed. If it `compares_etags`, which reads
    /// more, a row stays if its document has only been fetched again.
    pub(super) async fn remove_replaced_rows(&mut self, compares_etags: bool) -> Result<()> {
        let replaced = std::mem::take(&mut self.replaced);
        let columns = [KEY_HASH[0], KEY_HASH[1], ETAG];
        let columns = &columns[..if compares_etags { 3 } else { 2 }];
        let mut found = Vec::new();
        let visit = |file: usize, rows: &Rows| {
            let key_at = rows.key_hashes()?;
            let etags = compares_etags.then(|| rows.text(ETAG)).transpose()?;
            for at in rows.live() {
                if let Some((key, reason)) = replaced.get_key_value(&key_at(at)) {
                    let etag = etags.map(|etags| etags.value(at).to_owned());
                    found.push((file, rows.number(at), *key, *reason, etag));
                }
            }
            Ok(())
        };
        self.read_files(|_| !replaced.is_empty(), columns, visit)
            .await?;
        for (file, row, key, reason, etag) in found {
            let is_same = etag.is_some()
                && self
                    .new_documents
                    .get(&key)
                    .is_some_and(|it| it.etag == etag);
            if is_same {
                self.remove_new_document(key);
                continue;
            }
            self.files[file].delete(row);
            match reason {
                Replaced::ByNewVersion => drop(self.updated.insert(key)),
                Replaced::ByDelete => self.deleted += 1,
            }
        }
        Ok(())
    }

    /// Deletes the documents that have outlived their TTL.
    pub(crate) async fn remove_expired(&mut self, expiry: Expiry) -> Result<()> {
        let is_at_risk = |file: &DataFile| {
            let own = file.summary.ttls.iter().copied().map(Some);
            (own.chain([None])).any(|ttl| expiry.has_expired(file.summary.min_ts, ttl))
        };
        let mut found = BTreeMap::<usize, Vec<u32>>::new();
        let visit = |file: usize, rows: &Rows| {
            let (ts, ttl) = (rows.integers(TS)?, rows.integers(TTL)?);
            let has_expired = |at: &usize| {
                expiry.has_expired(ts.value(*at), ttl.is_valid(*at).then(|| ttl.value(*at)))
            };
            let expired = rows.live().filter(has_expired).map(|at| rows.number(at));
            found.entry(file).or_default().extend(expired);
            Ok(())
        };
        self.read_files(is_at_risk, &[TS, TTL], visit).await?;
        for (file, rows) in found {
            for row in rows {
                self.files[file].delete(row);
                self.deleted += 1;
            }
        }
        let expired: Vec<KeyHash> = (self.new_documents.values())
            .filter(|document| expiry.has_expired(document.ts, document.ttl))
            .map(|document| document.key_hash)
            .collect();
        for key in expired {
            self.remove_new_document(key);
            self.deleted += u64::from(self.updated.remove(&key));
        }
        Ok(())
    }

    /// Calls `visit` with the rows of some files, and the index of their file.
    pub(super) async fn read_files(
        &self,
        is_wanted: impl Fn(&DataFile) -> bool,
        columns: &[&'static str],
        mut visit: impl FnMut(usize, &Rows) -> Result<()>,
    ) -> Result<()> {
        let wanted: Vec<usize> = (0..self.files.len())
            .filter(|&at| self.files[at].live_rows() > 0 && is_wanted(&self.files[at]))
            .collect();
        let read = |at: usize| {
            let (file, folder, columns) = (
                self.files[at].clone(),
                self.folder.clone(),
                columns.to_vec(),
            );
            SpawnedTask::spawn(async move {
                let batches: Vec<Rows> = file.read(&folder, &columns).await?.try_collect().await?;
                Ok::<_, Error>((at, batches))
            })
            .join_unwind()
        };
        let mut reads = stream::iter(wanted).map(read).buffered(CONCURRENT_READS);
        while let Some(read) = reads.next().await {
            let (at, batches) = read.map_err(|error| Error::Data(error.to_string()))??;
            batches.iter().try_for_each(|rows| visit(at, rows))?;
        }
        Ok(())
    }

    /// Writes the new documents to files, under columns that have room for them.
    pub(super) async fn save_new_documents(&mut self) -> Result<()> {
        let columns =
            StoredColumns::new(&self.state.columns, self.state.options()?.mirror().nested);
        if !columns.extends(&self.columns) {
            for file in &mut self.files {
                file.is_outdated = true;
            }
        }
        self.columns = Arc::new(columns);
        self.updated.clear();
        let mut documents: Vec<Document> = std::mem::take(&mut self.new_documents)
            .into_values()
            .collect();
        documents.sort_unstable_by(|a, b| (a.ts, &a.key).cmp(&(b.ts, &b.key)));
        (self.saved, self.change_bytes) = (self.saved + documents.len() as u64, 0);
        let writer = FileWriter::new(&self.folder, self.next_version(), &self.columns);
        self.files
            .extend(writer.write(documents).await?.finish().await?);
        Ok(())
    }
}

/// Returns the state in a snapshot. It fails for a table that this crate cannot use.
pub(super) fn state_of(snapshot: &Snapshot, folder: &Folder) -> Result<State> {
    let path = &folder.display_path;
    let domain = snapshot.domains.get(DOMAIN).ok_or_else(|| {
        invalid!("the Delta table at {path} is not a mirror: give the mirror an empty folder")
    })?;
    let state = parse_stored(domain.configuration.as_bytes(), folder)?;
    match snapshot.protocol.unknown_feature() {
        Some(feature) => Err(invalid!(
            "another program has made the mirror at {path} need {feature}, which this release \
             lacks: create a mirror in another folder"
        )),
        None => Ok(state),
    }
}

async fn read_deletion_vectors(folder: &Folder, files: &mut [DataFile]) -> Result<()> {
    let mut by_name = BTreeMap::<String, Vec<&mut DataFile>>::new();
    for file in files {
        if let Some(vector) = &file.add.deletion_vector {
            by_name.entry(vector.file_name()?).or_default().push(file);
        }
    }
    let mut reads = Vec::new();
    for (name, files) in by_name {
        reads.push(async move {
            let contents = storage::read(folder, &name).await?;
            for file in files {
                let rows = (file.add.deletion_vector.as_ref()).and_then(|it| it.decode(&contents));
                let rows =
                    rows.ok_or_else(|| file_error("read", folder, &name, "it is damaged"))?;
                file.deleted = Arc::new(rows);
            }
            Ok(())
        });
    }
    stream::iter(reads)
        .buffer_unordered(CONCURRENT_READS)
        .try_collect()
        .await
}
