//! Reads a Delta log, adds commits and checkpoints to it, and deletes its old entries.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use datafusion::object_store::ObjectMeta;
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};

use super::actions::Action;
use super::checkpoint;
use super::snapshot::Snapshot;
use super::storage::{self, file_error};
use crate::error::Result;
use crate::json::text::push_json;
use crate::plan::folder::Folder;

pub(crate) const LOG_FOLDER: &str = "_delta_log";
const COMMIT: &str = "json";
const CHECKPOINT: &str = "checkpoint.parquet";
/// How many commits are read at a time.
const CONCURRENT_READS: usize = 16;

/// A table's log, with the entries that it had when it was listed.
#[derive(Debug)]
pub(crate) struct Log {
    folder: Folder,
    commits: BTreeMap<u64, ObjectMeta>,
    checkpoints: BTreeSet<u64>,
}

impl Log {
    /// Lists the log of the table in `table`. It is empty if there is none.
    pub(crate) async fn list(table: &Folder) -> Result<Self> {
        Self::list_folder(table.subfolder(LOG_FOLDER)).await
    }

    async fn list_folder(folder: Folder) -> Result<Self> {
        let mut log = Self {
            folder,
            commits: BTreeMap::new(),
            checkpoints: BTreeSet::new(),
        };
        for file in storage::list(&log.folder).await?.objects {
            let name = file.location.filename().and_then(|it| it.split_once('.'));
            match name.map(|(version, kind)| (version.parse(), kind)) {
                Some((Ok(version), COMMIT)) => drop(log.commits.insert(version, file)),
                Some((Ok(version), CHECKPOINT)) => drop(log.checkpoints.insert(version)),
                _ => {}
            }
        }
        Ok(log)
    }

    /// The earliest version from which all can be read. Another program may have deleted old entries.
    pub(crate) fn earliest(&self) -> u64 {
        let mut versions = self.commits.keys().rev();
        let unbroken_from = versions.find(|it| {
            it.checked_sub(1)
                .is_none_or(|it| !self.commits.contains_key(&it))
        });
        match unbroken_from {
            None | Some(0) => 0,
            Some(&first) => *self.checkpoints.range(first..).next().unwrap_or(&first),
        }
    }

    /// The latest version, and the file of its commit.
    pub(crate) fn latest(&self) -> Option<(u64, &ObjectMeta)> {
        let (version, file) = self.commits.last_key_value()?;
        Some((*version, file))
    }

    /// Returns the table as it was at a version.
    pub(crate) async fn snapshot(&self, version: u64) -> Result<Snapshot> {
        let (mut snapshot, mut next) = (Snapshot::default(), 0);
        if let Some(&version) = self.checkpoints.range(..=version).next_back() {
            let name = file_name(version, CHECKPOINT);
            let lines = checkpoint::to_json_lines(storage::read(&self.folder, &name).await?)
                .map_err(|error| file_error("read", &self.folder, &name, error))?;
            snapshot.apply(version, self.parse(&name, &lines)?);
            next = version + 1;
        }
        let mut commits = stream::iter(next..=version)
            .map(|version| async move { self.actions(version).await.map(|it| (version, it)) })
            .buffered(CONCURRENT_READS);
        while let Some((version, actions)) = commits.try_next().await? {
            snapshot.apply(version, actions);
        }
        Ok(snapshot)
    }

    /// Returns the actions of one commit.
    pub(crate) async fn actions(&self, version: u64) -> Result<Vec<Action>> {
        let name = file_name(version, COMMIT);
        self.parse(&name, &storage::read(&self.folder, &name).await?)
    }

    fn parse(&self, name: &str, lines: &[u8]) -> Result<Vec<Action>> {
        let actions = serde_json::Deserializer::from_slice(lines).into_iter();
        match actions.collect::<Result<Vec<Action>, _>>() {
            Ok(actions) if actions.is_empty() => {
                Err(file_error("read", &self.folder, name, "it is empty"))
            }
            parsed => parsed.map_err(|error| file_error("read", &self.folder, name, error)),
        }
    }

