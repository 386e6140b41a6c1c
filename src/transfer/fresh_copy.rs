//! Recognizes a container that holds nothing but the last backup of another one.
//!
//! Whoever alternates BACKUP and RESTORE within one database would otherwise pay for every document,
//! and then for every change, a second time.

use std::sync::Arc;

use super::context::TransferContext;
use super::files::{Definition, Manifest};
use super::record::RecordFile;
use crate::cosmos::{Container, copy_definition};
use crate::error::Result;
use crate::mirror::{Contents, PROGRESS_FOLDER, WholeContainer, storage};
use crate::plan::folder::Folder;

/// The last backups of those containers that have been restored somewhere.
pub(super) struct Originals(Vec<Arc<Contents>>);

impl Originals {
    /// One that cannot be read is left out, and so is no original.
    pub(super) async fn find(
        context: &TransferContext,
        folder: &Folder,
        manifest: &Manifest,
    ) -> Self {
        let mut originals = Vec::new();
        // A dropped container never changes, so its copy would stay out for good.
        let listed = manifest.containers.iter();
        for (name, _) in listed.filter(|(_, it)| it.is_backed_up && !it.is_dropped) {
            let mirror = context.mirrors.at(folder.subfolder(name));
            if let Ok(listing) = storage::list(&mirror.folder.subfolder(PROGRESS_FOLDER)).await
                && listing.objects.iter().any(RecordFile::is_record)
                && let Ok(contents) = mirror.committed().await
                && contents.check_files_exist().await.is_ok()
            {
                originals.push(contents);
            }
        }
        Self(originals)
    }

    /// Returns the name of the container and the version that a restore has left in `container`, if
    /// that is still its last backup, and the copy has nothing that this backup lacks.
    pub(super) async fn of(
        &self,
        context: &TransferContext,
        container: &Arc<Container>,
    ) -> Result<Option<(String, u64)>> {
        if self.0.is_empty() {
            return Ok(None);
        }
        let reader = WholeContainer::open(&context.client(container).await?).await?;
        let location = &container.location;
        let copy = |definition: &serde_json::Value| copy_definition(definition, location);
        for original in &self.0 {
            let folder = original.folder.subfolder(PROGRESS_FOLDER);
            if let Some(record) =
                RecordFile::new(&folder, original, reader.account_name(), container.rid())
                    .read()
                    .await?
                && record.has_finished(original)
                && let Some(finished) = record.finished
                && finished.expiry.default_ttl.is_none()
                && finished.positions == reader.positions().await?
                && let Some(definition) = Definition::of(original)?
                && copy(&definition.container) == copy(&container.cached_details().definition)
                && definition.scripts == context.account.admin().scripts(location).await.ok()
            {
                return Ok(Some((
                    original.state.container.container.clone(),
                    original.version(),
                )));
            }
        }
        Ok(None)
    }
}
