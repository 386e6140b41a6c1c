//! A position in a change feed, and its stored format.

use serde::{Deserialize, Serialize};

use super::folder::CheckpointFile;
use super::folder::CheckpointFolder;
use super::settings::FeedSettings;
use crate::cosmos::{Container, HashRange, Position, Start};
use crate::error::Result;
use crate::options::{ChangeFeedMode, CosmosOptions};
use crate::warning::warning;

/// The version of the stored format. A checkpoint of any other version is refused.
const FORMAT_VERSION: u64 = 1;

/// How far each hash range of a feed has been read. The field names are part of the stored format.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Checkpoint {
    format_version: u64,
    /// The container's name, for messages and for people who open the file. `container_rid`
    /// identifies it.
    container: String,
    container_rid: String,
    #[serde(with = "StoredMode")]
    mode: ChangeFeedMode,
    /// Where a hash range starts if its position has no etag yet.
    pub(super) start: Start,
    pub(super) positions: Vec<Position>,
    /// The number of the file that holds this checkpoint, or 0 if it has never advanced.
    #[serde(skip)]
    pub(super) generation: u64,
}

/// How a checkpoint stores its mode. These names are part of the format.
#[derive(Serialize, Deserialize)]
#[serde(remote = "ChangeFeedMode")]
enum StoredMode {
    LatestVersion,
    AllVersionsAndDeletes,
}

impl Checkpoint {
    /// Loads the latest checkpoint in `folder`, or creates one at the start that the options give.
    ///
    /// Fails if the saved checkpoint is for another container, mode or set of hash ranges.
    pub(crate) async fn load(
        folder: Option<&CheckpointFolder>,
        container: &Container,
        options: &CosmosOptions,
    ) -> Result<Self> {
        let settings = FeedSettings::new(options)?;
        let hash_ranges = HashRange::from_options(options)?;
        let file = match folder {
            Some(folder) => folder.read_latest().await?.map(|file| (folder, file)),
            None => None,
        };
        let at_start = |generation: u64| {
            settings.check_start()?;
            let position = |hash_range: &HashRange| Position {
                hash_range: hash_range.clone(),
                etag: None,
            };
            Ok(Self {
                format_version: FORMAT_VERSION,
                container: container.location.to_string(),
                container_rid: container.rid().to_owned(),
                mode: settings.mode,
                start: settings.start,
                positions: hash_ranges.iter().map(position).collect(),
                generation,
            })
        };
        let Some((folder, file)) = file else {
            return at_start(0);
        };
        let saved = Self::parse(&file, folder)?;
        // The checkpoint of a container with another name is still in use, and must not be
        // replaced.
        if options.change_feed().ignores_other_checkpoint
            && saved.container_rid != container.rid()
            && saved.container == container.location.to_string()
        {
            warning!(
                "the checkpoint at {} is that of an earlier {}, so the feed starts over",
                folder.display_path,
                container.location
            );
            return at_start(saved.generation);
        }
        let mut covered: Vec<HashRange> = saved
            .positions
            .iter()
            .map(|position| position.hash_range.clone())
            .collect();
        covered.sort();
        let problem = if saved.container_rid != container.rid() {
            format!(
                "belongs to another container than {}: {}, with the resource id {}",
                container.location, saved.container, saved.container_rid
            )
        } else if saved.mode != settings.mode {
            format!("was made in the mode {:?}", saved.mode)
        } else if covered
            .windows(2)
            .any(|pair| pair[0].intersection(&pair[1]).is_some())
            || HashRange::union(covered) != hash_ranges
        {
            "is damaged, or was made with another partitioning.feedRangeFilter".to_owned()
        } else {
            return Ok(saved);
        };
        Err(folder.unusable_error(&problem))
    }

    /// Parses a checkpoint file. The version is checked first, since a newer format may not parse.
    fn parse(file: &CheckpointFile, folder: &CheckpointFolder) -> Result<Self> {
        let damaged =
            |error: serde_json::Error| folder.unusable_error(&format!("is damaged: {error}"));
        let json: serde_json::Value = serde_json::from_slice(&file.contents).map_err(damaged)?;
        if let Some(version) = json["formatVersion"].as_u64()
            && version != FORMAT_VERSION
        {
            return Err(folder.unusable_error(&format!(
                "has the format version {version}, which needs a newer release"
            )));
        }
        Ok(Self {
            generation: file.generation,
            ..serde_json::from_value(json).map_err(damaged)?
        })
    }

    /// Returns the positions, split at the current boundaries of the container's ranges.
    pub(super) fn positions_by_range(&self, container: &Container) -> Vec<Position> {
        let split_by_range = |position: &Position| {
            let etag = position.etag.clone();
            container
                .split_by_range(&position.hash_range)
                .into_iter()
                .map(move |(hash_range, _)| Position {
                    hash_range,
                    etag: etag.clone(),
                })
        };
        self.positions.iter().flat_map(split_by_range).collect()
    }

    /// Moves to new positions, and saves them if there is a folder. If saving fails, the checkpoint
    /// is unchanged.
    pub(crate) async fn advance(
        &mut self,
        folder: Option<&CheckpointFolder>,
        mut positions: Vec<Position>,
    ) -> Result<()> {
        positions.sort_by(|a, b| a.hash_range.cmp(&b.hash_range));
        if positions == self.positions {
            return Ok(());
        }
        let next = Self {
            positions,
            generation: self.generation + 1,
            ..self.clone()
        };
        if let Some(folder) = folder {
            let json = serde_json::to_vec_pretty(&next)
                .map_err(|error| folder.io_error("save", &error))?;
            folder.write(next.generation, json).await?;
        }
        *self = next;
        Ok(())
    }
}
