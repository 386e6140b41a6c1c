//! The statements that add a version to a mirror: a load, a refresh and a vacuum. Each starts again
//! if another writer commits first.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use super::check::{Extent, check};
use super::commit::{Commit, Operation, commit, write_files};
use super::contents::{Contents, state_of};
use super::delta::log::Log;
use super::handle::Mirror;
use super::load::{check_is_unused, delete_progress, load, saved_documents};
use super::state::{State, since};
use crate::cosmos::DocumentClient;
use crate::error::{Error, Result, invalid};

/// A refresh that finds no change commits only after this long, to record the time of its check.
const IDLE_COMMIT_INTERVAL: Duration = Duration::from_secs(300);
/// How often in a row a statement may lose to other writers.
const MAX_ATTEMPTS: usize = 10;

impl Mirror {
    /// Commits the container's changes. Without any, it returns the latest version. A backup
    /// gives a `definition` to commit with them.
    pub(crate) async fn refresh(
        &self,
        client: &Arc<DocumentClient>,
        definition: Option<&str>,
    ) -> Result<Commit> {
        for _ in 0..MAX_ATTEMPTS {
            let committed = self.committed().await?;
            let newest = self.latest().await?.ok_or_else(|| self.missing_error())?;
            let (version, mut contents) = (newest.version(), Contents::clone(&newest));
            contents.set_settings(&client.options, definition);
            let attempt = async {
                self.check_fully(&mut contents, client).await?;
                if committed.version() == version && is_idle(&contents, &committed.state) {
                    let rows = Some(contents.rows());
                    self.keep(contents).await;
                    return Ok(Some(Commit {
                        version,
                        rows,
                        written: Some(0),
                        deleted: Some(0),
                        ..Commit::default()
                    }));
                }
                write_files(&mut contents).await?;
                Ok(match commit(contents, Operation::Refresh).await? {
                    Some(committed) => Some(committed.finish().await),
                    None => None,
                })
            };
            if let Some(commit) = self.unless_overtaken(version, attempt).await? {
                return Ok(commit);
            }
        }
        Err(self.busy_error())
    }

    /// Deletes every earlier version, and every row that is deleted by now, from storage.
    ///
    /// If it loses to another writer, it rewrites fewer files for each commit, so that it gets
    /// through between the commits of one that never stops.
    pub(crate) async fn vacuum(&self) -> Result<()> {
        let at_start = self.committed().await?;
        let with_deletes = at_start
            .files
            .iter()
            .filter(|file| !file.deleted.is_empty());
        let with_deletes: HashSet<&String> = with_deletes.map(|file| &file.add.path).collect();
        let (mut files_per_commit, mut losses) = (with_deletes.len(), 0);
        while losses < MAX_ATTEMPTS {
            let mut contents = Contents::clone(&*self.committed().await?);
            let mut left = contents
                .files
                .iter_mut()
                .filter(|it| with_deletes.contains(&it.add.path));
            for file in left.by_ref().take(files_per_commit) {
                file.is_outdated = true;
            }
            let operation = left
                .next()
                .map_or(Operation::Vacuum, |_| Operation::Optimize);
            let version = contents.version();
            let attempt = async {
                write_files(&mut contents).await?;
                commit(contents, operation).await
            };
            match self.unless_overtaken(version, attempt).await? {
                Some(committed) if operation == Operation::Vacuum => {
                    committed.clean_up().await?;
                    return delete_progress(&self.folder).await;
                }
                Some(committed) => {
                    committed.finish().await;
                    losses = 0;
                }
                None => (files_per_commit, losses) = (files_per_commit.div_ceil(4), losses + 1),
            }
        }
        Err(self.busy_error())
    }

    /// Loads the whole container, as the first version or in place of the rows of the latest.
    pub(crate) async fn load(
        &self,
        client: &Arc<DocumentClient>,
        definition: Option<&str>,
    ) -> Result<Commit> {
        let (version, current) = match self.latest_snapshot().await? {
            Some(latest) => (latest.version + 1, Some(state_of(&latest, &self.folder)?)),
            None => (0, check_is_unused(&self.folder).await.map(|()| None)?),
        };
        let source = self.source(client, Extent::WritesAndDeletes, None).await?;
        let mut contents = Box::pin(load(&self.folder, &source, version, current.as_ref())).await?;
        for _ in 0..MAX_ATTEMPTS {
            if self.rebase(&mut contents).await? && current.is_none() {
                // Another first load has ended sooner.
                return self.refresh(client, definition).await;
            }
            contents.set_settings(&client.options, definition);
            self.check_fully(&mut contents, client).await?;
            Box::pin(write_files(&mut contents)).await?;
            if let Some(committed) = Box::pin(commit(contents.clone(), Operation::Load)).await? {
                delete_progress(&self.folder).await?;
                return Ok(committed.finish().await);
            }
        }
        Err(self.busy_error())
    }

    /// Returns how many documents an unfinished load has saved.
    pub(crate) async fn saved_documents(&self) -> u64 {
        saved_documents(&self.folder).await.unwrap_or_default()
    }

    /// Makes the contents of a load replace the latest version. Returns false if there is none.
    async fn rebase(&self, loaded: &mut Contents) -> Result<bool> {
        let Some(snapshot) = self.latest_snapshot().await? else {
            return Ok(false);
        };
        let (current, state) = (state_of(&snapshot, &self.folder)?, &mut loaded.state);
        if state.version > 0 && current.first_version >= state.version {
            return Err(invalid!(
                "the mirror at {} was cleaned up during the load, whose files are gone: load it again",
                self.folder.display_path
            ));
        }
        (state.first_version, state.committed_at) = (current.first_version, current.committed_at);
        state.load_versions = current.load_versions;
        loaded.base = Some(Arc::new(snapshot));
        Ok(true)
    }

    async fn check_fully(
        &self,
        contents: &mut Contents,
        client: &Arc<DocumentClient>,
    ) -> Result<()> {
        let source = self.source(client, Extent::WritesAndDeletes, None).await?;
        Ok(Box::pin(check(contents, &source, Extent::WritesAndDeletes)).await?)
    }

    /// Runs an attempt to commit the version after `base`. A failure counts as a loss if there is
    /// such a version, since its writer may have deleted a file that the attempt needed.
    async fn unless_overtaken<T>(
        &self,
        base: u64,
        attempt: impl Future<Output = Result<Option<T>>>,
    ) -> Result<Option<T>> {
        let error = match Box::pin(attempt).await {
            Err(error) => error,
            outcome => return outcome,
        };
        let log = Log::list(&self.folder).await;
        if log.is_ok_and(|log| log.latest().is_some_and(|(latest, _)| latest > base)) {
            return Ok(None);
        }
        Err(error)
    }

    fn busy_error(&self) -> Error {
        invalid!(
            "other writers keep committing to the mirror at {} first: pause them, or try again",
            self.folder.display_path
        )
    }
}

/// Whether a check has found nothing that is worth a commit.
fn is_idle(contents: &Contents, committed: &State) -> bool {
    let positions = |state: &State| -> Vec<_> {
        state
            .ranges
            .iter()
            .map(|it| (it.etag.clone(), it.is_reconciled))
            .collect()
    };
    let state = &contents.state;
    (contents.written(), contents.deleted) == (0, 0)
        && contents.new_definition.is_none()
        && since(committed.checked_at) < IDLE_COMMIT_INTERVAL
        && (&state.options, state.default_ttl) == (&committed.options, committed.default_ttl)
        && positions(state) == positions(committed)
        && !contents.files.iter().any(|file| file.is_outdated)
}
