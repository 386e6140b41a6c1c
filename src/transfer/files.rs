//! What a backup stores beside its mirrors. The field names are part of the stored format.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::cosmos::{Script, Throughput};
use crate::error::{Error, Result, invalid};
use crate::mirror::{Contents, PROGRESS_FOLDER, commit_path, storage};
use crate::plan::folder::Folder;

const FORMAT_VERSION: u64 = 1;
pub(super) const MANIFEST_FILE: &str = "_backup.json";
const LAST_BACKUP_FILE: &str = "backup.json";

/// All of a container but its documents. It is committed together with them.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Definition {
    /// The JSON that the service returns for the container.
    pub(super) container: Value,
    pub(super) throughput: Option<Throughput>,
    /// It is `None` if they could never be read.
    pub(super) scripts: Option<Vec<Script>>,
}

impl Definition {
    /// Returns that of a version, or `None` if it is of a plain mirror.
    pub(super) fn of(contents: &Contents) -> Result<Option<Self>> {
        let name = commit_path(contents.version());
        let parse = |json: &str| parse_stored(json.as_bytes(), &contents.folder, &name);
        let definition: Option<Self> = contents.definition().map(parse).transpose()?;
        // REFRESH MIRROR ... FULL may have loaded another container since.
        Ok(definition.filter(|it| it.container["_rid"] == contents.state.container_rid))
    }
}

/// The list of a database's containers, by which a missing folder is noticed.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Manifest {
    pub(super) database: String,
    pub(super) account: Option<String>,
    /// The throughput that the containers share.
    pub(super) throughput: Option<Throughput>,
    pub(super) containers: BTreeMap<String, Listed>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Listed {
    /// Whether any backup of it has ended.
    pub(super) is_backed_up: bool,
    /// Whether the database no longer had it at the last backup.
    pub(super) is_dropped: bool,
    /// The container and the version that hold all its documents, if it was not read for that reason.
    pub(super) copy_of: Option<(String, u64)>,
}

impl Manifest {
    pub(super) async fn read(folder: &Folder) -> Result<Option<Self>> {
        read(folder, MANIFEST_FILE).await
    }

    pub(super) async fn write(&self, folder: &Folder) -> Result<()> {
        write(folder, MANIFEST_FILE, self).await
    }
}

/// The version of a container's last backup. A log that has lost its newest commits would otherwise
/// pass for an older one.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct LastBackup {
    pub(super) version: u64,
}

impl LastBackup {
    pub(super) async fn read(mirror: &Folder) -> Result<Self> {
        let folder = mirror.subfolder(PROGRESS_FOLDER);
        parse_stored(
            &storage::read(&folder, LAST_BACKUP_FILE).await?,
            &folder,
            LAST_BACKUP_FILE,
        )
    }

    pub(super) async fn write(&self, mirror: &Folder) -> Result<()> {
        write(&mirror.subfolder(PROGRESS_FOLDER), LAST_BACKUP_FILE, self).await
    }
}

/// Reads a file that [`write()`] has written, if it exists.
pub(super) async fn read<T: DeserializeOwned>(folder: &Folder, name: &str) -> Result<Option<T>> {
    let json = storage::read_optional(folder, name).await?;
    json.map(|json| parse_stored(&json, folder, name))
        .transpose()
}

pub(super) async fn write(folder: &Folder, name: &str, value: &impl Serialize) -> Result<()> {
    storage::replace(folder, name, to_stored(value).into()).await
}

/// Returns an object's JSON, with the version of the format.
pub(super) fn to_stored(value: &impl Serialize) -> String {
    let mut stored = json!(value);
    stored["formatVersion"] = FORMAT_VERSION.into();
    stored.to_string()
}

fn parse_stored<T: DeserializeOwned>(json: &[u8], folder: &Folder, name: &str) -> Result<T> {
    let damaged =
        |error| storage::file_error("read", folder, name, format!("it is damaged: {error}"));
    let stored: Value = serde_json::from_slice(json).map_err(damaged)?;
    match stored["formatVersion"].as_u64() {
        Some(version) if version > FORMAT_VERSION => Err(invalid!(
            "{}/{name} has the format version {version}, which needs a newer release",
            folder.display_path
        )),
        _ => T::deserialize(stored).map_err(damaged),
    }
}

/// Fails unless the folder can be that of a database's backup, or else of a container's.
pub(super) async fn check_kind(folder: &Folder, is_for_database: bool, verb: &str) -> Result<()> {
    let (listing, path) = (storage::list(folder).await?, &folder.display_path);
    let files = listing.objects.iter().map(|it| &it.location);
    let has = |name| {
        files
            .clone()
            .chain(&listing.common_prefixes)
            .any(|it| it.filename() == Some(name))
    };
    if is_for_database && has(PROGRESS_FOLDER) && !has(MANIFEST_FILE) {
        return Err(invalid!(
            "{path} is the folder of one container: write {verb} TABLE, or name the folder above it"
        ));
    }
    if !is_for_database && has(MANIFEST_FILE) {
        return Err(invalid!(
            "{path} is the backup of a database: write {verb} DATABASE, or add a container's name to the folder"
        ));
    }
    Ok(())
}

/// Adds what can be done about a file that is damaged or missing.
pub(super) fn with_cure(error: Error) -> Error {
    error.with_hint(
        "Put the file back, or restore AS OF another time. BACKUP ... FULL replaces a data file, and a \
         backup whose log is not whole needs a new folder",
    )
}
