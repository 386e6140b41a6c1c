//! Checks the restore of one container, and finds what it has to write. It only reads.

use std::sync::Arc;

use serde_json::Value;

use super::changes::{Changes, Comparer};
use super::keys::check_new_key;
use super::settings::Restore;
use super::ttl::{SourceTtl, expiry_in_both, unexpired};
use super::version::Version;
use crate::cosmos::{Container, Location, copy_definition, key_paths, none_if_not_found};
use crate::error::{Result, counted, invalid};
use crate::mirror::{Contents, Expiry, Mirror, PROGRESS_FOLDER, WholeContainer};
use crate::options::key;
use crate::plan::folder::Folder;
use crate::query::cost::CostModel;
use crate::transfer::files::Definition;
use crate::transfer::fingerprints::KeyPaths;
use crate::transfer::record::{Record, RecordFile};
use crate::warning::warning;
use crate::write::from_backup::estimated_charge;

/// A container whose restore has been checked, and has changed nothing yet.
pub(super) struct Prepared {
    pub(super) location: Location,
    pub(super) version: Version,
    /// That of the target, or the one that it is created with.
    pub(super) definition: Value,
    /// It is `None` if the target has to be created.
    pub(super) target: Option<Target>,
    pub(super) record_folder: Folder,
    pub(super) ttl: SourceTtl,
    pub(super) expiry: Expiry,
    /// The number of the version's documents that have not expired.
    pub(super) documents: u64,
    pub(super) changes: Changes,
}

/// A container that exists.
pub(super) struct Target {
    pub(super) container: Arc<Container>,
    pub(super) reader: WholeContainer,
    pub(super) record_file: RecordFile,
    pub(super) record: Option<Record>,
    /// Those of the record's versions that the backup still has.
    pub(super) earlier: Vec<Contents>,
    /// Its feed from before it was checked.
    pub(super) positions: Vec<String>,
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

    pub(super) async fn open_target(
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
