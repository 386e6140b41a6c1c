//! A mirror in a session: what its statements do, and the contents that it keeps between them.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use datafusion::object_store::ObjectMeta;

use super::check::{Extent, check, check_is_source};
use super::commit::{Commit, Operation, commit};
use super::contents::{Contents, state_of};
use super::delta::log::Log;
use super::load::{check_is_unused, delete_progress, load};
use super::source::{Budget, Source, Stop};
use super::state::{State, since};
use crate::cosmos::{AccountDetails, DocumentClient, Location};
use crate::error::{Error, Result, invalid};
use crate::lock::lock;
use crate::options::key;
use crate::plan::folder::Folder;

/// A refresh that finds no change commits only after this long, to record the time of its check.
const IDLE_COMMIT_INTERVAL: Duration = Duration::from_secs(300);
/// How often a statement starts again because another writer has committed first.
const MAX_ATTEMPTS: usize = 10;
/// How long the service's clock is worked out from an earlier reading.
const ACCOUNT_TTL: Duration = Duration::from_secs(60);

/// The mirrors that a session has used, by their folders.
#[derive(Debug, Default)]
pub(crate) struct Mirrors {
    by_path: Mutex<HashMap<String, Arc<Mirror>>>,
    /// The containers for which a mirror has been advised.
    advised: Mutex<HashSet<Location>>,
}

impl Mirrors {
    /// Returns the mirror in a folder, which need not hold one yet.
    pub(crate) fn at(&self, mut folder: Folder) -> Arc<Mirror> {
        // Other programs read it, perhaps as another user.
        folder.is_private = false;
        let mut mirrors = lock(&self.by_path);
        let mirror = mirrors
            .entry(folder.display_path.clone())
            .or_insert_with(|| {
                Arc::new(Mirror {
                    folder,
                    cache: Default::default(),
                    account: Mutex::default(),
                })
            });
        Arc::clone(mirror)
    }

    pub(crate) fn is_empty(&self) -> bool {
        lock(&self.by_path).is_empty()
    }

    /// Returns true the first time that it is asked of a container.
    pub(crate) fn is_first_advice(&self, container: &Location) -> bool {
        lock(&self.advised).insert(container.clone())
    }
}

/// Names an earlier version.
#[derive(Debug, Clone, Copy)]
pub(crate) enum PointInTime {
    Version(u64),
    /// The version that was the latest at this time, in milliseconds.
    Time(i64),
}

/// A mirror's folder.
pub(crate) struct Mirror {
    pub(crate) folder: Folder,
    /// It is locked during a check, so that two statements do not pay for the same changes.
    cache: tokio::sync::Mutex<Option<Cached>>,
    /// The account, with its endpoint and the time when it was read.
    account: Mutex<Option<(AccountDetails, String, Instant)>>,
}

impl std::fmt::Debug for Mirror {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Mirror({})", self.folder.display_path)
    }
}

/// The latest version that has been seen.
struct Cached {
    commit_file: ObjectMeta,
    committed: Arc<Contents>,
    /// With the changes that queries have fetched since.
    newest: Arc<Contents>,
}

impl Mirror {
    /// Returns the latest version, with any changes that the session has fetched since. Returns
    /// `None` if the folder holds no table. It sends no request to the account.
    pub(crate) async fn latest(&self) -> Result<Option<Arc<Contents>>> {
        let mut cache = self.cache.lock().await;
        Ok(self
            .reload(&mut cache)
            .await?
            .map(|it| Arc::clone(&it.newest)))
    }

    /// Returns the latest version as it is stored.
    pub(crate) async fn committed(&self) -> Result<Arc<Contents>> {
        let mut cache = self.cache.lock().await;
        Ok(Arc::clone(&self.existing(&mut cache).await?.committed))
    }

    /// Returns the state of the latest version, even if another program has changed its rows.
    pub(crate) async fn state(&self) -> Result<Option<State>> {
        let log = Log::list(&self.folder).await?;
        let Some((version, _)) = log.latest() else {
            return Ok(None);
        };
        state_of(&log.snapshot(version).await?, &self.folder).map(Some)
    }

