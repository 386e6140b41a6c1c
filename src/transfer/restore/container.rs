//! Restores one container: first it only reads and checks, and then it writes.

use std::sync::Arc;

use datafusion::error::Result as DataFusionResult;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::{ExecutionPlan, collect};
use serde_json::Value;

use super::changes::{Changes, Comparer};
use super::keys::check_new_key;
use super::scripts::restore_scripts;
use super::settings::Restore;
use super::ttl::{SourceTtl, expiry_in_both, unexpired};
use super::version::Version;
use crate::cosmos::{
    Container, Location, Resource, Throughput, copy_definition, is_serverless, key_paths,
    none_if_not_found,
};
use crate::error::{Error, ErrorKind, Result, counted, invalid};
use crate::mirror::{Contents, Expiry, Mirror, PROGRESS_FOLDER, WholeContainer};
use crate::options::key;
use crate::plan::folder::Folder;
use crate::query::cost::CostModel;
use crate::transfer::files::Definition;
use crate::transfer::fingerprints::KeyPaths;
use crate::transfer::record::{Finished, Record, RecordFile, VersionId};
use crate::warning::warning;
use crate::write::from_backup::estimated_charge;
use crate::write::sink::CosmosSink;

/// The bounds on the files that are read at a time. Between them, there are two for each range.
const MIN_CONCURRENT_FILES: usize = 4;
const MAX_CONCURRENT_FILES: usize = 64;

/// A container whose restore has been checked, and has changed nothing yet.
pub(super) struct Prepared {
    pub(super) location: Location,
    pub(super) version: Version,
    /// That of the target, or the one that it is created with.
    definition: Value,
    /// It is `None` if the target has to be created.
    target: Option<Target>,
    record_folder: Folder,
    ttl: SourceTtl,
    expiry: Expiry,
    /// The number of the version's documents that have not expired.
    documents: u64,
    pub(super) changes: Changes,
}

/// A container that exists.
struct Target {
    container: Arc<Container>,
    reader: WholeContainer,
    record_file: RecordFile,
    record: Option<Record>,
    /// Those of the record's versions that the backup still has.
    earlier: Vec<Contents>,
    /// Its feed from before it was checked.
    positions: Vec<String>,
}

