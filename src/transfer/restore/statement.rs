//! Runs a RESTORE of one container, or of all those in a database's backup.

use serde_json::json;

use super::prepare::Prepared;
use super::settings::Restore;
use super::version::{Found, Version, time_text};
use crate::cosmos::{Location, Resource, Throughput};
use crate::error::{Error, Result, counted, invalid};
use crate::mirror::PointInTime;
use crate::transfer::failures::Failures;
use crate::transfer::files::{MANIFEST_FILE, Manifest, check_kind};
use crate::warning::warning;
use crate::write::from_backup::check_limits;

impl Restore<'_> {
    /// Returns the number of documents changed.
    pub(crate) async fn table(&self, location: Location) -> Result<u64> {
        check_kind(&self.folder, false, "RESTORE").await?;
        let mirror = self.context.mirrors.at(self.folder.clone());
        let version = match Version::open(&mirror, self.point).await? {
            Found::Version(version) => *version,
            Found::TooEarly(first) => return Err(self.too_early_error(&first)),
        };
        let throughput = self
            .overrides
            .throughput()?
            .or(version.definition.throughput);
        let prepared = Box::pin(self.prepare(location.clone(), &mirror, version)).await?;
        self.start(&location.database, None, &[&prepared]).await?;
        self.write_and_report(prepared, throughput).await
    }

    /// Returns the number of documents changed.
    pub(crate) async fn database(&self, database: &str) -> Result<u64> {
        check_kind(&self.folder, true, "RESTORE").await?;
        if matches!(self.point, Some(PointInTime::Version(_))) {
            return Err(invalid!(
                "each container numbers its own versions: give AS OF a time, or write RESTORE TABLE"
            ));
        }
        let path = &self.folder.display_path;
        let cure = "RESTORE TABLE does not need that file";
        let manifest = Manifest::read(&self.folder)
            .await
            .map_err(|error| error.with_hint(cure))?;
        let manifest = manifest.ok_or_else(|| invalid!("there is no backup of a database at {path}, since it has no {MANIFEST_FILE}. {cure}"))?;
        let (prepared, mut failures) = self.prepare_all(database, &manifest).await?;
        let throughput = self.overrides.throughput()?.or(manifest.throughput);
        self.start(database, throughput, &prepared.iter().collect::<Vec<_>>())
            .await?;

        let (mut changed, mut done) = (0, 0);
        for prepared in prepared {
            let name = prepared.location.container.clone();
            let outcome = match failures.cost_cap_error() {
                Some(error) => Err(error),
                None => {
                    let throughput = prepared.version.definition.throughput;
                    self.write_and_report(prepared, throughput).await
                }
            };
            changed += failures
                .keep(&name, outcome)
                .inspect(|_| done += 1)
                .unwrap_or_default();
        }
        let done = counted(done, "other container");
        failures.into_result(|failed| {
            format!("the restore has failed for {failed}, and is done for {done}")
        })?;
        Ok(changed)
    }

    /// Checks every container. The failures that it returns are those that no backup has ended for.
    async fn prepare_all(
        &self,
        database: &str,
        manifest: &Manifest,
    ) -> Result<(Vec<Prepared>, Failures)> {
        let (mut refusals, mut unfinished) = (Failures::default(), Failures::default());
        let (mut prepared, mut too_early) = (Vec::new(), Vec::new());
        for (name, listed) in &manifest.containers {
            let (location, mirror) = (
                Location::new(database, name)?,
                self.context.mirrors.at(self.folder.subfolder(name)),
            );
            if let Some((original, version)) = &listed.copy_of
                && !mirror.is_backup().await?
            {
                warning!(
                    "{name} is left out, since it was only a restored copy: RESTORE TABLE makes it again FROM '{}/{original}' AS OF {version}",
                    self.folder.display_path
                );
                continue;
            }
            let failures = if listed.is_backed_up {
                &mut refusals
            } else {
                &mut unfinished
            };
            match failures.keep(name, Version::open_of(name, &mirror, self.point).await) {
                Some(Found::Version(version)) => prepared.extend(refusals.keep(
                    name,
                    Box::pin(self.prepare(location, &mirror, *version)).await,
                )),
                Some(Found::TooEarly(first)) => too_early.push((first, name)),
                None => {}
            }
        }
        refusals.into_result(|failed| format!("nothing is restored, because of {failed}. RESTORE TABLE restores any other container"))?;
        if let Some((first, _)) = too_early.iter().min().filter(|_| prepared.is_empty()) {
            return Err(self.too_early_error(first));
        }
        for (first, name) in too_early {
            warning!("{name} is left out, since its first backup was later, at {first}");
        }
        for name in prepared.iter().map(|it| &it.location.container) {
            if self.point.is_none()
                && manifest
                    .containers
                    .get(name)
                    .is_some_and(|it| it.is_dropped)
            {
                warning!("{name} is restored too, though it had been dropped by the last backup");
            }
        }
        Ok((prepared, unfinished))
    }

    fn too_early_error(&self, first: &str) -> Error {
        invalid!(
            "the backup at {} has no version as old as that: its first is of {first}",
            self.folder.display_path
        )
    }

    /// Says what the writes will cost, refuses them if they are over a limit or not confirmed, and
    /// creates the database.
    async fn start(
        &self,
        database: &str,
        throughput: Option<Throughput>,
        containers: &[&Prepared],
    ) -> Result<()> {
        let counts = containers.iter().map(|it| it.changes.counts());
        let (writes, deletes) = counts.fold((0, 0), |sum, it| (sum.0 + it.0, sum.1 + it.1));
        let charge = containers
            .iter()
            .fold(0.0, |sum, it| sum + it.estimated_charge());
        tracing::info!(
            "the restore writes {}, and deletes {deletes}. Estimate: about {charge:.0} RU",
            counted(writes, "document")
        );
        self.check_limits((writes, deletes))?;
        if let Some(confirmation) = &self.confirmation
            && containers.iter().any(|it| it.is_repeated())
        {
            confirmation.ask_about(writes + deletes, deletes).await?;
        }
        self.context.expect_documents(writes + deletes);
        let resource = Resource {
            database,
            container: None,
        };
        self.create(resource, &json!({ "id": database }), throughput)
            .await
            .map(drop)
    }

    fn check_limits(&self, (writes, deletes): (u64, u64)) -> Result<()> {
        let context = self.context;
        check_limits(
            &context.account,
            &context.statement.spending,
            writes,
            deletes,
        )
    }

    /// Writes one container. If somebody has written to it since its check, it is checked again.
    async fn write_and_report(
        &self,
        mut prepared: Prepared,
        throughput: Option<Throughput>,
    ) -> Result<u64> {
        if prepared.is_outdated().await? {
            let folder = prepared.version.contents.folder.clone();
            let mirror = self.context.mirrors.at(folder);
            prepared = Box::pin(self.prepare(prepared.location, &mirror, prepared.version)).await?;
            self.check_limits(prepared.changes.counts())?;
        }
        let (location, contents) = (prepared.location.clone(), &prepared.version.contents);
        let (version, time) = (contents.version(), time_text(contents.state.committed_at));
        let changed = Box::pin(self.write(prepared, throughput)).await?;
        tracing::info!("{location} is restored from version {version}, of {time}");
        Ok(changed)
    }
}
