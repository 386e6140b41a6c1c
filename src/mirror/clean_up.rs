//! Deletes the files that only versions before the first kept one need.

use std::collections::HashSet;

use futures::{StreamExt, TryStreamExt, stream};

use super::data_file;
use super::delta::deletion_vector;
use super::delta::log::Log;
use super::delta::storage::{self, version_in_id};
use super::state::State;
use crate::error::Result;
use crate::plan::folder::Folder;

const CONCURRENT_DELETES: usize = 16;

/// Deletes what `state`, which is committed, no longer keeps.
///
/// A file that was written for the first kept version or an earlier one, and is not in it, is never
/// added again. Only the files of a load wait for longer than one version.
pub(super) async fn delete_old_files(folder: &Folder, state: &State) -> Result<()> {
    let (log, first) = (Log::list(folder).await?, state.first_version);
    let mut needed = HashSet::new();
    let versions = state
        .load_versions
        .iter()
        .copied()
        .chain([first, state.version]);
    for version in versions.collect::<HashSet<_>>() {
        for (name, add) in log.snapshot(version).await?.files {
            needed.extend(add.deletion_vector.map(|it| it.file_name()).transpose()?);
            needed.insert(name);
        }
    }
    let first_time = log.commit_time(first).await?;
    let mut deletes = Vec::new();
    for file in storage::list(folder).await?.objects {
        let name = file.location.filename().unwrap_or_default().to_owned();
        let is_old = id_in_name(&name).is_some_and(|id| match version_in_id(id) {
            Some(version) => version <= first,
            None => Some(file.last_modified.timestamp_millis()) < first_time,
        });
        if is_old && !needed.contains(&name) {
            deletes.push(async move { storage::delete(folder, &name).await });
        }
    }
    let () = (stream::iter(deletes)
        .buffer_unordered(CONCURRENT_DELETES)
        .try_collect())
    .await?;
    log.delete_before(first).await
}

/// Returns the middle of the name of a data file or a deletion vector's, and `None` for any other.
pub(super) fn id_in_name(name: &str) -> Option<&str> {
    let kinds = [
        (data_file::FILE_PREFIX, data_file::FILE_SUFFIX),
        (deletion_vector::FILE_PREFIX, deletion_vector::FILE_SUFFIX),
    ];
    (kinds.into_iter()).find_map(|(prefix, suffix)| name.strip_prefix(prefix)?.strip_suffix(suffix))
}
