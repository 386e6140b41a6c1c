//! The record of what restores have put in one container. The field names are part of its format.
//!
//! It lies beside the backup, since anything stored in the container would alter that.

use datafusion::object_store::ObjectMeta;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128;

use super::files;
use crate::error::Result;
use crate::mirror::{Contents, Expiry, Mirror, PointInTime};
use crate::plan::folder::Folder;

const FILE_PREFIX: &str = "restore-";

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Record {
    /// The target, for a person who reads the file.
    pub(super) target: String,
    pub(super) keeps_remaining_ttl: bool,
    /// The versions whose documents the target may hold. After a complete run there is only one.
    pub(super) versions: Vec<VersionId>,
    /// It is set if the last run has left exactly that version in the target.
    pub(super) finished: Option<Finished>,
}

/// A log that has lost its last commits gives their numbers out again, so the time counts too.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct VersionId {
    version: u64,
    committed_at: i64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Finished {
    /// The target's feed at the end. While that stands still, nobody has written to it.
    pub(super) positions: Vec<String>,
    /// The rule by which expired documents were left out.
    pub(super) expiry: Expiry,
}

impl Record {
    /// Whether the last run has restored this version to its end.
    pub(super) fn has_finished(&self, version: &Contents) -> bool {
        self.finished.is_some() && self.versions == [VersionId::of(version)]
    }
}

impl VersionId {
    pub(super) fn of(contents: &Contents) -> Self {
        Self {
            version: contents.version(),
            committed_at: contents.state.committed_at,
        }
    }

    /// Returns the version's rows, or `None` if the backup no longer has them whole.
    pub(super) async fn open(self, mirror: &Mirror) -> Option<Contents> {
        let contents = mirror.at(PointInTime::Version(self.version)).await.ok()?;
        let is_whole = mirror
            .commit(self.version)
            .await
            .ok()?
            .rows
            .is_none_or(|rows| rows == contents.rows());
        (Self::of(&contents) == self && is_whole).then_some(contents)
    }
}

/// The file of the record for one backup and one container.
pub(super) struct RecordFile {
    folder: Folder,
    name: String,
}

impl RecordFile {
    /// A container that is deleted and made again has another `rid`, and so no record.
    pub(super) fn new(folder: &Folder, backup: &Contents, account: &str, rid: &str) -> Self {
        let hash = xxh3_128([backup.table_id(), account, rid].join("\n").as_bytes());
        Self {
            folder: folder.clone(),
            name: format!("{FILE_PREFIX}{hash:032x}.json"),
        }
    }

    pub(super) fn is_record(file: &ObjectMeta) -> bool {
        file.location
            .filename()
            .is_some_and(|name| name.starts_with(FILE_PREFIX))
    }

    pub(super) async fn read(&self) -> Result<Option<Record>> {
        let cure = "Without that file, a restore needs a new or an empty container";
        let record = files::read(&self.folder, &self.name).await;
        record.map_err(|error| error.with_hint(cure))
    }

    pub(super) async fn write(&self, record: &Record) -> Result<()> {
        files::write(&self.folder, &self.name, record).await
    }
}
