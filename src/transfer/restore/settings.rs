//! What a RESTORE statement says.

use serde_json::Value;

use crate::cosmos::Throughput;
use crate::error::Result;
use crate::mirror::PointInTime;
use crate::plan::folder::Folder;
use crate::transfer::context::TransferContext;
use crate::write::confirmation::Confirmation;

/// One RESTORE statement.
pub(crate) struct Restore<'a> {
    pub(crate) context: &'a TransferContext,
    pub(crate) folder: Folder,
    /// Without one, it restores the last backup.
    pub(crate) point: Option<PointInTime>,
    pub(crate) overrides: &'a dyn Overrides,
    /// It is asked before documents are replaced or deleted.
    pub(crate) confirmation: Option<Confirmation>,
}

/// The settings that a statement gives in place of the backup's.
pub(crate) trait Overrides: Sync {
    /// Returns a container's definition with these settings.
    fn definition(&self, definition: Value) -> Result<Value>;

    /// The throughput of the container or the database that the statement names.
    fn throughput(&self) -> Result<Option<Throughput>>;
}