    /// Returns the `commitInfo` of each of these versions.
    pub(crate) async fn commit_infos(
        &self,
        versions: impl Iterator<Item = u64>,
    ) -> Result<Vec<Value>> {
        let info = |version| async move {
            let mut actions = self.actions(version).await?.into_iter();
            Ok((actions.find_map(|action| action.commit_info)).unwrap_or_default())
        };
        let reads: Vec<_> = versions.map(info).collect();
        stream::iter(reads)
            .buffered(CONCURRENT_READS)
            .try_collect()
            .await
    }

    /// Returns the time in a commit, in milliseconds, if it has one.
    pub(crate) async fn commit_time(&self, version: u64) -> Result<Option<i64>> {
        let info = self.commit_infos([version].into_iter()).await?.pop();
        Ok(info.and_then(|info| info["timestamp"].as_i64()))
    }

    /// Returns the version that was the latest at a time in milliseconds, if it is `first` or a
    /// later one. It goes by the times in the commits, since copying a file changes its own.
    pub(crate) async fn version_at(&self, time: i64, first: u64) -> Result<Option<u64>> {
        let (mut low, mut high) = (first, self.latest().map_or(0, |(latest, _)| latest + 1));
        while low < high {
            let middle = low.midpoint(high);
            if self.commit_time(middle).await? <= Some(time) {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        Ok((low > first).then(|| low - 1))
    }

    /// Adds a commit. Returns false if another writer has taken its version.
    pub(crate) async fn commit(&self, version: u64, actions: &[Action]) -> Result<bool> {
        let (name, mut lines) = (file_name(version, COMMIT), Vec::new());
        for action in actions {
            push_json(action, &mut lines);
            lines.push(b'\n');
        }
        let lines = Bytes::from(lines);
        let created = storage::create(&self.folder, &name, lines.clone()).await;
        // The reply to an earlier try may have been lost.
        if !matches!(created, Ok(true))
            && storage::read_optional(&self.folder, &name).await? != Some(lines)
        {
            return created;
        }
        // The name is also free if a clean-up has deleted it, which leaves a later checkpoint.
        let checkpoints = Self::list_folder(self.folder.clone()).await?.checkpoints;
        Ok(checkpoints.last().is_none_or(|newest| *newest <= version))
    }

    /// Adds a checkpoint, from which readers need no earlier entry.
    pub(crate) async fn write_checkpoint(&self, snapshot: &Snapshot) -> Result<()> {
        let name = file_name(snapshot.version, CHECKPOINT);
        let (contents, rows) = checkpoint::encode(snapshot)
            .map_err(|error| file_error("write", &self.folder, &name, error))?;
        storage::create(&self.folder, &name, contents).await?;
        let hint = json!({ "version": snapshot.version, "size": rows }).to_string();
        storage::replace(&self.folder, "_last_checkpoint", hint.into()).await
    }

    /// Deletes the entries that `version` and later ones do not need, oldest first.
    pub(crate) async fn delete_before(&self, version: u64) -> Result<()> {
        let first = *self.checkpoints.range(..=version).next_back().unwrap_or(&0);
        for (&version, _) in self.commits.range(..first) {
            storage::delete(&self.folder, &file_name(version, COMMIT)).await?;
        }
        for &version in self.checkpoints.range(..first) {
            storage::delete(&self.folder, &file_name(version, CHECKPOINT)).await?;
        }
        Ok(())
    }
}

/// Returns the path of a version's commit, from the table's folder.
pub(crate) fn commit_path(version: u64) -> String {
    format!("{LOG_FOLDER}/{}", file_name(version, COMMIT))
}

fn file_name(version: u64, kind: &str) -> String {
    format!("{version:020}.{kind}")
}
