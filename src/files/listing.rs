//! Decides which of the files at a location belong to a table.

use datafusion::catalog::Session;
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::SessionState;
use datafusion::object_store::ObjectMeta;
use datafusion::object_store::path::Path;
use futures::TryStreamExt;

use super::kind::FileKind;
use crate::error::{Error, invalid};

/// Adds the file's path to an error from reading it.
pub(super) fn read_error(file: &ObjectMeta, error: &DataFusionError) -> Error {
    Error::Data(format!(
        "cannot read /{}: {}",
        file.location,
        error.strip_backtrace()
    ))
}

/// Whether a file in a folder is named as a mirror's data files are. Spark's have fewer digits.
fn is_in_mirror(file: &ObjectMeta, folder: &ListingTableUrl) -> bool {
    let name = folder.strip_prefix(&file.location).and_then(Iterator::last);
    let id = name.and_then(|name| name.strip_prefix("part-")?.strip_suffix(".parquet"));
    id.is_some_and(|id| id.starts_with("00000000-") && uuid::Uuid::try_parse(id).is_ok())
}

/// A table's locations, and the rules for which files there belong to it.
#[derive(Debug, Clone)]
pub(super) struct Listing {
    pub(super) locations: Vec<ListingTableUrl>,
    /// The table's format. `None` includes files of every format.
    pub(super) kind: Option<FileKind>,
    /// Whether files without a known extension are included, as they are if the columns are
    /// declared.
    pub(super) includes_unknown_extensions: bool,
}

impl Listing {
    /// Returns a copy of the session that lists subfolders too, unless a pattern such as `*.csv`
    /// asks for one level.
    pub(super) fn session(&self, state: &dyn Session) -> Result<SessionState> {
        let state = state.as_any().downcast_ref::<SessionState>();
        let mut state = state
            .ok_or_else(|| invalid!("reading files needs DataFusion's own SessionState"))?
            .clone();
        let is_one_level = |url: &ListingTableUrl| {
            url.get_glob()
                .as_ref()
                .is_some_and(|glob| !glob.as_str().contains('/'))
        };
        if !self.locations.iter().any(is_one_level) {
            state
                .config_mut()
                .options_mut()
                .execution
                .listing_table_ignore_subdirectory = false;
        }
        Ok(state)
    }

    /// Whether a file belongs to the table. A file that a location names always does. In a folder,
    /// other formats are excluded, as are the hidden and temporary files of editors and engines.
    pub(super) fn includes(&self, file: &Path) -> bool {
        self.locations.iter().any(|url| {
            let Some(parts) = url.strip_prefix(file) else {
                return false;
            };
            let parts: Vec<&str> = parts.collect();
            let Some((name, folders)) = parts.split_last() else {
                return true;
            };
            let is_hidden = name.starts_with('.')
                || folders
                    .iter()
                    .any(|name| name.starts_with(['.', '_']) && !name.contains('='));
            !is_hidden
                && match FileKind::of_file(name) {
                    _ if self.kind.is_none() || url.get_glob().is_some() => true,
                    None => self.includes_unknown_extensions && !name.starts_with('_'),
                    kind => kind == self.kind,
                }
        })
    }

    /// Lists the table's files, sorted by path.
    pub(super) async fn files(&self, state: &dyn Session) -> Result<Vec<ObjectMeta>> {
        let (state, mut files) = (self.session(state)?, Vec::new());
        for url in &self.locations {
            let store = state.runtime_env().object_store(url)?;
            let listed: Vec<ObjectMeta> = url
                .list_all_files(&state, &*store, "")
                .await?
                .try_collect()
                .await?;
            files.extend(
                listed
                    .into_iter()
                    .filter(|file| self.includes(&file.location)),
            );
        }
        files.sort_by(|a, b| a.location.cmp(&b.location));
        Ok(files)
    }

    /// Fails if a folder holds a mirror, which only its log can make sense of.
    pub(super) fn check_has_no_mirror(&self, files: &[ObjectMeta]) -> Result<()> {
        let mut locations = self.locations.iter();
        match locations.find(|url| files.iter().any(|file| is_in_mirror(file, url))) {
            Some(url) => Err(invalid!(
                "{url} holds a mirror, whose files also have its replaced and deleted rows: attach \
                 it with CREATE MIRROR IF NOT EXISTS"
            )
            .into()),
            None => Ok(()),
        }
    }

    /// Returns the column and the value of each folder such as `year=2024` that a file is in.
    pub(super) fn folders<'a>(&self, file: &'a ObjectMeta) -> Vec<(&'a str, &'a str)> {
        let inside = (self.locations.iter()).find_map(|url| url.strip_prefix(&file.location));
        let depth = inside.map_or(0, Iterator::count);
        let parts: Vec<&str> = file.location.as_ref().split('/').collect();
        let folders = parts.iter().take(parts.len() - 1).skip(parts.len() - depth);
        folders.map_while(|folder| folder.split_once('=')).collect()
    }

    /// Returns the column names in such folders. Fails unless all files agree on them.
    pub(super) fn partition_columns(&self, files: &[ObjectMeta]) -> Result<Vec<String>> {
        let columns = |file: &ObjectMeta| -> Vec<String> {
            let folders = self.folders(file).into_iter();
            folders.map(|(name, _)| name.to_owned()).collect()
        };
        let first = files.first().map(columns).unwrap_or_default();
        match files.iter().find(|file| columns(file) != first) {
            None => Ok(first),
            Some(other) => Err(invalid!(
                "/{} is not in folders named as those of /{} are: move it, or read the two apart",
                other.location,
                files[0].location
            )
            .into()),
        }
    }
}
