//! A mirror in a session: its versions, and the contents that it keeps between statements.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use datafusion::object_store::ObjectMeta;

use super::check::{Extent, check, check_is_source};
use super::commit::Commit;
use super::contents::{Contents, state_of};
use super::delta::log::Log;
use super::delta::snapshot::Snapshot;
use super::source::{Budget, Source, Stop};
use super::state::{DEFINITION_DOMAIN, State};
use crate::cosmos::{AccountDetails, DocumentClient, Location};
use crate::error::{Error, Result, invalid};
use crate::lock::lock;
use crate::options::key;
use crate::plan::folder::Folder;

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
    /// A check that was given up, with the reason. The changes since a version only grow.
    over_budget: Option<(Extent, Budget, String)>,
    /// The last check, with the time when it began.
    checked: Option<(Extent, Instant)>,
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
        let snapshot = self.latest_snapshot().await?;
        snapshot.map(|it| state_of(&it, &self.folder)).transpose()
    }

    /// Whether a backup has committed a definition to it.
    pub(crate) async fn is_backup(&self) -> Result<bool> {
        let snapshot = self.latest_snapshot().await?;
        Ok(snapshot.is_some_and(|it| it.domains.contains_key(DEFINITION_DOMAIN)))
    }

    /// Reads the latest version from the log, if there is one.
    pub(super) async fn latest_snapshot(&self) -> Result<Option<Snapshot>> {
        let log = Log::list(&self.folder).await?;
        match log.latest() {
            Some((version, _)) => log.snapshot(version).await.map(Some),
            None => Ok(None),
        }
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
                over_budget: None,
                checked: None,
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

    pub(super) async fn source(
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
        // A mirror's rows would pass for the real values, also when they are written back.
        if let Some((finding, cure)) = container.protection(&client.options).findings().first() {
            return Err(invalid!("{finding}, so it cannot be mirrored. {cure}"));
        }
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
        let asked_at = Instant::now();
        let mut cache = self.cache.lock().await;
        let cached = self.existing(&mut cache).await?;
        // A check that has begun while this statement waited has seen all that its own would.
        if cached
            .checked
            .is_some_and(|(done, began)| done >= extent && began > asked_at)
        {
            return Ok(Arc::clone(&cached.newest));
        }
        let began = Instant::now();
        if let Some((tried, exceeded, reason)) = &cached.over_budget
            && *tried <= extent
            && (budget.request_units <= exceeded.request_units && budget.bytes <= exceeded.bytes)
        {
            return Err(Stop::OverBudget(reason.clone()));
        }
        let source = self.source(client, extent, Some(budget)).await?;
        let mut contents = Contents::clone(&cached.newest);
        let checked = Box::pin(check(&mut contents, &source, extent)).await;
        if let Err(Stop::OverBudget(reason)) = &checked {
            cached.over_budget = Some((extent, budget, reason.clone()));
        }
        checked?;
        (cached.newest, cached.checked) = (Arc::new(contents), Some((extent, began)));
        Ok(Arc::clone(&cached.newest))
    }

    /// Remembers the contents after a check, unless there is a later version.
    pub(super) async fn keep(&self, contents: Contents) {
        let mut cache = self.cache.lock().await;
        if let Some(cached) = cache
            .as_mut()
            .filter(|it| it.committed.version() == contents.version())
        {
            (cached.newest, cached.checked) = (Arc::new(contents), None);
        }
    }

    /// Returns the log, and its first and last versions that can be read.
    async fn kept_versions(&self) -> Result<(Log, u64, u64)> {
        let log = Log::list(&self.folder).await?;
        let (latest, _) = log.latest().ok_or_else(|| self.missing_error())?;
        let first = state_of(&log.snapshot(latest).await?, &self.folder)?.first_version;
        let first = first.max(log.earliest());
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

    /// Returns the earliest version that can be read.
    pub(crate) async fn earliest(&self) -> Result<Commit> {
        let (log, first, _) = self.kept_versions().await?;
        log_entry(&log, first).await
    }

    /// Returns what the log says of a version.
    pub(crate) async fn commit(&self, version: u64) -> Result<Commit> {
        log_entry(&Log::list(&self.folder).await?, version).await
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
        let what = match point {
            PointInTime::Version(_) => "such version",
            PointInTime::Time(_) => "version as old as that",
        };
        let version = version.ok_or_else(|| {
            invalid!(
                "the mirror at {} has no {what}: it has {first} to {latest}, whose times DESCRIBE \
                 HISTORY gives",
                self.folder.display_path
            )
        })?;
        Contents::read(&self.folder, &log, version).await
    }
}

async fn log_entry(log: &Log, version: u64) -> Result<Commit> {
    let info = log.commit_infos([version].into_iter()).await?.pop();
    Ok(Commit::from_info(version, &info.unwrap_or_default()))
}