impl Restore<'_> {
    /// Checks the backup and the target, and finds what is to be written.
    pub(super) async fn prepare(
        &self,
        location: Location,
        mirror: &Mirror,
        version: Version,
    ) -> Result<Prepared> {
        let (account, task, contents) =
            (&self.context.account, &self.context.task, &version.contents);
        let record_folder =
            Folder::from_option(key::RESTORE_PROGRESS, &account.options, &task.runtime_env())?;
        let record_folder =
            record_folder.unwrap_or_else(|| mirror.folder.subfolder(PROGRESS_FOLDER));
        let mut definition = self
            .overrides
            .definition(copy_definition(&version.definition.container, &location))?;
        let mut target = None;
        if let Some(container) = none_if_not_found(account.open_container(location.clone()).await)?
        {
            container.protection(&account.options).check_write()?;
            let mut opened = self
                .open_target(container, &record_folder, contents)
                .await?;
            for version in opened.record.iter().flat_map(|record| &record.versions) {
                opened.earlier.extend(version.open(mirror).await);
            }
            definition = self.own_definition(&opened, &definition, &version.definition)?;
            target = Some(opened);
        }
        let ttl = SourceTtl {
            default_ttl: contents.state.default_ttl,
            keeps_remaining: account.options.backup().keeps_remaining_ttl,
        };
        if ttl.keeps_remaining && ttl.default_ttl.is_some() && definition["defaultTtl"].is_null() {
            return Err(invalid!(
                "nothing expires in {location}, so {} would only alter its documents: turn its TTL on, or leave the option out",
                key::KEEP_TTL.name
            ));
        }
        let expiry = expiry_in_both(contents, &definition);
        let wanted = unexpired(contents, expiry).await?;
        let comparer = Comparer {
            key_paths: KeyPaths::new(&key_paths(&definition)),
            ttl,
            task: Arc::clone(task),
        };
        let record = target.as_ref().and_then(|it| it.record.as_ref());
        let is_key_checked = record.is_some_and(|it| it.has_finished(contents));
        if key_paths(&definition) != contents.state.key_paths && !is_key_checked {
            check_new_key(&wanted, &key_paths(&definition), &location, task).await?;
        }
        let changes = match &target {
            Some(target) => self.changes_for(target, &comparer, &wanted).await?,
            None => comparer.all_of(&wanted).await?,
        };
        if let expired @ 1.. = contents.rows() - wanted.rows() {
            warning!(
                "the restore of {location} leaves out {}, whose time to live has run out since the backup. \
                 With TBLPROPERTIES (defaultTtlInSeconds = 'off'), a new container gets all",
                counted(expired, "document")
            );
        }
        Ok(Prepared {
            location,
            version,
            definition,
            target,
            record_folder,
            ttl,
            expiry,
            documents: wanted.rows(),
            changes,
        })
    }

    async fn open_target(
        &self,
        container: Arc<Container>,
        record_folder: &Folder,
        backup: &Contents,
    ) -> Result<Target> {
        let reader = WholeContainer::open(&self.context.client(&container).await?).await?;
        let record_file = RecordFile::new(
            record_folder,
            backup,
            reader.account_name(),
            container.rid(),
        );
        Ok(Target {
            record: record_file.read().await?,
            positions: reader.positions().await?,
            earlier: Vec::new(),
            container,
            reader,
            record_file,
        })
    }

    /// Returns the definition of a target that exists, which a restore never alters. It fails if the
    /// statement asks for another partition key.
    fn own_definition(
        &self,
        target: &Target,
        wanted: &Value,
        backed_up: &Definition,
    ) -> Result<Value> {
        let (location, own) = (
            &target.container.location,
            target.container.cached_details().definition.clone(),
        );
        let overridden = self.overrides.definition(own.clone())?;
        if key_paths(&overridden) != key_paths(&own) {
            return Err(invalid!(
                "{location} exists with another partition key than the statement gives: drop it, or restore to a new container"
            ));
        }
        let copy = |definition: &Value| copy_definition(definition, location);
        let has_changed = |earlier: &Contents| {
            Definition::of(earlier)
                .ok()
                .flatten()
                .is_some_and(|it| copy(&it.container) != copy(&backed_up.container))
        };
        if target.record.is_none()
            && (copy(&own) != *wanted || self.overrides.throughput()?.is_some())
        {
            warning!("{location} exists, and keeps its own definition and throughput");
        } else if target.earlier.last().is_some_and(has_changed) {
            warning!(
                "the definition in the backup has changed, and {location} keeps its own: ALTER TABLE changes it"
            );
        }
        Ok(own)
    }

    /// Finds the changes for a target that exists. Fails if it holds documents that are not the backup's.
    async fn changes_for(
        &self,
        target: &Target,
        comparer: &Comparer,
        wanted: &Contents,
    ) -> Result<Changes> {
        let location = &target.container.location;
        let Some(record) = &target.record else {
            if !target.reader.is_empty().await? {
                return Err(invalid!(
                    "{location} is not empty, and no restore from this backup has filled it: restore to a new or an \
                     empty container, and copy what you need from there"
                ));
            }
            return comparer.all_of(wanted).await;
        };
        if record.keeps_remaining_ttl != comparer.ttl.keeps_remaining {
            return Err(invalid!(
                "{location} was restored with {} = {}: keep that, or restore to a new container",
                key::KEEP_TTL.name,
                record.keeps_remaining_ttl
            ));
        }
        let untouched = record
            .finished
            .as_ref()
            .filter(|it| it.positions == target.positions);
        if let (Some(finished), [restored]) = (untouched, &target.earlier[..])
            // Under another default, an unchanged document has another time left.
            && restored.state.default_ttl == wanted.state.default_ttl
            && let Ok(restored) = unexpired(restored, finished.expiry).await
            && restored
                .rows_not_in(wanted)
                .verify_checksums()
                .await
                .is_ok()
        {
            return comparer.since(&restored, wanted).await;
        }
        let details = target.container.cached_details();
        let documents = details.documents.unwrap_or_default();
        tracing::info!(
            "{location} is read, to find what is left to restore. Estimate: about {:.0} RU",
            CostModel::new(details.documents, details.bytes)
                .scan_charge(target.container.ranges().len(), documents)
        );
        self.context.expect_documents(documents as u64);
        let changes = comparer
            .by_scan(&target.reader, wanted, &target.earlier, untouched.is_some())
            .await?;
        if changes.foreign > 0 {
            let source = if target.earlier.len() < record.versions.len() {
                "are in no version that the backup still has"
            } else {
                "another writer has added or changed since it was empty"
            };
            return Err(invalid!(
                "{location} holds documents that {source}: {}, such as {}. Delete those, or restore to a new or an empty container",
                changes.foreign,
                changes.foreign_names.join(", ")
            ));
        }
        Ok(changes)
    }

    /// Creates the target if need be, and writes to it. Returns the number of documents changed.
    pub(super) async fn write(
        &self,
        prepared: Prepared,
        throughput: Option<Throughput>,
    ) -> Result<u64> {
        let Prepared {
            location,
            version,
            definition,
            target,
            record_folder,
            ttl,
            expiry,
            documents,
            changes,
        } = prepared;
        let account = &self.context.account;
        let target = match target {
            Some(target) => target,
            None => {
                let created = self.create((&location).into(), &definition, throughput);
                let cure = "A restore also takes an empty container that you have created";
                if !created.await.map_err(|error| error.with_hint(cure))? {
                    return Err(invalid!(
                        "someone has created {location} meanwhile: run the statement again"
                    ));
                }
                account.wait_until_ready(&location, true).await;
                self.open_target(
                    account.open_container(location.clone()).await?,
                    &record_folder,
                    &version.contents,
                )
                .await?
            }
        };
        let (id, has_writes) = (VersionId::of(&version.contents), changes.counts() != (0, 0));
        let mut record = target.record.clone().unwrap_or_else(|| Record {
            target: format!("{}{location}", account.endpoint()),
            keeps_remaining_ttl: ttl.keeps_remaining,
            ..Record::default()
        });
        let (mut changed, mut bad_rows, mut is_recorded) = (0, 0, true);
        if has_writes {
            record.versions.retain(|it| *it != id);
            record.versions.push(id);
            record.finished = None;
            is_recorded = save_record(&target, &record).await?;
            let concurrent_files = (2 * target.container.ranges().len())
                .clamp(MIN_CONCURRENT_FILES, MAX_CONCURRENT_FILES);
            let sink = CosmosSink::from_backup(
                account.clone(),
                &target.container,
                changes.for_sink(ttl, concurrent_files, target.record.is_none()),
            );
            let counts = run_sink(sink, &self.context.task).await;
            (changed, bad_rows) = counts.map_err(|error| {
                let would_recur = matches!(
                    error.kind(),
                    ErrorKind::InvalidData | ErrorKind::InvalidInput | ErrorKind::AlreadyExists
                );
                if is_recorded && !would_recur {
                    error.with_hint("Run the statement again to go on")
                } else {
                    error
                }
            })?;
        }
        let earlier = target
            .earlier
            .iter()
            .filter_map(|it| Definition::of(it).ok()??.scripts);
        let (earlier, wanted): (Vec<_>, _) =
            (earlier.flatten().collect(), version.definition.scripts);
        match wanted {
            Some(wanted) => (restore_scripts(account, &location, &wanted, &earlier).await)
                .map_err(|error| error.with_hint("Its documents are restored"))?,
            None => warning!(
                "{location} gets no stored procedures, triggers or UDFs, since the backup could not read them"
            ),
        }
        if bad_rows == 0 {
            record.versions = vec![id];
            record.finished = finish(&target, has_writes, documents, expiry).await?;
        }
        if is_recorded {
            save_record(&target, &record).await?;
        } else if target.record_file.write(&record).await.is_ok() {
            tracing::info!("the record of this restore is saved after all");
        }
        Ok(changed)
    }

    /// Creates a database or a container. Returns false if it exists.
    pub(super) async fn create(
        &self,
        resource: Resource<'_>,
        definition: &Value,
        throughput: Option<Throughput>,
    ) -> Result<bool> {
        let admin = self.context.account.admin();
        match admin.create(resource, definition, throughput).await {
            Err(error) if throughput.is_some() && is_serverless(&error) => {
                warning!("{resource} gets no throughput, since its account is serverless");
                admin.create(resource, definition, None).await
            }
            is_created => is_created,
        }
    }
}

