//! The folder that stores a change feed's checkpoints.
//!
//! Each checkpoint is a new file with the next number, its generation, and is created only if that
//! file does not exist. That is atomic, so only one of two concurrent readers can advance.

use std::fmt::Display;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::object_store::path::Path;
use datafusion::object_store::{self, ObjectStore, ObjectStoreExt, PutMode};

use crate::error::{Error, Result};
use crate::options::{CosmosOptions, key};
use crate::plan::folder::Folder;

/// The size limit of a checkpoint file. It is enough for a hundred thousand ranges.
const MAX_FILE_BYTES: u64 = 64 * 1024 * 1024;

/// A folder of checkpoint files, on the local disk or in an object store.
#[derive(Debug, Clone)]
pub(crate) struct CheckpointFolder {
    store: Arc<dyn ObjectStore>,
    path: Path,
    /// The location to show in messages. It omits the URL's query, which may hold a signature.
    pub(super) display_path: String,
}

/// The number and the contents of a checkpoint file.
pub(super) struct CheckpointFile {
    pub(super) generation: u64,
    pub(super) contents: Bytes,
}

impl CheckpointFolder {
    /// Returns the folder that the options name as a path or a URL, or `None` if they name none.
    pub(crate) fn from_options(
        options: &CosmosOptions,
        runtime: &RuntimeEnv,
    ) -> Result<Option<Self>> {
        let Some(location) = options.change_feed().checkpoint_location.as_deref() else {
            return Ok(None);
        };
        let folder = Folder::open(location, runtime).map_err(|reason| {
            let name = key::CHECKPOINT.name;
            Error::Checkpoint(format!("option {name} cannot be used: {reason}"))
        })?;
        Ok(Some(Self {
            store: folder.store,
            path: folder.path,
            display_path: folder.display_path,
        }))
    }

    fn file_path(&self, generation: u64) -> Path {
        self.path
            .clone()
            .join(format!("checkpoint-{generation:012}.json"))
    }

    /// Lists the numbers of the folder's checkpoint files in ascending order.
    async fn generations(&self) -> Result<Vec<u64>> {
        let listing = self
            .store
            .list_with_delimiter(Some(&self.path))
            .await
            .map_err(|error| self.io_error("list", &error))?;
        let parse_generation = |name: &str| {
            name.strip_prefix("checkpoint-")?
                .strip_suffix(".json")?
                .parse()
                .ok()
        };
        let mut generations: Vec<u64> = listing
            .objects
            .iter()
            .filter_map(|object| parse_generation(object.location.filename()?))
            .collect();
        generations.sort_unstable();
        Ok(generations)
    }

    /// Reads the file with the highest number, if there is one.
    pub(super) async fn read_latest(&self) -> Result<Option<CheckpointFile>> {
        let Some(generation) = self.generations().await?.pop() else {
            return match self.store.head(&self.path).await {
                Ok(file) if file.size > 0 => {
                    Err(self.unusable_error("is a file, not a folder of checkpoints"))
                }
                _ => Ok(None),
            };
        };
        let file = match self.store.get(&self.file_path(generation)).await {
            Err(object_store::Error::NotFound { .. }) => return Err(self.concurrent_reader_error()),
            file => file.map_err(|error| self.io_error("read", &error))?,
        };
        if file.meta.size > MAX_FILE_BYTES {
            return Err(self.unusable_error("is damaged: it is over 64 MB"));
        }
        let contents = file
            .bytes()
            .await
            .map_err(|error| self.io_error("read", &error))?;
        Ok(Some(CheckpointFile {
            generation,
            contents,
        }))
    }

    /// Fails unless a checkpoint can be saved here. Finding that out after a statement has used its
    /// changes would have every run repeat them.
    pub(crate) async fn check_writable(&self) -> Result<()> {
        let name = format!(".probe-{}", uuid::Uuid::new_v4().simple());
        let file = self.path.clone().join(name);
        let created = self
            .store
            .put_opts(&file, "probe".into(), PutMode::Create.into());
        if let Err(error) = created.await {
            return Err(Error::Checkpoint(format!(
                "no change was read, since no checkpoint can be saved at {} ({error}). A folder \
                 must be writable and have hard links, which mounted storage in Fabric, Databricks \
                 or blobfuse lacks: give its abfss:// URL instead",
                self.display_path
            )));
        }
        // A probe that stays is harmless.
        let _ = self.store.delete(&file).await;
        Ok(())
    }

    /// Creates the file of a generation, and deletes older files. Fails if another reader has
    /// already written this generation or a later one.
    pub(super) async fn write(&self, generation: u64, contents: Vec<u8>) -> Result<()> {
        let file = self.file_path(generation);
        match self
            .store
            .put_opts(&file, contents.into(), PutMode::Create.into())
            .await
        {
            Err(object_store::Error::AlreadyExists { .. }) => {
                return Err(self.concurrent_reader_error());
            }
            saved => saved.map_err(|error| self.io_error("save", &error))?,
        };
        // Creating the file also succeeds if a reader that is several generations ahead has deleted
        // its own file of this number, so look for a newer one.
        let mut generations = self.generations().await?;
        let newest = generations.pop();
        for old in generations {
            // A file that cannot be deleted is harmless, and the next write tries again.
            let _ = self.store.delete(&self.file_path(old)).await;
        }
        if newest > Some(generation) {
            Err(self.concurrent_reader_error())
        } else {
            Ok(())
        }
    }

    /// Builds the error for a checkpoint that cannot be used. `problem` continues the sentence "the
    /// checkpoint at ...".
    pub(super) fn unusable_error(&self, problem: &str) -> Error {
        Error::Checkpoint(format!(
            "the checkpoint at {} {problem}. To start over from changeFeed.startFrom, delete it or \
             set {} to a new folder",
            self.display_path,
            key::CHECKPOINT.name
        ))
    }

    fn concurrent_reader_error(&self) -> Error {
        Error::Checkpoint(format!(
            "another reader has moved the checkpoint at {} meanwhile, so both may have had the \
             same changes. Give each reader a folder of its own",
            self.display_path
        ))
    }

    pub(super) fn io_error(&self, action: &str, error: &dyn Display) -> Error {
        Error::Checkpoint(format!(
            "cannot {action} the checkpoint at {}: {error}",
            self.display_path
        ))
    }
}
