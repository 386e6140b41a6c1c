//! `BACKUP`: loads or refreshes a mirror of each container, and commits its definition with it.

use std::sync::Arc;

use futures::{StreamExt, stream};

use super::context::TransferContext;
use super::failures::Failures;
use super::files::{Definition, LastBackup, Manifest, check_kind, to_stored, with_cure};
use super::fresh_copy::Originals;
use crate::cosmos::{Container, Location, Resource, Throughput};
use crate::error::{Error, ErrorKind, Result, counted, invalid};
use crate::mirror::{Commit, Mirror, commit_path, storage};
use crate::options::key;
use crate::plan::folder::Folder;
use crate::query::cost::CostModel;
use crate::warning::warning;

/// An account has a small budget for metadata requests.
const CONCURRENT_OPENS: usize = 4;
/// About what it costs to learn that a range has not changed.
const IDLE_RANGE_CHARGE: f64 = 1.0;

/// How much of each container's stored data a backup checks for damage.
const VERIFIED_BYTES: u64 = 1 << 30;

/// One BACKUP statement.
pub(crate) struct Backup<'a> {
    pub(crate) context: &'a TransferContext,
    pub(crate) folder: Folder,
    /// Whether every container is loaded again.
    pub(crate) is_full: bool,
}

/// What the backup of one container has done.
pub(crate) struct BackedUp {
    pub(crate) container: String,
    pub(crate) commit: Commit,
    pub(crate) request_charge: f64,
}

/// A container whose backup can begin.
struct Prepared {
    container: Arc<Container>,
    mirror: Arc<Mirror>,
    /// The number of documents that a load has yet to read, or `None` if only changes are read.
    to_load: Option<usize>,
    /// That of the last backup of the same container.
    earlier: Option<Definition>,
}

