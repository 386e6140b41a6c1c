//! Opens the version of a backup that a restore names, and checks that nothing of it is lost.

use chrono::{DateTime, SecondsFormat};

use crate::error::{Result, invalid};
use crate::mirror::{Contents, Mirror, PointInTime, commit_path, storage};
use crate::transfer::files::{Definition, LastBackup, with_cure};
use crate::warning::warning;

/// One version of a container's backup.
pub(super) struct Version {
    pub(super) contents: Contents,
    pub(super) definition: Definition,
}

/// What a backup has for a point in time.
pub(super) enum Found {
    Version(Box<Version>),
    /// The container's first backup was later, at this time.
    TooEarly(String),
}

impl Version {
    /// Like [`Self::open`], and fails if the folder is another container's, as it may be on a disk
    /// that ignores case.
    pub(super) async fn open_of(
        container: &str,
        mirror: &Mirror,
        point: Option<PointInTime>,
    ) -> Result<Found> {
        match Self::open(mirror, point).await? {
            Found::Version(version) if version.contents.state.container.container != container => {
                Err(invalid!(
                    "{} is a backup of {}, not of {container}",
                    mirror.folder.display_path,
                    version.contents.state.container
                ))
            }
            found => Ok(found),
        }
    }

    pub(super) async fn open(mirror: &Mirror, point: Option<PointInTime>) -> Result<Found> {
        let (folder, last_backup) = (&mirror.folder, LastBackup::read(&mirror.folder).await);
        let path = &folder.display_path;
        let state = mirror.state().await.map_err(with_cure)?;
        let lost = |version| {
            with_cure(storage::file_error(
                "read",
                folder,
                &commit_path(version),
                "it does not exist, or is not whole",
            ))
        };
        let Some(state) = state else {
            return Err(last_backup.map_or_else(
                |_| invalid!("there is no finished backup at {path}: check the folder's name, or run BACKUP"),
                |last| lost(last.version),
            ));
        };
        let earliest = mirror.earliest().await.map_err(with_cure)?;
        let version = match point {
            None => state.version,
            Some(PointInTime::Version(version))
                if (earliest.version..=state.version).contains(&version) =>
            {
                version
            }
            Some(PointInTime::Version(version)) => {
                return Err(invalid!(
                    "the backup at {path} has no version {version}: it has {} to {}",
                    earliest.version,
                    state.version
                ));
            }
            Some(PointInTime::Time(time)) if Some(time) < earliest.time => {
                let first = time_text(earliest.time.unwrap_or_default());
                return match earliest.version {
                    0 => Ok(Found::TooEarly(first)),
                    _ => Err(invalid!(
                        "the backup at {path} no longer has a version as old as that: its earliest is of {first}"
                    )),
                };
            }
            Some(point) => mirror.at(point).await.map_err(with_cure)?.version(),
        };
        let contents = mirror
            .at(PointInTime::Version(version))
            .await
            .map_err(with_cure)?;
        let definition = Definition::of(&contents)?.ok_or_else(|| {
            invalid!("version {version} at {path} is of a mirror, and lacks the container's definition: BACKUP TABLE to that folder adds one that has it")
        })?;
        let is_by_number = matches!(point, Some(PointInTime::Version(_)));
        match last_backup {
            Ok(last)
                if last.version > state.version && version >= state.version && !is_by_number =>
            {
                return Err(lost(last.version));
            }
            Ok(_) => {}
            Err(error) => {
                warning!("it is not certain that this backup has its last version: {error}")
            }
        }
        let rows = mirror.commit(version).await?.rows;
        if rows.is_some_and(|rows| rows != contents.rows()) {
            let problem = "it, or an earlier file in its folder, is not whole";
            return Err(with_cure(storage::file_error(
                "use",
                folder,
                &commit_path(version),
                problem,
            )));
        }
        contents.check_files_exist().await.map_err(with_cure)?;
        Ok(Found::Version(Box::new(Self {
            contents,
            definition,
        })))
    }
}

/// Formats a time in milliseconds, so that AS OF takes it.
pub(super) fn time_text(milliseconds: i64) -> String {
    let time = DateTime::from_timestamp_millis(milliseconds).unwrap_or_default();
    time.to_rfc3339_opts(SecondsFormat::Millis, true)
}
