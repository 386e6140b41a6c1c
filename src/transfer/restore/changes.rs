//! Finds what must be written and deleted to make a target hold a version.
//!
//! If nobody has written to the target since the last restore, the version of that stands for it,
//! and only the rows that the two versions do not share are read. Otherwise the target is scanned.

use std::sync::{Arc, Mutex};

use bytes::Bytes;
use datafusion::execution::TaskContext;
use futures::{StreamExt, TryStreamExt, stream};
use roaring::RoaringTreemap;

use super::keys::{CONCURRENT_READS, MAX_NAMED, document_name};
use super::ttl::SourceTtl;
use crate::error::Result;
use crate::lock::lock;
use crate::mirror::{Contents, WholeContainer, on_own_thread};
use crate::transfer::canonical::canonical;
use crate::transfer::files::with_cure;
use crate::transfer::fingerprints::{Fingerprint, Fingerprints, KeyPaths};
use crate::transfer::spill::Spill;
use crate::write::from_backup::{BackupChanges, Batches};

/// The sides of the comparison: the target, the version to restore, and those restored before.
const STORED: u8 = 0;
const WANTED: u8 = 1;
const EARLIER: u8 = 2;
/// By how many seconds a document may expire sooner than its original, since clocks differ.
const MAX_EARLY_SECONDS: u32 = 5;
/// By how many it may expire later if its remaining time is kept, since a write can wait.
const MAX_LATE_SECONDS: u32 = 120;
const DELETES_PER_BATCH: usize = 1000;

/// What a restore has to do to one container.
pub(super) struct Changes {
    /// The rows to write.
    pub(super) rows: Contents,
    /// The places in `keys` of the documents to delete.
    deletes: RoaringTreemap,
    keys: Arc<Mutex<Spill>>,
    /// How many of the target's documents no restore has put there, and the names of some.
    pub(super) foreign: u64,
    pub(super) foreign_names: Vec<String>,
}

/// Compares the documents of a version with those of a target.
#[derive(Clone)]
pub(super) struct Comparer {
    /// The target's.
    pub(super) key_paths: KeyPaths,
    pub(super) ttl: SourceTtl,
    pub(super) task: Arc<TaskContext>,
}

/// What is compared of two documents.
#[derive(Clone, Copy)]
enum Content {
    /// Their text, with `_etag` and `_ts`. Both are from the backup.
    Text,
    /// Their values, and when they expire.
    Values,
}

impl Comparer {
    /// Returns the changes for an empty target.
    pub(super) async fn all_of(&self, wanted: &Contents) -> Result<Changes> {
        wanted.verify_checksums().await.map_err(with_cure)?;
        Ok(Changes {
            rows: wanted.clone(),
            deletes: RoaringTreemap::new(),
            keys: Arc::new(Mutex::new(self.new_spill())),
            foreign: 0,
            foreign_names: Vec::new(),
        })
    }

    /// Returns the changes for a target that holds exactly `restored`.
    pub(super) async fn since(&self, restored: &Contents, wanted: &Contents) -> Result<Changes> {
        let (gone, new) = (restored.rows_not_in(wanted), wanted.rows_not_in(restored));
        let (mut fingerprints, mut keys) = (Fingerprints::new(&self.task), self.new_spill());
        self.add_rows(&new, WANTED, Content::Text, &mut fingerprints)
            .await?;
        gone.verify_checksums().await?;
        let comparer = self.clone();
        let mut batches = gone.documents(CONCURRENT_READS, move |_, json| {
            comparer.fingerprint(json, STORED, Content::Text)
        });
        while let Some(batch) = batches.try_next().await? {
            add_stored(batch, &mut fingerprints, &mut keys)?;
        }
        self.compare(fingerprints, keys, new, true).await
    }

    /// Scans the target. Its documents must be in `wanted` or `earlier`, unless it `is_all_restored`.
    pub(super) async fn by_scan(
        &self,
        target: &WholeContainer,
        wanted: &Contents,
        earlier: &[Contents],
        is_all_restored: bool,
    ) -> Result<Changes> {
        let mut fingerprints = Fingerprints::new(&self.task);
        self.add_rows(wanted, WANTED, Content::Values, &mut fingerprints)
            .await?;
        for version in earlier.iter().filter(|_| !is_all_restored) {
            self.add_rows(
                &version.rows_not_in(wanted),
                EARLIER,
                Content::Values,
                &mut fingerprints,
            )
            .await?;
        }
        let collected = Mutex::new((fingerprints, self.new_spill()));
        let add_page = |documents: &[Bytes]| {
            let page = documents
                .iter()
                .map(|json| self.fingerprint(json, STORED, Content::Values));
            let (fingerprints, keys) = &mut *lock(&collected);
            add_stored(page.collect(), fingerprints, keys)
        };
        target.scan(add_page).await?;
        let (fingerprints, keys) = collected.into_inner().unwrap_or_else(|it| it.into_inner());
        self.compare(fingerprints, keys, wanted.clone(), is_all_restored)
            .await
    }

