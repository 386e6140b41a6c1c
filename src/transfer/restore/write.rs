//! Writes a prepared restore to its container, and records it.

use std::sync::Arc;

use datafusion::error::Result as DataFusionResult;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::{ExecutionPlan, collect};
use serde_json::Value;

use super::prepare::{Prepared, Target};
use super::scripts::restore_scripts;
use super::settings::Restore;
use crate::cosmos::{Resource, Throughput, is_serverless};
use crate::error::{Error, ErrorKind, Result, counted, invalid};
use crate::mirror::Expiry;
use crate::options::key;
use crate::transfer::files::Definition;
use crate::transfer::record::{Finished, Record, VersionId};
use crate::warning::warning;
use crate::write::sink::CosmosSink;

/// The bounds on the files that are read at a time. Between them, there are two for each range.
const MIN_CONCURRENT_FILES: usize = 4;
const MAX_CONCURRENT_FILES: usize = 64;

impl Restore<'_> {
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
