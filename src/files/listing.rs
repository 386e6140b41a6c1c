//! Which of the files at a location belong to a table.

use datafusion::catalog::Session;
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::object_store::ObjectMeta;
use datafusion::object_store::path::Path;
use futures::TryStreamExt;

use super::kind::Kind;
use crate::error::invalid;

#[derive(Debug, Clone)]
pub(super) struct Listing {
    pub(super) locations: Vec<ListingTableUrl>,
    /// None takes files of every kind.
    pub(super) kind: Option<Kind>,
    /// A table with declared columns also takes files whose extension says nothing.
    pub(super) includes_unknown_extensions: bool,
}

impl Listing {
    /// A session that lists subfolders, unless a pattern such as `*.csv` asks for one level.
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

    /// A file that was named is taken. In a folder, other kinds of file and the work files of
    /// editors and engines are not.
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
                && match Kind::of_file(name) {
                    _ if self.kind.is_none() || url.get_glob().is_some() => true,
                    None => self.includes_unknown_extensions && !name.starts_with('_'),
                    kind => kind == self.kind,
                }
        })
    }

    /// In the order of their names.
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

    /// The columns that folders such as `year=2024` stand for.
    pub(super) fn partition_columns(&self, files: &[ObjectMeta]) -> Result<Vec<String>> {
        let columns = |file: &ObjectMeta| -> Vec<String> {
            let parts: Vec<&str> = self
                .locations
                .iter()
                .find_map(|url| url.strip_prefix(&file.location))
                .into_iter()
                .flatten()
                .collect();
            let folders = parts.split_last().map_or(&[][..], |(_, folders)| folders);
            folders
                .iter()
                .map_while(|folder| Some(folder.split_once('=')?.0.to_owned()))
                .collect()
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