impl Prepared {
    /// What its writes are expected to cost.
    pub(super) fn estimated_charge(&self) -> f64 {
        let ((writes, deletes), bytes) = (
            self.changes.counts(),
            self.version.contents.document_bytes(),
        );
        let replaces = self
            .target
            .as_ref()
            .is_some_and(|it| it.record.as_ref().is_some_and(|it| it.finished.is_some()));
        writes as f64 * estimated_charge(&self.definition, bytes, replaces)
            + deletes as f64 * estimated_charge(&self.definition, bytes, false)
    }

    /// Whether an earlier restore has put documents in the target, which this one may replace.
    pub(super) fn is_repeated(&self) -> bool {
        self.target.as_ref().is_some_and(|it| it.record.is_some())
    }

    /// Whether the target exists, and may have been written to since it was checked.
    pub(super) async fn is_outdated(&self) -> Result<bool> {
        match &self.target {
            Some(target) => Ok(target.reader.positions().await? != target.positions),
            None => Ok(false),
        }
    }
}

/// Returns false if a first restore has to do without a record, as from a folder that is read-only.
async fn save_record(target: &Target, record: &Record) -> Result<bool> {
    let option = key::RESTORE_PROGRESS.name;
    match target.record_file.write(record).await {
        Ok(()) => Ok(true),
        Err(error) if target.record.is_none() => {
            warning!(
                "this restore cannot be resumed or run again, unless {option} names a folder for its progress: {error}"
            );
            Ok(false)
        }
        Err(error) => Err(error),
    }
}