impl Backup<'_> {
    pub(crate) async fn table(&self, location: Location) -> Result<Vec<BackedUp>> {
        check_kind(&self.folder, false, "BACKUP").await?;
        let prepared = self.prepare(location, self.folder.clone()).await?;
        self.announce(&[&prepared]);
        Ok(vec![self.back_up(prepared).await?])
    }

    pub(crate) async fn database(mut self, database: &str) -> Result<Vec<BackedUp>> {
        self.folder.is_private = false;
        let mut names = self.context.account.admin().containers(database).await?;
        names.sort();
        let (mut manifest, mut failures) =
            (self.manifest(database, &names).await?, Failures::default());
        let prepare = async |name: &String| {
            self.prepare(Location::new(database, name)?, self.folder.subfolder(name))
                .await
        };
        let outcomes: Vec<_> = names.iter().map(prepare).collect();
        let outcomes: Vec<_> = stream::iter(outcomes)
            .buffered(CONCURRENT_OPENS)
            .collect()
            .await;
        let prepared = names
            .iter()
            .zip(outcomes)
            .filter_map(|(name, it)| Some((name, failures.keep(name, it)?)));
        let prepared = self
            .without_fresh_copies(prepared.collect(), &mut manifest)
            .await;
        // A backup that is refused as a whole, such as another account's, changes nothing.
        if !prepared.is_empty() || names.is_empty() {
            manifest.write(&self.folder).await?;
        }
        self.announce(&prepared.iter().map(|(_, it)| it).collect::<Vec<_>>());

        let mut results = Vec::new();
        for (name, prepared) in prepared {
            let outcome = match failures.cost_cap_error() {
                Some(error) => Err(error),
                None => self.back_up(prepared).await,
            };
            let Some(result) = failures.keep(name, outcome) else {
                continue;
            };
            results.push(result);
            let listed = manifest.containers.entry(name.clone()).or_default();
            if !std::mem::replace(&mut listed.is_backed_up, true) {
                manifest.write(&self.folder).await?;
            }
        }
        let done = counted(results.len(), "other container");
        failures.into_result(|failed| {
            format!("the backup has failed for {failed}, and is done for {done}")
        })?;
        Ok(results)
    }

    /// Leaves out each new container that is only a restore of another's last backup.
    async fn without_fresh_copies<'a>(
        &self,
        prepared: Vec<(&'a String, Prepared)>,
        manifest: &mut Manifest,
    ) -> Vec<(&'a String, Prepared)> {
        if self.is_full || manifest.containers.values().all(|it| it.is_backed_up) {
            return prepared;
        }
        let (originals, mut rest) = (
            Originals::find(self.context, &self.folder, manifest).await,
            Vec::new(),
        );
        for (name, prepared) in prepared {
            let listed = manifest.containers.entry(name.clone()).or_default();
            if !listed.is_backed_up {
                listed.copy_of =
                    (originals.of(self.context, &prepared.container).await).unwrap_or_default();
            }
            match &listed.copy_of {
                Some((original, version)) => warning!(
                    "{name} is not read yet, since it is an unchanged restore of the last backup of {original}, version \
                     {version}. It is backed up after either has changed, or now by BACKUP TABLE to {}/{name}",
                    self.folder.display_path
                ),
                None => rest.push((name, prepared)),
            }
        }
        rest
    }

    /// Returns the manifest as it is to be while the database has these containers.
    async fn manifest(&self, database: &str, names: &[String]) -> Result<Manifest> {
        check_kind(&self.folder, true, "BACKUP").await?;
        let path = &self.folder.display_path;
        let stored = Manifest::read(&self.folder).await;
        let stored = stored
            .map_err(|error| error.with_hint("If you delete that file, BACKUP writes it again"))?;
        let mut manifest = stored.unwrap_or(Manifest {
            database: database.to_owned(),
            ..Manifest::default()
        });
        if manifest.database != database {
            return Err(invalid!(
                "{path} is a backup of the database {}: give {database} a folder of its own",
                manifest.database
            ));
        }
        let account = self.context.account.admin().read_account().await?.name;
        if let Some(own) = manifest.account.replace(account.clone())
            && own != account
            && !self.is_full
        {
            return Err(other_account_error(path, &own, &account));
        }
        let listing = storage::list(&self.folder).await?;
        let folders: Vec<&str> = listing
            .common_prefixes
            .iter()
            .filter_map(|it| it.filename())
            .collect();
        for &name in &folders {
            if !manifest
                .containers
                .get(name)
                .is_some_and(|it| it.is_backed_up)
                && let Ok(contents) = self
                    .context
                    .mirrors
                    .at(self.folder.subfolder(name))
                    .committed()
                    .await
                && contents.state.container == Location::new(database, name)?
                && contents.definition().is_some()
            {
                manifest
                    .containers
                    .entry(name.to_owned())
                    .or_default()
                    .is_backed_up = true;
            }
        }
        for name in names {
            manifest.containers.entry(name.clone()).or_default().copy_of = None;
        }
        manifest.containers.retain(|name, listed| {
            let was_dropped = std::mem::replace(&mut listed.is_dropped, !names.contains(name));
            let has_backup = listed.is_backed_up && folders.contains(&name.as_str());
            if listed.is_dropped && has_backup && !was_dropped {
                warning!("{database}/{name} has been dropped. It stays in the backup until you delete {path}/{name}");
            } else if listed.is_backed_up && !has_backup {
                warning!("the folder {path}/{name} is gone, and with it the earlier backups of that container");
            }
            has_backup || !listed.is_dropped
        });
        let resource = Resource {
            database,
            container: None,
        };
        manifest.throughput = self.throughput(resource, manifest.throughput).await;
        Ok(manifest)
    }

    /// Opens a container and its mirror, and decides whether it must be loaded.
    async fn prepare(&self, location: Location, folder: Folder) -> Result<Prepared> {
        let container = self.context.account.open_container(location).await?;
        let (mirror, location) = (self.context.mirrors.at(folder), &container.location);
        let (path, mut earlier, mut needs_load) = (&mirror.folder.display_path, None, true);
        let state = mirror.state().await.map_err(with_cure)?;
        if !self.is_full
            && let Ok(last) = LastBackup::read(&mirror.folder).await
            && state.as_ref().is_none_or(|it| it.version < last.version)
        {
            return Err(invalid!(
                "{path} has lost {}, of its last backup: put the file back, or add FULL to go on without it",
                commit_path(last.version)
            ));
        }
        if let Some(state) = state {
            check_is_own(&mirror, &state.container, location)?;
            let account = container.read_account().await?.name;
            if state.account != account && !self.is_full {
                return Err(other_account_error(path, &state.account, &account));
            }
            let is_same = state.account == account && state.container_rid == container.rid();
            if !is_same && !self.is_full {
                warning!(
                    "{location} was deleted and made again, so it is loaded anew. AS OF gives the earlier one for as long as backup.retention keeps it"
                );
            }
            needs_load = self.is_full || !is_same;
            let check = async {
                let contents = mirror.committed().await?;
                if !needs_load {
                    contents.check_files_exist().await?;
                    contents.verify_some_checksums(VERIFIED_BYTES).await?;
                }
                Definition::of(&contents)
            };
            earlier = match check.await {
                Ok(definition) => definition.filter(|_| is_same),
                Err(_) if needs_load => None,
                Err(error) => {
                    return Err(error.with_hint("BACKUP ... FULL loads the container again"));
                }
            };
            mirror.clear_cache().await;
        }
        let documents = container.cached_details().documents.unwrap_or_default();
        let to_load = documents.saturating_sub(mirror.saved_documents().await as usize);
        Ok(Prepared {
            container,
            mirror,
            to_load: needs_load.then_some(to_load),
            earlier,
        })
    }

    /// Says what the statement will cost.
    fn announce(&self, containers: &[&Prepared]) {
        let (mut documents, mut charge) = (0, 0.0);
        for Prepared {
            container, to_load, ..
        } in containers
        {
            let (details, ranges) = (container.cached_details(), container.ranges().len());
            let model = CostModel::new(details.documents, details.bytes);
            charge += IDLE_RANGE_CHARGE * ranges as f64
                + to_load.map_or(0.0, |it| model.scan_charge(ranges, it));
            documents += to_load.unwrap_or_default();
        }
        self.context.expect_documents(documents as u64);
        let loads = containers.iter().filter(|it| it.to_load.is_some()).count();
        let loads = (loads > 0).then(|| {
            format!(
                "about {} of {}",
                counted(documents, "document"),
                counted(loads, "container")
            )
        });
        let changed = containers.iter().filter(|it| it.to_load.is_none()).count();
        let changes =
            (changed > 0).then(|| format!("the changes of {}", counted(changed, "container")));
        let parts: Vec<String> = loads.into_iter().chain(changes).collect();
        if !parts.is_empty() {
            let more = if changed > 0 {
                ", and 1 RU for each KB that has changed"
            } else {
                ""
            };
            tracing::info!(
                "the backup reads {}. Estimate: about {charge:.0} RU{more}",
                parts.join(", and ")
            );
        }
    }

    async fn back_up(&self, prepared: Prepared) -> Result<BackedUp> {
        let Prepared {
            container,
            mirror,
            to_load,
            earlier,
        } = prepared;
        let (location, options) = (&container.location, &self.context.account.options);
        // On a disk that ignores case, an earlier container of this statement may have taken the folder.
        if let Some(state) = mirror.state().await? {
            check_is_own(&mirror, &state.container, location)?;
        }
        let mut account = self.context.account.clone();
        // The retention that a session has for its mirrors must not shorten a backup's.
        account.options = options.clone().without(key::RETENTION);
        if options.is_set(key::BACKUP_RETENTION) || !mirror.is_backup().await? {
            let retention = humantime::format_duration(options.backup().retention);
            account
                .options
                .store(key::RETENTION, &retention.to_string())?;
        }
        let client = self.context.client_for(&account, &container).await?;

        let scripts = self.context.account.admin().scripts(location).await;
        let (earlier_throughput, earlier_scripts) = earlier
            .map(|it| (it.throughput, it.scripts))
            .unwrap_or_default();
        let definition = to_stored(&Definition {
            container: container.refresh_details().await?.definition.clone(),
            throughput: self.throughput(location.into(), earlier_throughput).await,
            scripts: scripts.clone().ok().or(earlier_scripts),
        });
        let commit = match to_load {
            Some(_) => Box::pin(mirror.load(&client, Some(&definition))).await,
            None => Box::pin(mirror.refresh(&client, Some(&definition))).await,
        };
        mirror.clear_cache().await;
        let commit = commit?;
        LastBackup {
            version: commit.version,
        }
        .write(&mirror.folder)
        .await?;
        match scripts {
            Err(error) if matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Throttled) => {
                return Err(error.with_hint("Its documents are backed up"));
            }
            Err(error) => warning!("the backup has no current scripts: {error}"),
            Ok(_) => {}
        }
        Ok(BackedUp {
            container: location.container.clone(),
            commit,
            request_charge: client.meter.usage().request_charge,
        })
    }

    /// Reads the throughput. If it cannot be read, it warns and returns the `earlier` one.
    async fn throughput(
        &self,
        resource: Resource<'_>,
        earlier: Option<Throughput>,
    ) -> Option<Throughput> {
        let throughput = self.context.account.admin().throughput(resource).await;
        throughput.unwrap_or_else(|error| {
            warning!("the backup has no current throughput: {error}");
            earlier
        })
    }
}

fn check_is_own(mirror: &Mirror, stored: &Location, location: &Location) -> Result<()> {
    if stored == location {
        return Ok(());
    }
    Err(invalid!(
        "{} is a backup of {stored}: give {location} a folder of its own",
        mirror.folder.display_path
    ))
}

fn other_account_error(path: &str, own: &str, account: &str) -> Error {
    invalid!(
        "{path} is a backup from the account {own}, not {account}: use another folder, or add FULL \
         to make this account's documents its next version"
    )
}
