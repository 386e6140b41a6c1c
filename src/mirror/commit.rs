//! Makes a mirror's changes its next version, together with its state.

use std::collections::BTreeMap;
use std::time::Duration;

use serde_json::{Value, json};

use super::clean_up::delete_old_files;
use super::compaction::compact;
use super::contents::Contents;
use super::delta::actions::{Action, Add, DomainMetadata, Metadata, Protocol, Remove};
use super::delta::deletion_vector;
use super::delta::log::Log;
use super::delta::schema::schema_string;
use super::delta::snapshot::Snapshot;
use super::state::{DEFINITION_DOMAIN, DOMAIN, State, now_in_milliseconds, since};
use crate::error::{Result, invalid};
use crate::options::key;
use crate::plan::folder::Folder;
use crate::warning::warning;

/// Every version that is a multiple of this gets a checkpoint and a clean-up.
const CHECKPOINT_INTERVAL: u64 = 10;
/// So does one that comes this long after the last.
const CLEAN_UP_INTERVAL: Duration = Duration::from_secs(3600);

/// The statement that makes a version.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Operation {
    Load,
    Refresh,
    /// A part of the rewriting that a VACUUM needs.
    Optimize,
    Vacuum,
}

/// What the log says of one version.
#[derive(Debug, Clone, Default)]
pub(crate) struct Commit {
    pub(crate) version: u64,
    /// In milliseconds.
    pub(crate) time: Option<i64>,
    pub(crate) operation: Option<String>,
    pub(crate) written: Option<u64>,
    pub(crate) deleted: Option<u64>,
    /// The number of rows afterwards.
    pub(crate) rows: Option<u64>,
}

impl Commit {
    pub(super) fn from_info(version: u64, info: &Value) -> Self {
        let metric = |name: &str| info["operationMetrics"][name].as_str()?.parse().ok();
        Self {
            version,
            time: info["timestamp"].as_i64(),
            operation: info["operation"].as_str().map(str::to_owned),
            written: metric("numWrittenDocuments"),
            deleted: metric("numDeletedDocuments"),
            rows: metric("numDocuments"),
        }
    }
}

fn commit_info(contents: &Contents, operation: Operation) -> Value {
    json!({
        "timestamp": contents.state.committed_at,
        "operation": match operation {
            Operation::Load => "LOAD",
            Operation::Refresh => "REFRESH",
            Operation::Optimize => "OPTIMIZE",
            Operation::Vacuum => "VACUUM",
        },
        "operationParameters": {},
        "operationMetrics": {
            "numWrittenDocuments": contents.written().to_string(),
            "numDeletedDocuments": contents.deleted.to_string(),
            "numDocuments": contents.rows().to_string(),
        },
        "engineInfo": concat!(env!("CARGO_PKG_NAME"), "/", env!("CARGO_PKG_VERSION")),
        // It tells this commit from any other writer's.
        "txnId": uuid::Uuid::new_v4().to_string(),
    })
}

/// A version that has been committed.
pub(super) struct Committed {
    pub(super) commit: Commit,
    /// The checkpoint to write, if one is due.
    checkpoint: Option<Snapshot>,
    /// The state, if it keeps fewer versions than the one before.
    shortened: Option<State>,
    log: Log,
    folder: Folder,
}

impl Committed {
    /// Writes the checkpoint and deletes the old files, if that is due.
    pub(super) async fn clean_up(&self) -> Result<()> {
        if let Some(snapshot) = &self.checkpoint {
            self.log.write_checkpoint(snapshot).await?;
        }
        match &self.shortened {
            Some(state) => delete_old_files(&self.folder, state).await,
            None => Ok(()),
        }
    }

    /// Like [`Self::clean_up`], for a statement that has done its job without that.
    pub(super) async fn finish(self) -> Commit {
        if let Err(error) = self.clean_up().await {
            warning!("the mirror has its new version, but was not cleaned up: {error}");
        }
        self.commit
    }
}

/// Writes the data files that a commit of the changes needs.
pub(super) async fn write_files(contents: &mut Contents) -> Result<()> {
    let has_vectors = contents.state.options()?.mirror().has_deletion_vectors;
    if !has_vectors
        && contents
            .base
            .as_ref()
            .is_some_and(|it| it.protocol.has_deletion_vectors())
    {
        return Err(invalid!(
            "{} cannot be turned off for a mirror that has them: create one in another folder",
            key::DELETION_VECTORS.name
        ));
    }
    contents.save_new_documents().await?;
    compact(contents, has_vectors).await
}