/// Counts the target, and returns what the next restore needs to trust it, if it has `documents`.
async fn finish(
    target: &Target,
    has_written: bool,
    documents: u64,
    expiry: Expiry,
) -> Result<Option<Finished>> {
    let positions = if has_written {
        target.reader.positions().await?
    } else {
        target.positions.clone()
    };
    let Some(stored) = target.reader.count().await? else {
        return Ok(None);
    };
    // An expired document may be gone, or be counted until it is purged.
    let may_have_expired = target.container.cached_details().definition["defaultTtl"].is_number();
    if stored != documents && !may_have_expired {
        warning!(
            "{} holds {}, and the backup has {documents}. Another writer may be at work: cosmos_diff shows the difference",
            target.container.location,
            counted(stored, "document")
        );
    }
    Ok((stored == documents).then_some(Finished { positions, expiry }))
}

/// Runs the plan of a write. Returns the numbers of documents changed, and of bad rows left out.
async fn run_sink(
    plan: DataFusionResult<Arc<dyn ExecutionPlan>>,
    task: &Arc<TaskContext>,
) -> Result<(u64, u64)> {
    let run = async {
        let plan = plan?;
        collect(Arc::clone(&plan), Arc::clone(task)).await?;
        let metrics = plan.metrics().unwrap_or_default();
        let count = |name| {
            metrics
                .sum_by_name(name)
                .map_or(0, |it| it.as_usize() as u64)
        };
        Ok((count("written"), count("failed")))
    };
    (run.await).map_err(|error| {
        Error::find(&error)
            .cloned()
            .unwrap_or_else(|| invalid!("{error}"))
    })
}
