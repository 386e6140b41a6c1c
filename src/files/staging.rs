//! Writes local files into a hidden folder, and moves them into place once they have succeeded.

use std::path::PathBuf;
use std::sync::Arc;

use datafusion::datasource::listing::ListingTableUrl;
use datafusion::datasource::sink::DataSink;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::object_store::local::LocalFileSystem;
use datafusion::object_store::path::Path;
use datafusion::object_store::{ObjectMeta, ObjectStore, ObjectStoreExt};
use futures::TryStreamExt;

use super::folders::Folders;

/// Where the files of one write wait.
#[derive(Debug)]
pub(super) struct Staging {
    target: ListingTableUrl,
    /// It is beside the target file, or inside the target folder. Its name begins with a dot, so
    /// that readers skip it.
    folder: ListingTableUrl,
    /// The file in `folder`, if the target is a single file.
    file: Option<ListingTableUrl>,
}

impl Staging {
    /// Returns `None` unless the target is on the local disk.
    pub(super) fn for_local(target: &ListingTableUrl, is_file: bool) -> Result<Option<Self>> {
        if target.scheme() != "file" {
            return Ok(None);
        }
        let name = format!(".export-{}", uuid::Uuid::new_v4().simple());
        let inside = |last: &str| {
            let mut url = target.get_url().clone();
            if let Ok(mut parts) = url.path_segments_mut() {
                parts.pop_if_empty();
                if is_file {
                    parts.pop();
                }
                parts.extend([&name, last]);
            }
            ListingTableUrl::try_new(url, None)
        };
        Ok(Some(Self {
            target: target.clone(),
            folder: inside("")?,
            file: is_file.then(|| inside("file")).transpose()?,
        }))
    }

    /// The location that the format's sink must write to.
    pub(super) fn location(&self) -> &ListingTableUrl {
        self.file.as_ref().unwrap_or(&self.folder)
    }

    /// Runs the format's sink, and then moves its files to the target. If either fails or is
    /// cancelled, it deletes them.
    pub(super) async fn write(
        &self,
        sink: &dyn DataSink,
        rows: SendableRecordBatchStream,
        context: &Arc<TaskContext>,
        folders: &Folders,
    ) -> Result<u64> {
        let store = context.runtime_env().object_store(&self.target)?;
        let folder = local_path(self.folder.prefix());
        let parents = folder.iter().flat_map(|folder| folder.ancestors().skip(1));
        let mut cleanup = Cleanup {
            new_parents: parents
                .take_while(|it| !it.exists())
                .map(PathBuf::from)
                .collect(),
            folder,
            moved: Vec::new(),
        };
        let count = sink.write_all(rows, context).await?;
        let (from, to) = (self.location().prefix(), self.target.prefix());
        if self.file.is_some() {
            // A replaced file keeps its permissions, so that a private file stays private.
            let old = local_path(to).and_then(|path| std::fs::metadata(path).ok());
            if let Some((new, old)) = local_path(from).zip(old) {
                std::fs::set_permissions(new, old.permissions())?;
            }
            store.rename(from, to).await?;
            return Ok(count);
        }
        let files: Vec<ObjectMeta> = store.list(Some(from)).try_collect().await?;
        for file in files {
            let inside = file.location.prefix_match(from).into_iter().flatten();
            let path = folders.real_path(&to.parts().chain(inside).collect());
            cleanup.moved.extend(local_path(&path));
            store.rename(&file.location, &path).await?;
        }
        cleanup.moved.clear();
        Ok(count)
    }
}

fn local_path(path: &Path) -> Option<PathBuf> {
    LocalFileSystem::new().path_to_filesystem(path).ok()
}

/// Removes what a write has left when it is dropped, which also covers a cancelled statement.
struct Cleanup {
    folder: Option<PathBuf>,
    /// The folders around it that did not exist, the innermost first.
    new_parents: Vec<PathBuf>,
    /// The new files in the target, as long as others have yet to follow them.
    moved: Vec<PathBuf>,
}

impl Drop for Cleanup {
    fn drop(&mut self) {
        // The error that stopped the write is the one to report.
        for file in &self.moved {
            let _ = std::fs::remove_file(file);
        }
        if let Some(folder) = &self.folder {
            let _ = std::fs::remove_dir_all(folder);
        }
        for parent in &self.new_parents {
            // This fails if it has files.
            let _ = std::fs::remove_dir(parent);
        }
    }
}
