//! Reaches a table's files, with errors that name them, and names the new ones.

use std::fmt;

use bytes::Bytes;
use datafusion::object_store::{self, ListResult, ObjectStoreExt};
use uuid::Uuid;

use crate::error::{Error, Result, invalid};
use crate::plan::folder::Folder;

/// Returns the id for a file that is written for the commit of `version`. It begins with that
/// number, so that a clean-up can tell a file that was left behind from one that is yet to be used.
pub(crate) fn new_file_id(version: u64) -> Uuid {
    Uuid::from_u64_pair(version, Uuid::new_v4().as_u64_pair().1)
}

/// Returns the version in the id of a file, unless another program has named it.
pub(crate) fn version_in_id(id: &str) -> Option<u64> {
    let (version, _) = Uuid::try_parse(id).ok()?.as_u64_pair();
    (version <= u32::MAX.into()).then_some(version)
}

/// The error for a file that cannot be used. `action` is a verb, such as "read".
pub(crate) fn file_error(
    action: &str,
    folder: &Folder,
    name: &str,
    cause: impl fmt::Display,
) -> Error {
    invalid!("cannot {action} {}/{name}: {cause}", folder.display_path)
}

pub(crate) async fn list(folder: &Folder) -> Result<ListResult> {
    (folder.list().await)
        .map_err(|error| invalid!("cannot list the folder {}: {error}", folder.display_path))
}

/// Returns a file's contents, or `None` if it does not exist.
pub(crate) async fn read_optional(folder: &Folder, name: &str) -> Result<Option<Bytes>> {
    match folder.read(name).await {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(None),
        read => (read.map(Some)).map_err(|error| file_error("read", folder, name, error)),
    }
}

pub(crate) async fn read(folder: &Folder, name: &str) -> Result<Bytes> {
    (read_optional(folder, name).await?)
        .ok_or_else(|| file_error("read", folder, name, "it does not exist"))
}

/// Creates a file. Returns false if the name is taken.
pub(crate) async fn create(folder: &Folder, name: &str, contents: Bytes) -> Result<bool> {
    (folder.create(name, contents).await).map_err(|error| file_error("write", folder, name, error))
}

/// Writes a file in place of any that has the name.
pub(crate) async fn replace(folder: &Folder, name: &str, contents: Bytes) -> Result<()> {
    (folder.replace(name, contents).await).map_err(|error| file_error("write", folder, name, error))
}

/// Deletes a file, if it exists.
pub(crate) async fn delete(folder: &Folder, name: &str) -> Result<()> {
    match folder.store.delete(&folder.path.clone().join(name)).await {
        Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
        Err(error) => Err(file_error("delete", folder, name, error)),
    }
}