/// Commits changes whose files are written. Returns `None` if another writer has committed first.
pub(super) async fn commit(
    mut contents: Contents,
    operation: Operation,
) -> Result<Option<Committed>> {
    let (options, version) = (contents.state.options()?, contents.next_version());
    write_deletion_vectors(&mut contents).await?;
    let (log, retention) = (
        Log::list(&contents.folder).await?,
        options.mirror().retention,
    );
    let state = &mut contents.state;
    let cleans_up = version > 0
        && (operation == Operation::Vacuum
            || version.is_multiple_of(CHECKPOINT_INTERVAL)
            || since(state.committed_at) > CLEAN_UP_INTERVAL.min(retention));
    let earlier_first = state.first_version;
    if operation == Operation::Vacuum {
        state.first_version = version;
    } else if cleans_up {
        let retention = i64::try_from(retention.as_millis()).unwrap_or(i64::MAX);
        let readable = earlier_first.max(log.earliest());
        let first = log
            .version_at(now_in_milliseconds() - retention, readable)
            .await?;
        state.first_version = first.unwrap_or(readable).min(version - 1);
    }
    state
        .load_versions
        .extend((operation == Operation::Load).then_some(version));
    state
        .load_versions
        .retain(|load| *load >= state.first_version);
    // Versions are found by their times, which must therefore rise.
    (state.version, state.committed_at) =
        (version, now_in_milliseconds().max(state.committed_at + 1));

    let mut snapshot = contents.base.as_deref().cloned().unwrap_or_default();
    let info = commit_info(&contents, operation);
    let commit = Commit::from_info(version, &info);
    let mut actions = vec![Action {
        commit_info: Some(info),
        ..Action::default()
    }];
    actions.extend(table_actions(
        &contents,
        &snapshot,
        options.mirror().has_deletion_vectors,
    ));
    actions.extend(file_actions(&contents, &snapshot));
    if !log.commit(version, &actions).await? {
        return Ok(None);
    }
    snapshot.apply(version, actions);
    Ok(Some(Committed {
        commit,
        checkpoint: cleans_up.then_some(snapshot),
        shortened: Some(contents.state).filter(|state| state.first_version > earlier_first),
        log,
        folder: contents.folder,
    }))
}

async fn write_deletion_vectors(contents: &mut Contents) -> Result<()> {
    let version = contents.next_version();
    let changed: Vec<_> = contents
        .files
        .iter_mut()
        .filter(|it| it.has_new_deletes)
        .collect();
    let vectors: Vec<_> = changed.iter().map(|file| file.deleted.as_ref()).collect();
    let descriptors = deletion_vector::write(&contents.folder, version, &vectors).await?;
    for (file, descriptor) in changed.into_iter().zip(descriptors) {
        (file.add.deletion_vector, file.add.data_change) = (Some(descriptor), true);
        file.has_new_deletes = false;
    }
    Ok(())
}

/// Returns the actions for the state, and for the protocol and the columns if they have changed.
fn table_actions(contents: &Contents, base: &Snapshot, has_vectors: bool) -> Vec<Action> {
    let mut actions = Vec::new();
    let mut metadata = match contents.base {
        Some(_) => base.metadata.clone(),
        None => Metadata::new(contents.state.committed_at),
    };
    if contents.base.is_none() || base.protocol.has_deletion_vectors() != has_vectors {
        actions.push(Action {
            protocol: Some(Protocol::new(has_vectors)),
            ..Action::default()
        });
        let name = "delta.enableDeletionVectors".to_owned();
        metadata
            .configuration
            .extend(has_vectors.then(|| (name, Some("true".to_owned()))));
    }
    metadata.schema_string = schema_string(contents.columns.schema.fields());
    if metadata != base.metadata {
        actions.push(Action {
            meta_data: Some(metadata),
            ..Action::default()
        });
    }
    let domains = [
        (DOMAIN, Some(json!(contents.state).to_string())),
        (DEFINITION_DOMAIN, contents.new_definition.clone()),
    ];
    for (domain, configuration) in domains {
        actions.extend(configuration.map(|configuration| Action {
            domain_metadata: Some(DomainMetadata {
                domain: domain.to_owned(),
                configuration,
                removed: false,
            }),
            ..Action::default()
        }));
    }
    actions
}

/// Returns the actions that turn the files of `base` into those of `contents`.
fn file_actions(contents: &Contents, base: &Snapshot) -> Vec<Action> {
    let files: BTreeMap<&String, &Add> = contents
        .files
        .iter()
        .map(|it| (&it.add.path, &it.add))
        .collect();
    let removed = (base.files.values()).filter(|add| files.get(&add.path) != Some(add));
    let removes = removed.map(|add| Action {
        remove: Some(Remove {
            path: add.path.clone(),
            deletion_timestamp: Some(contents.state.committed_at),
            data_change: true,
            deletion_vector: add.deletion_vector.clone(),
        }),
        ..Action::default()
    });
    let added = (files.values().copied()).filter(|add| base.files.get(&add.path) != Some(add));
    let adds = added.map(|add| Action {
        add: Some(add.clone()),
        ..Action::default()
    });
    removes.chain(adds).collect()
}