    async fn reload<'a>(&self, cache: &'a mut Option<Cached>) -> Result<Option<&'a mut Cached>> {
        let log = Log::list(&self.folder).await?;
        let Some((version, file)) = log.latest() else {
            return Ok(None);
        };
        if cache.as_ref().is_none_or(|it| it.commit_file != *file) {
            let committed = Arc::new(Contents::read(&self.folder, &log, version).await?);
            *cache = Some(Cached {
                commit_file: file.clone(),
                newest: Arc::clone(&committed),
                committed,
            });
        }
        Ok(cache.as_mut())
    }

    async fn existing<'a>(&self, cache: &'a mut Option<Cached>) -> Result<&'a mut Cached> {
        self.reload(cache)
            .await?
            .ok_or_else(|| self.missing_error())
    }

    pub(crate) fn missing_error(&self) -> Error {
        invalid!(
            "there is no mirror at {}: CREATE MIRROR loads one",
            self.folder.display_path
        )
    }

    async fn source(
        &self,
        client: &Arc<DocumentClient>,
        extent: Extent,
        budget: Option<Budget>,
    ) -> Result<Source> {
        let (container, endpoint) = (
            &client.container,
            client.options.text(key::ENDPOINT).unwrap_or_default(),
        );
        let account = async {
            let known = lock(&self.account).clone();
            if let Some((mut account, _, read_at)) =
                known.filter(|(_, known, at)| known == endpoint && at.elapsed() < ACCOUNT_TTL)
            {
                account.now = account
                    .now
                    .saturating_add_unsigned(read_at.elapsed().as_secs());
                return Ok(account);
            }
            let account = container.read_account().await?;
            *lock(&self.account) = Some((account.clone(), endpoint.to_owned(), Instant::now()));
            Ok(account)
        };
        let details = async {
            match extent {
                Extent::Writes => container.details().await,
                Extent::WritesAndDeletes => container.refresh_details().await,
            }
        };
        let (account, details) = futures::try_join!(account, details)?;
        Ok(Source::new(client, account, details, budget))
    }

    /// Frees the memory of the contents.
    pub(crate) async fn clear_cache(&self) {
        self.cache.lock().await.take();
    }

    /// Fails unless the contents are of the client's container.
    pub(crate) async fn check_is_of(
        &self,
        contents: &Contents,
        client: &Arc<DocumentClient>,
    ) -> Result<()> {
        let source = self.source(client, Extent::Writes, None).await?;
        check_is_source(&contents.state, &self.folder, &source, &source.details)
    }

    /// Returns the latest version with the container's changes since. It writes nothing.
    pub(crate) async fn current(
        &self,
        client: &Arc<DocumentClient>,
        extent: Extent,
        budget: Budget,
    ) -> Result<Arc<Contents>, Stop> {
        let mut cache = self.cache.lock().await;
        let cached = self.existing(&mut cache).await?;
        let (mut contents, source) = (
            Contents::clone(&cached.newest),
            self.source(client, extent, Some(budget)).await?,
        );
        Box::pin(check(&mut contents, &source, extent)).await?;
        cached.newest = Arc::new(contents);
        Ok(Arc::clone(&cached.newest))
    }

    /// Commits the container's changes. Without any, it returns the latest version.
    pub(crate) async fn refresh(&self, client: &Arc<DocumentClient>) -> Result<Commit> {
        self.commit_with(Operation::Refresh, Some(client)).await
    }

    /// Deletes every earlier version and every deleted row from storage.
    pub(crate) async fn vacuum(&self) -> Result<()> {
        self.commit_with(Operation::Vacuum, None).await?;
        delete_progress(&self.folder).await
    }

    /// Commits a version, with the container's changes if there is a client.
    async fn commit_with(
        &self,
        operation: Operation,
        client: Option<&Arc<DocumentClient>>,
    ) -> Result<Commit> {
        for _ in 0..MAX_ATTEMPTS {
            let (committed, newest) = {
                let mut cache = self.cache.lock().await;
                let cached = self.existing(&mut cache).await?;
                (Arc::clone(&cached.committed), Arc::clone(&cached.newest))
            };
            let attempt = async {
                let mut contents = Contents::clone(if client.is_some() {
                    &newest
                } else {
                    &committed
                });
                if let Some(client) = client {
                    contents.state.store_options(&client.options);
                    let source = self.source(client, Extent::WritesAndDeletes, None).await?;
                    check(&mut contents, &source, Extent::WritesAndDeletes).await?;
                    if is_idle(&contents, &committed.state) {
                        return Ok(Some(self.keep_check(contents).await));
                    }
                }
                commit(contents, operation).await
            };
            match Box::pin(attempt).await {
                Ok(Some(commit)) => return Ok(commit),
                // Another writer's VACUUM may have deleted a file that this attempt needed.
                Err(error) if !self.has_version_after(committed.version()).await => {
                    return Err(error);
                }
                Ok(None) | Err(_) => {}
            }
        }
        Err(self.busy_error())
    }

    /// Remembers a check that found no change.
    async fn keep_check(&self, contents: Contents) -> Commit {
        let commit = Commit {
            version: contents.version(),
            written: Some(0),
            deleted: Some(0),
            ..Commit::default()
        };
        if let Some(cached) = self
            .cache
            .lock()
            .await
            .as_mut()
            .filter(|it| it.committed.version() == commit.version)
        {
            cached.newest = Arc::new(contents);
        }
        commit
    }

    async fn has_version_after(&self, version: u64) -> bool {
        let log = Log::list(&self.folder).await;
        log.is_ok_and(|log| log.latest().is_some_and(|(latest, _)| latest > version))
    }

    fn busy_error(&self) -> Error {
        invalid!(
            "other writers keep committing to the mirror at {} first: try again",
            self.folder.display_path
        )
    }

    /// Loads the whole container, as the first version or in place of the rows of the latest.
    pub(crate) async fn load(&self, client: &Arc<DocumentClient>) -> Result<Commit> {
        let log = Log::list(&self.folder).await?;
        let (version, current) = match log.latest() {
            Some((latest, _)) => (
                latest + 1,
                Some(state_of(&log.snapshot(latest).await?, &self.folder)?),
            ),
            None => (0, check_is_unused(&self.folder).await.map(|()| None)?),
        };
        let source = self.source(client, Extent::WritesAndDeletes, None).await?;
        let mut contents = Box::pin(load(&self.folder, &source, version, current.as_ref())).await?;
        contents.state.store_options(&client.options);
        let files_version = contents.state.version;
        for _ in 0..MAX_ATTEMPTS {
            let log = Log::list(&self.folder).await?;
            if let Some((latest, _)) = log.latest() {
                let snapshot = log.snapshot(latest).await?;
                let state = state_of(&snapshot, &self.folder)?;
                if current.is_none() {
                    // Another first load has ended sooner.
                    return self.refresh(client).await;
                }
                if state.first_version >= files_version {
                    return Err(invalid!(
                        "the mirror at {} was cleaned up during the load, whose files are gone: load it again",
                        self.folder.display_path
                    ));
                }
                (contents.state.first_version, contents.state.committed_at) =
                    (state.first_version, state.committed_at);
                contents.base = Some(Arc::new(snapshot));
            }
            let source = self.source(client, Extent::WritesAndDeletes, None).await?;
            Box::pin(check(&mut contents, &source, Extent::WritesAndDeletes)).await?;
            if let Some(commit) = Box::pin(commit(contents.clone(), Operation::Load)).await? {
                delete_progress(&self.folder).await?;
                return Ok(commit);
            }
        }
        Err(self.busy_error())
    }

    /// Returns the log, and its first and last versions that can be read.
    async fn kept_versions(&self) -> Result<(Log, u64, u64)> {
        let log = Log::list(&self.folder).await?;
        let (latest, _) = log.latest().ok_or_else(|| self.missing_error())?;
        let first = state_of(&log.snapshot(latest).await?, &self.folder)?.first_version;
        Ok((log, first, latest))
    }

    /// Returns the versions that can be read, newest first.
    pub(crate) async fn history(&self) -> Result<Vec<Commit>> {
        let (log, first, latest) = self.kept_versions().await?;
        let infos = log.commit_infos((first..=latest).rev()).await?;
        Ok((first..=latest)
            .rev()
            .zip(&infos)
            .map(|(version, info)| Commit::from_info(version, info))
            .collect())
    }

    /// Returns an earlier version.
    pub(crate) async fn at(&self, point: PointInTime) -> Result<Contents> {
        let (log, first, latest) = self.kept_versions().await?;
        let version = match point {
            PointInTime::Version(version) => {
                Some(version).filter(|it| (first..=latest).contains(it))
            }
            PointInTime::Time(time) => log.version_at(time, first).await?,
        };
        let version = version.ok_or_else(|| {
            invalid!(
                "the mirror at {} has no such version: it has {first} to {latest}, whose times \
                 DESCRIBE HISTORY gives",
                self.folder.display_path
            )
        })?;
        Contents::read(&self.folder, &log, version).await
    }
}

/// Whether a check has found nothing that is worth a commit.
fn is_idle(contents: &Contents, committed: &State) -> bool {
    let (state, positions) = (&contents.state, |state: &State| {
        let ranges = state.ranges.iter();
        ranges
            .map(|it| (it.etag.clone(), it.is_reconciled))
            .collect::<Vec<_>>()
    });
    (contents.written(), contents.deleted) == (0, 0)
        && since(committed.checked_at) < IDLE_COMMIT_INTERVAL
        && (&state.options, state.default_ttl) == (&committed.options, committed.default_ttl)
        && positions(state) == positions(committed)
        && !contents.files.iter().any(|file| file.is_outdated)
}