    fn new_spill(&self) -> Spill {
        Spill::new(&self.task.runtime_env().disk_manager)
    }

    /// Returns a document's fingerprint and its key.
    fn fingerprint(&self, json: &[u8], side: u8, content: Content) -> (Fingerprint, Vec<u8>) {
        let key = self.key_paths.key_of(json);
        let Content::Values = content else {
            return (Fingerprint::new(&key, json, side), key);
        };
        let mut fingerprint = Fingerprint::new(
            &key,
            &canonical(json, self.ttl.keeps_remaining.then_some("ttl")),
            side,
        );
        let expiry = self
            .ttl
            .expiry_of(json)
            .and_then(|time| u32::try_from(time).ok());
        fingerprint.expires_at = expiry.unwrap_or(u32::MAX);
        (fingerprint, key)
    }

    async fn add_rows(
        &self,
        rows: &Contents,
        side: u8,
        content: Content,
        fingerprints: &mut Fingerprints,
    ) -> Result<()> {
        rows.verify_checksums().await.map_err(with_cure)?;
        let comparer = self.clone();
        let mut batches = rows.documents(CONCURRENT_READS, move |row, json| {
            let (mut fingerprint, _) = comparer.fingerprint(json, side, content);
            fingerprint.place = row;
            fingerprint
        });
        while let Some(batch) = batches.try_next().await? {
            batch.into_iter().try_for_each(|it| fingerprints.push(it))?;
        }
        Ok(())
    }

    async fn compare(
        &self,
        fingerprints: Fingerprints,
        mut keys: Spill,
        rows: Contents,
        is_all_restored: bool,
    ) -> Result<Changes> {
        let max_late = if self.ttl.keeps_remaining {
            MAX_LATE_SECONDS
        } else {
            u32::MAX
        };
        on_own_thread(move || {
            let (mut writes, mut deletes) = (RoaringTreemap::new(), RoaringTreemap::new());
            let (mut groups, mut foreign, mut foreign_names) =
                (fingerprints.into_groups()?, 0, Vec::new());
            while let Some(group) = groups.next()? {
                let [stored, wanted] =
                    [STORED, WANTED].map(|side| group.iter().find(|it| it.side == side));
                let is_restored = |stored: &Fingerprint| {
                    is_all_restored
                        || group
                            .iter()
                            .any(|it| it.side != STORED && it.content == stored.content)
                };
                match (stored, wanted) {
                    (Some(stored), _) if !is_restored(stored) => {
                        foreign += 1;
                        if foreign_names.len() < MAX_NAMED {
                            foreign_names.push(document_name(&keys.get(stored.place)?));
                        }
                    }
                    (Some(stored), Some(wanted)) if is_done(stored, wanted, max_late) => {}
                    (_, Some(wanted)) => drop(writes.insert(wanted.place)),
                    (Some(stored), None) => drop(deletes.insert(stored.place)),
                    (None, None) => {}
                }
            }
            let keys = Arc::new(Mutex::new(keys));
            Ok(Changes {
                rows: rows.with_only(&writes),
                deletes,
                keys,
                foreign,
                foreign_names,
            })
        })
        .await
    }
}

/// Whether a stored document is the wanted one. Writing one again unchanged renews its time to live.
fn is_done(stored: &Fingerprint, wanted: &Fingerprint, max_late: u32) -> bool {
    let allowed = wanted.expires_at.saturating_sub(MAX_EARLY_SECONDS)
        ..=wanted.expires_at.saturating_add(max_late);
    stored.content == wanted.content && allowed.contains(&stored.expires_at)
}

fn add_stored(
    documents: Vec<(Fingerprint, Vec<u8>)>,
    fingerprints: &mut Fingerprints,
    keys: &mut Spill,
) -> Result<()> {
    for (mut fingerprint, key) in documents {
        fingerprint.place = keys.push(&key)?;
        fingerprints.push(fingerprint)?;
    }
    Ok(())
}

impl Changes {
    /// The numbers of documents to write and to delete.
    pub(super) fn counts(&self) -> (u64, u64) {
        (self.rows.rows(), self.deletes.len())
    }

    /// Returns them as the sink takes them.
    pub(super) fn for_sink(
        self,
        ttl: SourceTtl,
        concurrent_files: usize,
        only_creates: bool,
    ) -> BackupChanges {
        let Self {
            rows,
            deletes: places,
            keys,
            ..
        } = self;
        let read_keys = move |places: Vec<u64>| {
            places
                .into_iter()
                .map(|it| Ok(lock(&keys).get(it)?.into()))
                .collect()
        };
        let deleted_keys = move || -> Batches {
            stream::iter(places.clone())
                .chunks(DELETES_PER_BATCH)
                .map(read_keys.clone())
                .boxed()
        };
        BackupChanges {
            only_creates,
            deleted_keys: Box::new(deleted_keys),
            documents: Box::new(move || {
                rows.documents(concurrent_files, move |_, json| ttl.to_written(json).into())
            }),
        }
    }
}
